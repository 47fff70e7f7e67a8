"""The two things that a tool may ask of any model: its chain, and what it declares of itself.

A tool describes some issuers in a `Question`, and gets the `Chain` that gives their future
probabilities. A `Declaration` holds the facts about the model that the chain does not show.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skctm._utils import FloatArray, IntArray, Label, Model, ScenarioLike, TakesTables
from skctm.base._chain import Chain
from skctm.preprocessing import Clock
from skctm.scale import RatingScale, States, states_of


class Question(NamedTuple):
    """A request for the chain of some rows, each of which stands for an issuer.

    Examples
    --------
    >>> Question(codes=np.array([0, 2]), years=np.array([1.0, 5.0])).reach
    5.0
    """

    codes: IntArray
    """Each row's state today."""
    years: FloatArray | float
    """How far ahead the rows will be asked about, so that limits are checked before any work."""
    table: pd.DataFrame | None = None
    """The rows' covariates and dates. Without it, each is the average issuer of its state."""
    scenario: ScenarioLike | None = None

    @property
    def reach(self) -> float:
        """The longest horizon."""
        return float(np.max(self.years, initial=0.0))

    def take(self, rows: slice) -> "Question":
        """Ask about only some of the rows."""
        years = self.years[rows] if isinstance(self.years, np.ndarray) else self.years
        table = None if self.table is None else self.table.iloc[rows]
        return Question(self.codes[rows], years, table, self.scenario)

    def from_today(self) -> "Question":
        """Drop the rows' dates, so that all of them start at the end of the fitted data."""
        if self.table is None:
            return self
        return self._replace(table=self.table.drop(columns="date", errors="ignore"))


class Declaration(NamedTuple):
    """What a tool must know of a fitted model, beside its chain.

    Examples
    --------
    >>> from skctm import CohortEstimator
    >>> declaration = CohortEstimator().fit_matrix([[0.9, 0.1]], horizon=0.25).declaration()
    >>> declaration.period, declaration.follows_cycle
    (0.25, False)
    """

    period: float
    """The years in one step. In continuous time, the model's horizon."""
    generator: pd.DataFrame | None = None
    """The rates of an average issuer, at the mean of any cycle."""
    fits_whole_periods: bool = False
    """Whether pairs of any other length were left out of the fit."""
    covariates: Any = ()
    """The columns that the chain reads, as names or a selector."""
    fading: tuple[Label, ...] = ()
    """The covariates whose value today does not say what it was at origination."""
    follows_cycle: bool = False
    """Whether the date matters."""
    base: Model | None = None
    """The simpler model beneath: this one without its cycle or, if it has none, its covariates."""
    clocks: tuple[tuple[Label, Clock], ...] = ()
    """The (name, clock) pairs of the covariates that the chain advances with time."""
    price_terms: tuple[tuple[str, Any], ...] = ()
    """The (name, value) pairs that the model fixes for the arguments of a price."""
    mean_stress: float = 1.0
    """The default rates of the fitted periods, on average, as a multiple of the base's."""


class DeclaringModel(TakesTables, BaseEstimator):  # type: ignore[misc]
    """A model of rating histories or of market quotes."""

    horizon: float = 1.0
    scale_: RatingScale

    def scenario_names(self) -> list[Any]:
        """Name the series whose future values a `scenario` may give."""
        return []

    @property
    def _state_space(self) -> States:
        return states_of(self.scale_)

    def chain(self, question: Question) -> Chain:
        """Give the chain of some rows. Your own model writes this, or `transition_matrices`."""
        raise NotImplementedError(
            f"{type(self).__name__} must write chain(question) or transition_matrices(times)."
        )

    def declaration(self) -> Declaration:
        """Say what tools must know of the fitted model, beside its chain."""
        raise NotImplementedError


def own_chain(model: DeclaringModel, question: Question) -> Chain:
    """The chain that a model's fit gives, whatever methods a subclass has overridden."""
    return type(model).chain(model, question)  # a user's parameter may have the same name


def declared(model: DeclaringModel) -> Declaration:
    """What a fitted model says of itself."""
    return type(model).declaration(model)


def through_the_cycle(model: Model) -> Model:
    """Return the base of a model that follows the cycle, if it has one; else the model itself."""
    declaration = declared(model)
    if declaration.follows_cycle and declaration.base is not None:
        return declaration.base
    return model


def every_state(model: DeclaringModel, years: FloatArray | float) -> Question:
    """Build a question with a row for the average issuer in each state, up to the longest time."""
    codes = np.arange(len(model.scale_))
    longest = float(np.max(years, initial=0.0))
    return Question(codes, longest)
