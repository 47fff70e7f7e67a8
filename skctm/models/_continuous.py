"""Static models in continuous time."""

import numpy as np
import pandas as pd

from skctm._fitting import Optimum, SufficientStatistics
from skctm._utils import FloatArray, IntArray, check_count, check_number, warn
from skctm.base import simulate_events
from skctm.exceptions import ModelWarning
from skctm.matrix import dual_exponential
from skctm.models._messages import warn_if_unconverged
from skctm.models._static import StaticModel
from skctm.preprocessing import TransitionCounts, labelled
from skctm.scale import name_states

# A rating left this many times in the shortest interval is one that nobody was seen to stay in.
_RUNAWAY = 12.0


class GeneratorModel(StaticModel):
    """A static model in continuous time."""

    max_iter: int
    tol: float
    generator_: pd.DataFrame

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)

    def _set_fit(
        self,
        counts: TransitionCounts,
        generator: FloatArray,
        optimum: Optimum,
        statistics: SufficientStatistics,
    ) -> None:
        self._set_counts(counts)
        self.generator_ = labelled(generator, counts.scale)
        self.log_likelihood_ = optimum.value
        self.n_parameters_ = len(optimum.parameters)
        self.n_iter_ = optimum.n_iter
        self.converged_ = optimum.converged
        warn_if_unconverged(self, optimum)
        if len(statistics.lengths):
            runaway = -generator.diagonal() * statistics.lengths.min() > _RUNAWAY
            if runaway.any():
                warn(
                    f"Issuers leave {name_states(runaway, counts.scale)} faster than the snapshots "
                    "can measure, so those rates are only a lower bound, and horizons shorter than "
                    "the data's mean little. Use a coarser scale, or dated rating actions.",
                    ModelWarning,
                )

    def _matrices(self, times: FloatArray) -> FloatArray:
        return dual_exponential(self.generator_.to_numpy(), times)[:, :, 0]

    def _rows(self, states: IntArray, horizons: FloatArray) -> FloatArray:
        if (horizons == horizons[0]).all():
            return np.asarray(self._matrices(horizons[:1])[0, states])
        generator, batch = self.generator_.to_numpy(), 16_384
        parts = [
            dual_exponential(generator, horizons[i : i + batch], starts=states[i : i + batch])
            for i in range(0, len(states), batch)
        ]
        return np.concatenate(parts)[:, 0, 0]

    def _simulate(self, states: IntArray, years: float, rng: np.random.Generator) -> pd.DataFrame:
        edges = np.array([0.0, years])
        return simulate_events([self.generator_.to_numpy()], edges, states, self.scale_, rng)


def statistics_of(counts: TransitionCounts) -> SufficientStatistics:
    """What the counts say, which must be something."""
    statistics = SufficientStatistics.of(counts)
    if not statistics.exposure.any():
        raise ValueError(
            "X has no transitions: no issuer is seen rated on one date and again later. Check that "
            'ids repeat across dates. If each rating holds until the next, pass sampling="events" '
            "and a later end."
        )
    return statistics
