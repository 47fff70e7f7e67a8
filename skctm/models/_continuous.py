"""What the static models in continuous time share: a generator, its errors and its checks."""

import pandas as pd

from skctm._fitting import HasTDSTFit, Linearisation, Optimum, SufficientStatistics
from skctm._utils import FloatArray, check_count, check_number, warn
from skctm.base import Balance, Chain, Question
from skctm.exceptions import ModelWarning
from skctm.models._remedies import warn_of_gaps
from skctm.models._static import StaticModel
from skctm.preprocessing import Observations
from skctm.scale import labelled, name_states

# If a rating's exit rate times the shortest interval between snapshots is above this, next to
# nobody stays from one snapshot to the next, and the data cannot measure the rate.
_RUNAWAY_DEPARTURES = 12.0


class GeneratorModel(StaticModel):
    """A static model in continuous time."""

    max_iter: int
    tol: float
    generator_: pd.DataFrame

    @property
    def fits_pairs(self) -> bool:
        """False, since the exact dates of moves are used where the data has them."""
        return False

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the numbers behind `skctm.inference.confidence_intervals`.

        Return the lower bounds, the upper bounds and the name of the method. `of` names the
        quantity, and `times` holds the horizons in years.
        """
        errors = self._linearise()
        generator = self.generator_.to_numpy()
        if of == "parameters":
            lower, upper = self._parameter_bounds(errors, level)
        elif of == "generator":
            lower, upper = errors.rate_bounds(generator, level)
        else:
            if of == "default_curve" and self.scale_.cures:
                errors, generator = errors.stopped_at(self._state_space.default, generator)
            lower, upper = errors.matrix_bounds(generator, times, level)
        return lower, upper, "from the information matrix"

    def _linearise(self) -> Linearisation:
        """Return the parameters' covariance, with the generator's derivatives along them."""
        raise NotImplementedError

    def _parameter_bounds(self, errors: Linearisation, level: float) -> FloatArray:
        """Return the bounds of `parameter_table`, as (lower, upper) × parameter."""
        raise NotImplementedError

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)

    def _balance(self) -> Balance:
        return Balance.of_generator(self._observations, self.generator_.to_numpy(), self.fits_pairs)

    def _check_fit(self) -> None:
        tdst = self if isinstance(self, HasTDSTFit) else None
        warn_of_gaps(self, self._balance(), tdst)

    def _set_fit(
        self,
        data: Observations,
        generator: FloatArray,
        optimum: Optimum,
        statistics: SufficientStatistics,
    ) -> None:
        """Set the fitted attributes, and warn of rates too fast for the snapshots to measure."""
        self._set_data(data)
        self.generator_ = labelled(generator, data.scale)
        self._set_optimum(optimum)

        shortest_interval = statistics.shortest_interval or 0.0
        departures = -generator.diagonal() * shortest_interval
        is_runaway = departures > _RUNAWAY_DEPARTURES
        if is_runaway.any():
            warn(
                f"Issuers leave {name_states(is_runaway, data.scale)} faster than the snapshots "
                "can measure, so those rates are only a lower bound, and horizons shorter than "
                "the data's mean little. Use a coarser scale, or dated rating actions.",
                ModelWarning,
            )

    def chain(self, question: Question) -> Chain:
        """Give the chain in which the generator holds for ever."""
        return Chain.of_rates(self.scale_, question.codes, self.generator_.to_numpy())


def statistics_of(data: Observations) -> SufficientStatistics:
    """Return the data's sufficient statistics, and refuse data with no time at risk."""
    statistics = SufficientStatistics.of(data)
    if not statistics.exposure.any():
        raise ValueError(
            "X has no transitions: no issuer is seen rated on one date and again later. Check that "
            'ids repeat across dates. If each rating holds until the next, pass sampling="events" '
            "and a later end."
        )
    return statistics
