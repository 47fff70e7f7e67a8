"""The base of every model of rating histories: fitting, predicting, scoring and reporting."""

import inspect
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    MOST_STATES_LISTED,
    FloatArray,
    Numbers,
    ScenarioLike,
    TableLike,
    check_amounts,
    check_number,
    listing,
)
from skctm.base._class_order import with_order_warning
from skctm.base._curves import parameter_values, question_about
from skctm.base._declaration import Declaration
from skctm.base._overrides import lacking, writes
from skctm.base._paths import ChainModel
from skctm.base._released import by_matrices, read_attributes
from skctm.base._scoring import score_pairs
from skctm.base._summary import Summary
from skctm.preprocessing import (
    PanelLike,
    Reading,
    TransitionCounts,
    as_frame,
    cite_rows,
    date_ticks,
    describe_data,
    observations_of,
)

_READING_PARAMETERS = ("scale", "sampling", "end", "freq", "horizon")


class BaseTransitionModel(ChainModel):
    """The base of every model of rating histories, and all that skctm's tools ask of one.

    A subclass writes `fit`, which sets `scale_`, and `chain` or `transition_matrices`. It then has
    every other method, and works with the scorers, backtests, the bootstrap and the plots. Optional
    methods say so in their docstrings, and a tool that needs a missing one names it in its error.

    Attributes
    ----------
    scale_ : RatingScale
        The states, in the order of the matrices. `fit` must set it.
    counts_ : TransitionCounts, optional
        The data, for `summary`, intervals and `goodness_of_fit`.
    generator_ : DataFrame, optional
        The rates per year, if the matrices are its exponentials.
    period_ : float, optional
        The years in one step, if the model moves in steps. By default `horizon`. Horizons between
        two steps are filled in, if `transition_matrices` raises a ValueError for them.
    empty_ratings_ : list, optional
        The ratings whose rows the data could not give. The bootstrap leaves those rows out.
    fits_pairs : bool, default=True
        False if `generator_` is fitted to the exact dates of moves, where the data has them.

    See Also
    --------
    skctm.testing.check_model : Check a subclass against this contract.

    Examples
    --------
    >>> from scipy.linalg import expm
    >>> from skctm import GeneratorEstimator
    >>> from skctm.datasets import make_panel
    >>> class Sticky(BaseTransitionModel):
    ...     def fit(self, X, y=None, sample_weight=None):
    ...         plain = GeneratorEstimator().fit(X, sample_weight=sample_weight)
    ...         self.scale_ = plain.scale_
    ...         self.generator_ = plain.generator_ / 2
    ...         return self
    ...
    ...     def transition_matrices(self, times):
    ...         return [expm(self.generator_.to_numpy() * t) for t in times]
    >>> Sticky().fit(make_panel(random_state=0)).default_curve([0.5, 5]).shape
    (7, 2)
    """

    counts_: TransitionCounts
    _IS_CONTRACT = True

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if inspect.isfunction(vars(cls).get("fit")):
            cls.fit = with_order_warning(cls.fit)  # type: ignore[method-assign]

    @property
    def fits_pairs(self) -> bool:
        """Whether the fit sees only where issuers start and end each interval."""
        return True

    @property
    def classes_(self) -> NDArray[Any]:
        """The states, in the order of `predict_proba`'s columns: best first, and not sorted."""
        states: NDArray[Any] = self._state_space.index.to_numpy()
        return states

    def fit(self, X: PanelLike, y: object = None, sample_weight: Numbers | None = None) -> Self:
        """Fit a panel or pairs, set `scale_`, and return the model. Every model must write this."""
        raise NotImplementedError(f"{type(self).__name__} must write fit(X, y, sample_weight).")

    def count_options(self) -> dict[str, Any]:
        """Say how this model reads data, as the arguments of `count_transitions`.

        They are the model's parameters `scale`, `sampling`, `end`, `freq` and `horizon`, where it
        has them.
        """
        defaults = Reading().arguments()
        given = {name: getattr(self, name) for name in _READING_PARAMETERS if hasattr(self, name)}
        return defaults | given

    def fit_counts(self, counts: TransitionCounts) -> Self:
        """Fit counts that were made with `count_options`. A model need not have this.

        It lets resampling read the data only once. If a subclass overrides `fit` but not
        `fit_counts`, resampling calls `fit` instead.
        """
        raise lacking(self, "fit_counts(counts)", "it needs a panel or pairs")

    def predict_proba(self, X: TableLike, *, scenario: ScenarioLike | None = None) -> pd.DataFrame:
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
        frame, codes, is_rated = self._rated_rows(X)
        probabilities = np.full((len(frame), self._state_space.n), np.nan)
        if is_rated.any():
            rows = frame if is_rated.all() else frame[is_rated]
            years = self._horizons(rows)
            curves = by_matrices(self, question_about(rows, codes, years, scenario))
            probabilities[is_rated] = curves.at(np.arange(len(rows)), years)
        states = self._state_space.index.rename("to")
        return pd.DataFrame(probabilities, index=frame.index, columns=states)

    def predict(self, X: TableLike) -> pd.Series:
        """Give each row's most probable rating. `X` is as in `predict_proba`."""
        probabilities = self.predict_proba(X)
        positions = probabilities.fillna(0.0).to_numpy().argmax(axis=1)
        ratings = pd.Series(probabilities.columns[positions], probabilities.index, name="rating")
        is_rated = probabilities.iloc[:, 0].notna()
        return ratings.where(is_rated)

    def score(self, X: PanelLike, y: object = None, sample_weight: Numbers | None = None) -> float:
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

    def summary(self) -> Summary:
        """Report what was read and left out, what was fitted, and how well."""
        check_is_fitted(self)
        facts, tables = self._describe()
        if hasattr(self, "counts_"):
            data = observations_of(self.counts_)
            facts = describe_data(data, on_pairs=self._reads_only_pairs) | facts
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
        z = ndtri((1 + level) / 2)
        standard_errors = np.sqrt(np.diag(self.parameter_covariance()))
        margins = z * standard_errors
        values = np.ravel(parameter_values(self))
        return values - margins, values + margins, "from the information matrix"

    def degrees_of_freedom(self) -> int:
        """Count the parameters that were free to follow the data, for `goodness_of_fit`."""
        if hasattr(self, "n_parameters_"):
            return int(self.n_parameters_)
        if not writes(self, "parameter_table"):
            raise lacking(self, "degrees_of_freedom()", "its fit cannot be tested")
        return int(np.size(parameter_values(self)))

    def _horizons(self, frame: pd.DataFrame) -> FloatArray:
        """Each row's years ahead: a pair's own length, else its `horizon`, else the model's."""
        if "next_date" in frame.columns:
            return _lengths_of_pairs(frame)
        if "horizon" in frame.columns:
            return check_amounts("The column 'horizon'", frame["horizon"])
        return np.full(len(frame), check_number("horizon", self.horizon))

    def declaration(self) -> Declaration:
        """Say what tools must know beside the chain: by default, what the attributes show."""
        return read_attributes(self)

    @property
    def _reads_only_pairs(self) -> bool:
        return self.fits_pairs

    def _describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        """Return the summary's facts about the fit, and then its tables, each by name."""
        facts = {"Scale": listing(self.scale_.states, MOST_STATES_LISTED)}
        if not writes(self, "parameter_table"):
            return facts, {}
        return facts, {"Parameters": pd.DataFrame(self.parameter_table())}


def _lengths_of_pairs(pairs: pd.DataFrame) -> FloatArray:
    """The years from each row's `date` to its `next_date`."""
    dates = as_frame(pairs, ["date", "next_date"])
    (start, stop), axis = date_ticks(dates["date"], dates["next_date"])
    is_backwards = stop < start
    if is_backwards.any():
        raise ValueError(f"{cite_rows(pairs, is_backwards)}: next_date is before date. Mend it.")
    return axis.years_between(start, stop)[0]
