"""The model contract."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    Seed,
    as_rng,
    check_amounts,
    check_number,
    counted,
    listing,
)
from skctm.base._class_order import check_caller
from skctm.base._curves import AVERAGE, ROUNDING, MatrixModel, label_curve, lacking, one_row
from skctm.base._overrides import DEFAULT_OPTIONS, generator_of, is_foreign, writes
from skctm.base._paths import ContinuousPaths, Paths, Simulator, SteppedPaths
from skctm.base._scoring import in_order, score_pairs
from skctm.base._simulation import starting_states
from skctm.base._summary import Summary
from skctm.preprocessing import (
    TransitionCounts,
    as_frame,
    date_ticks,
    describe_data,
    observations_of,
    place,
    years_between,
)
from skctm.scale import labelled

_READING = ("scale", "sampling", "end", "freq", "horizon")


class BaseTransitionModel(MatrixModel):
    """The base of every model of rating histories, and all that skctm's tools ask of one.

    A subclass writes `fit`, which sets `scale_`, and `transition_matrices`. It then has every other
    method, and works with the scorers, backtests, the bootstrap and the plots. The other methods
    that it may write say so, and a tool that needs one that is missing names it.

    Attributes
    ----------
    scale_ : RatingScale
        The states, in the order of the matrices. `fit` must set it.
    counts_ : TransitionCounts, optional
        The data, for `summary`, intervals and `goodness_of_fit`.
    generator_ : DataFrame, optional
        The rates per year, for prices, if the matrices are its exponentials.
    period_ : float, optional
        The years in one step, if the model moves in steps. By default `horizon`.
    empty_ratings_ : list, optional
        The ratings whose rows the data could not give. The bootstrap leaves those rows out.
    fits_pairs : bool, default=True
        False if `generator_` is fitted to the exact dates of moves, where the data has them.

    See Also
    --------
    skctm.testing.check_model : Check a subclass against this contract.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> from skctm.datasets import make_panel
    >>> class Sticky(BaseTransitionModel):
    ...     def fit(self, X, y=None, sample_weight=None):
    ...         cohort = CohortEstimator().fit(X, sample_weight=sample_weight)
    ...         self.scale_, P = cohort.scale_, cohort.transition_matrix().to_numpy()
    ...         self.step_ = (P + np.eye(len(P))) / 2
    ...         return self
    ...
    ...     def transition_matrices(self, times):
    ...         return [np.linalg.matrix_power(self.step_, round(t)) for t in times]
    >>> Sticky().fit(make_panel(random_state=0)).default_curve([1, 5]).shape
    (7, 2)
    """

    counts_: TransitionCounts

    @property
    def fits_pairs(self) -> bool:
        """Whether the fit sees only where issuers start and end each interval."""
        return True

    @property
    def classes_(self) -> Any:
        """The states, in the order of `predict_proba`'s columns: best first, and not sorted."""
        return self._state_space.index.to_numpy()

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit a panel or pairs, set `scale_`, and return the model. Every model must write this."""
        raise NotImplementedError(f"{type(self).__name__} must write fit(X, y, sample_weight).")

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data, as the arguments of `count_transitions`.

        They are the model's parameters `scale`, `sampling`, `end`, `freq` and `horizon`, where it
        has them.
        """
        return DEFAULT_OPTIONS | {
            name: getattr(self, name) for name in _READING if hasattr(self, name)
        }

    def fit_counts(self, counts: TransitionCounts) -> Self:
        """Fit counts that were made with `count_options`. A model need not have this.

        It lets resampling read the data only once. It is never used in place of the `fit` of a
        subclass that does not write it too.
        """
        raise lacking(self, "fit_counts(counts)", "it needs a panel or pairs")

    def scenario_names(self) -> list[Any]:
        """Name the series whose future values `predict_proba` takes as a `scenario`."""
        return []

    def predict_proba(self, X: Any, *, scenario: Any = None) -> pd.DataFrame:
        """Give each row's probability of ending in each state.

        Parameters
        ----------
        X : DataFrame
            Needs `rating`. The horizon is a pair's own length, else the column `horizon`, else the
            model's `horizon`.
        scenario : DataFrame or dict, optional
            Future values of the series in `scenario_names`.

        Returns
        -------
        DataFrame
            A row for each row of `X`, on its index. Rows that are withdrawn or have no rating are
            NaN, with a warning.
        """
        check_is_fitted(self)
        check_caller(self.scale_)
        self._check_scenario(scenario)
        frame, rated = self._rated_rows(X)
        probabilities = np.full((len(frame), self._state_space.n), np.nan)
        if rated.any():
            rows = frame if rated.all() else frame[rated]
            probabilities[rated] = self._predict_rows(
                rows, self._codes(rows), self._horizons(rows), scenario
            )
        return pd.DataFrame(probabilities, frame.index, self._state_space.index.rename("to"))

    def predict(self, X: Any) -> pd.Series:
        """Give each row's most probable rating. `X` is as in `predict_proba`."""
        table = self.predict_proba(X)
        best = table.columns[table.fillna(0.0).to_numpy().argmax(axis=1)]
        return pd.Series(best, table.index, name="rating").where(table.iloc[:, 0].notna())

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the mean log probability per pair, each probability floored at 1e-6.

        Parameters
        ----------
        X : DataFrame or TransitionCounts
            Pairs, or a panel, which is scored on the pairs that `make_transitions` gives.
        y : None
            Ignored.
        sample_weight : array-like, optional
            A weight for each row.

        Returns
        -------
        float
            Higher is better. Withdrawn pairs are left out.
        """
        return score_pairs(self, X, sample_weight).mean_log_probability

    def first_passage(self, states: Any, times: Any) -> pd.DataFrame:
        """Give the probability of having been in any of some states by each time.

        Parameters
        ----------
        states : label or list
            The states, such as all those below investment grade, default included.
        times : float or array-like
            Horizons in years. A model that moves in steps sees only the end of each.

        Returns
        -------
        DataFrame
            Rating × time. It is 1 for a rating that is among the `states`.

        Examples
        --------
        >>> from skctm import TDSTEstimator
        >>> from skctm.datasets import load_matrix
        >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
        >>> model.first_passage(["BB", "B", "CCC", "D"], [1, 5]).loc["BBB"].round(2).tolist()
        [0.05, 0.21]
        """
        check_is_fitted(self)
        labels = list(states) if pd.api.types.is_list_like(states) else [states]
        if not labels:
            raise ValueError("states is empty. Name the states to be reached.")
        space = self._state_space
        stops = np.isin(np.arange(space.n), space.positions(labels, "states"))
        matrices = self._stopped_matrices(stops, check_amounts("times", times))
        return label_curve((matrices[:, space.ratings] @ stops).T.clip(max=1.0), self.scale_, times)

    def time_in_states(self, t: float) -> pd.DataFrame:
        """Give the years that an issuer can expect to spend in each state, out of the next `t`.

        Parameters
        ----------
        t : float
            The horizon in years. A model that moves in steps counts each for its starting state.

        Returns
        -------
        DataFrame
            From × to. Each row sums to `t`.

        Examples
        --------
        >>> from skctm import CohortEstimator
        >>> CohortEstimator().fit_matrix([[0.9, 0.1]]).time_in_states(2).iloc[0].tolist()
        [1.9, 0.1]
        """
        check_is_fitted(self)
        years = self._paths().time_in_states(check_number("t", t, positive=False))
        return labelled(years, self.scale_)

    def sample(
        self,
        start: Any,
        years: float,
        random_state: Seed = None,
        *,
        X: Any = None,
        scenario: Any = None,
    ) -> pd.DataFrame:
        """Simulate rating histories.

        Parameters
        ----------
        start : int, array-like, mapping or None
            The issuers that start in each rating; or None, for one from each row of `X`.
        years : float
            How long to run.
        random_state : int or Generator, optional
            Makes the result repeatable.
        X : DataFrame, Series or dict, optional
            The covariates of all the issuers; or, without `start`, a portfolio.
        scenario : DataFrame or dict, optional
            Future values of the series in `scenario_names`.

        Returns
        -------
        DataFrame
            A simulated panel, dated in years, with a closing row for each survivor.
        """
        check_is_fitted(self)
        self._check_scenario(scenario)
        if start is None and X is not None:
            frame, rated = self._rated_rows(X)
            issuers = frame[rated]
            states = self._codes(issuers).astype(np.int64)
        else:
            states, issuers = starting_states(start, self.scale_), one_row(X)
        years, plain = check_number("years", years), X is None and scenario is None
        paths = self._paths() if plain else self._own_paths(issuers, scenario, years)
        return paths.simulate(states, years, self.scale_, as_rng(random_state))

    def summary(self) -> Summary:
        """Report what was read and left out, what was fitted, and how well."""
        check_is_fitted(self)
        facts, tables = self._describe()
        if hasattr(self, "counts_"):
            facts = (
                describe_data(observations_of(self.counts_), on_pairs=self._reads_only_pairs)
                | facts
            )
        return Summary(type(self).__name__, facts, tables)

    def parameter_covariance(self) -> pd.DataFrame:
        """Give the covariance of `parameter_table`, row by row. A model need not have this.

        A parameter that the data does not identify has an infinite variance.
        """
        raise lacking(self, "parameter_covariance()", "its errors need bootstrap()")

    def confidence_bounds(
        self, of: str, times: FloatArray, level: float
    ) -> tuple[FloatArray, FloatArray, str]:
        """Give the numbers behind `skctm.inference.confidence_intervals`.

        Unless a model writes this, only its parameters have bounds: normal ones, from
        `parameter_covariance`.

        Parameters
        ----------
        of : {"transition_matrix", "default_curve", "generator", "parameters"}
            The quantity. "default_curve" asks for the matrices in which default absorbs, which
            differ from the others only with cures.
        times : ndarray
            The horizons of the matrices.
        level : float
            The coverage.

        Returns
        -------
        lower, upper : ndarray
            Shaped like `transition_matrices`, `generator_` or `parameter_table`.
        method : str
            How they were found.
        """
        if of != "parameters":
            raise lacking(
                self, "confidence_bounds(of, times, level)", "its errors need bootstrap()"
            )
        errors = ndtri((1 + level) / 2) * np.sqrt(np.diag(self.parameter_covariance()))
        values = np.ravel(self.parameter_table())
        return values - errors, values + errors, "from the information matrix"

    def degrees_of_freedom(self) -> int:
        """Count the parameters that were free to follow the data, for `goodness_of_fit`."""
        if hasattr(self, "n_parameters_"):
            return int(self.n_parameters_)
        if not writes(self, "parameter_table"):
            raise lacking(self, "degrees_of_freedom()", "its fit cannot be tested")
        return int(np.size(self.parameter_table()))

    def _horizons(self, frame: pd.DataFrame) -> FloatArray:
        if "next_date" in frame.columns:
            dates = as_frame(frame, ["date", "next_date"])
            (start, stop), times, dated = date_ticks(dates["date"], dates["next_date"])
            if (stop < start).any():
                raise ValueError(
                    f"{place(frame, stop < start)}: next_date is before date. Mend it."
                )
            return years_between(times, dated, start, stop)[0]
        if "horizon" in frame.columns:
            return check_amounts("The column 'horizon'", frame["horizon"])
        return np.full(len(frame), check_number("horizon", self.horizon))

    def _predict_rows(
        self, frame: pd.DataFrame, states: IntArray, horizons: FloatArray, scenario: Any
    ) -> FloatArray:
        """The probabilities for each rated row."""
        distinct, which = np.unique(horizons, return_inverse=True)
        return np.asarray(self._valid_matrices(distinct)[which, states])

    def _check_scenario(self, scenario: Any) -> None:
        if scenario is not None and not self.scenario_names():
            raise ValueError(f"{type(self).__name__} takes no scenario. Use TimeVaryingTDST.")

    def _row_curves(
        self, frame: pd.DataFrame, times: FloatArray, scenario: Any, absorbing: bool
    ) -> FloatArray:
        self._check_scenario(scenario)
        if not is_foreign(self, "predict_proba"):
            return self._own_curves(frame, times, scenario, absorbing)
        if absorbing and self._state_space.cures:
            raise lacking(
                self, "default_curve(times, kind, X, scenario)", "cures hide its defaults"
            )
        rows = frame.drop(columns=["next_date", AVERAGE], errors="ignore").reset_index(drop=True)
        options = {} if scenario is None else {"scenario": scenario}
        answers = (self.predict_proba(rows.assign(horizon=t), **options) for t in times)
        return np.array([in_order(answer, self, len(rows)) for answer in answers])

    def _own_curves(
        self, frame: pd.DataFrame, times: FloatArray, scenario: Any, absorbing: bool
    ) -> FloatArray:
        """`_row_curves`, where `predict_proba` is skctm's own."""
        return super()._row_curves(frame, times, scenario, absorbing)

    def _own_paths(self, issuers: pd.DataFrame | None, scenario: Any, years: float) -> Simulator:
        """The paths of some issuers, or of one for all, under a scenario."""
        if is_foreign(self, "predict_proba") or scenario is not None:
            raise lacking(self, "sample(start, years, X, scenario)", "it takes no X or scenario")
        return self._paths()

    @property
    def _reads_only_pairs(self) -> bool:
        return self.fits_pairs

    def _paths(self) -> Paths:
        """Paths under the model's generator, or else in its steps, if its matrices are theirs."""
        period = float(getattr(self, "period_", self.horizon))
        times, generator = np.array([1, 5]) * period, generator_of(self)
        matrices = self._valid_matrices(times)
        kinds: list[Paths] = [] if generator is None else [ContinuousPaths(np.array(generator))]
        for paths in [*kinds, SteppedPaths(matrices[0], period)]:
            implied = paths.stopped(np.zeros(self._state_space.n, dtype=bool), times)
            if np.allclose(implied, matrices, atol=ROUNDING):
                return paths
        raise ValueError(
            f"{type(self).__name__}'s matrix for {counted(times[1], 'year')} is not a power of "
            f"that for {period:g}, so its matrices do not say what paths look like."
        )

    def _stopped_matrices(self, stops: BoolArray, times: FloatArray) -> FloatArray:
        return self._paths().stopped(stops, times)

    def _default_matrices(self, times: FloatArray) -> FloatArray:
        space = self._state_space
        if not space.cures:
            return self._valid_matrices(times)
        return self._stopped_matrices(space.is_default(np.arange(space.n)), times)

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        """The summary's facts and tables about the fit."""
        facts = {"Scale": listing(self.scale_.states, 25)}
        if not writes(self, "parameter_table"):
            return facts, {}
        return facts, {"Parameters": pd.DataFrame(self.parameter_table())}
