"""A portfolio's columns and scenarios, checked so that no loan is lost or misread."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import BoolArray, FloatArray, IntArray, check_amounts, counted, listing, warn
from skctm.base import ChainModel, declared, unwrap
from skctm.preprocessing import as_frame, cite_rows, rating_codes, without_step_names
from skctm.scale import States, states_of

_FRACTION = "Give fractions, not percentages"
# Each number's least and greatest value, and what to do about one beyond them.
_RANGES = {
    "exposure": (0.0, np.inf, "Give amounts of 0 or more, and net any credit balance first"),
    "lgd": (0.0, 1.0, _FRACTION),
    "rate": (-0.1, 1.0, _FRACTION),
    "maturity": (-np.inf, 100.0, "Give the years left, not months or a date"),
    "age": (0.0, 100.0, "Give the years since origination"),
    "days_past_due": (0.0, np.inf, "Give 0 for a loan that is not late"),
    "origination_pd": (0.0, 1.0, _FRACTION),
    "correlation": (0.0, 0.999, "Give fractions from 0 to below 1"),
    "stage": (1.0, 3.0, "Give 1, 2 or 3"),
}
_OF_PAIRS = ["horizon", "next_date", "next_rating"]
_COLUMNS = (*_RANGES, "amortisation", "origination_rating")
# Other names that can mean only one of ours, in lower case and without separators.
_SYNONYMS = {
    "exposure": ["ead", "exposureatdefault"],
    "lgd": ["lossgivendefault"],
    "rate": ["eir", "effectiverate", "effectiveinterestrate"],
    "days_past_due": ["dpd", "daysoverdue", "daysinarrears", "dayslate", "daysdelinquent"],
    "amortisation": ["amortization"],
}
_NAMES = {name.replace("_", ""): name for name in _COLUMNS}
_NAMES_OF_SYNONYMS = {other: name for name, others in _SYNONYMS.items() for other in others}
_LIKENESS = 0.8  # the share of letters in common, from which a name may be one of ours mistyped


@dataclass(frozen=True)
class Portfolio:
    """Loans as they were given, and as the `model` sees them."""

    model: ChainModel
    table: pd.DataFrame
    seen: pd.DataFrame
    codes: IntArray

    @classmethod
    def of(cls, model: Any, table: Any, needed: list[str]) -> "Portfolio":
        """Check the model and the ratings."""
        given = as_frame(table, [])
        table = with_standard_names(given)
        needed = [_NAMES.get(_bare(name), name) for name in needed]
        if missing := [name for name in needed if name not in table.columns]:
            raise ValueError(
                f"The portfolio lacks {listing(map(repr, missing))}. It has "
                f"{listing(map(repr, table.columns))}; rename or add the columns."
            )
        if not len(table):
            raise ValueError("The portfolio has no loans. Check any filter on it.")
        model, seen = unwrap(model, given, quotes=True)
        check_is_fitted(model)
        seen = as_frame(without_step_names(seen), ["rating"])
        if len(seen) != len(table):
            raise ValueError("The pipeline changed the number of loans. Transform them first.")
        seen = seen.set_axis(table.index).drop(columns=_OF_PAIRS, errors="ignore")
        codes, states = rating_codes(seen, ["rating"], model.scale_)[0][0], states_of(model.scale_)
        if states.default is None:
            raise ValueError("The model's scale has no default state, so it gives no losses.")
        if (unrated := (codes < 0) | ~states.is_state(codes)).any():
            raise ValueError(
                f"{cite_rows(table, unrated)}: the rating is missing or withdrawn. Give such loans a "
                "rating, or take them out and provide for them apart."
            )
        if (gone := states.is_exit(codes)).any():
            warn(f"{cite_rows(table, gone)}: the loan has exited, so it has no loss.")
        if declared(model).follows_cycle and "date" in seen and seen["date"].nunique() > 1:
            warn(
                f"The column date has {counted(seen['date'].nunique(), 'value')}, and each loan's "
                "horizon starts at its own. If those are not reporting dates, drop the column."
            )
        return cls(model, table, seen, codes.astype(np.int64))

    @property
    def states(self) -> States:
        """The model's states."""
        return states_of(self.model.scale_)

    def numbers(self, name: str, default: float = np.nan, *, needed: Any = True) -> FloatArray:
        """A column, or its default. It may be missing in the rows that are not `needed`."""
        if not self.has(name):
            return np.full(len(self.table), default)
        return checked_numbers(self.table[name], name, needed)

    def has(self, name: str) -> bool:
        """Whether there is such a column. If not, one that nearly has its name brings a warning."""
        if name in self.table.columns:
            return True
        covariates = declared(self.model).covariates
        read = {*_COLUMNS, "rating", *(covariates if pd.api.types.is_list_like(covariates) else ())}
        if near := [
            column
            for column in self.table.columns
            if column not in read and _resembles(column, name)
        ]:
            warn(
                f"The portfolio has no column {name!r}, and {listing(map(repr, near))} was not "
                "read in its place. If that is what it holds, rename it; if not, drop it."
            )
        return False

    def years_left(self, running: BoolArray) -> FloatArray:
        """The maturities, which must lie ahead for the loans that are `running`, and are else 0."""
        maturity = self.numbers("maturity", needed=running)
        if (matured := running & (maturity <= 0)).any():
            raise ValueError(
                f"{cite_rows(self.table, matured)}: the loan has matured, since its maturity is 0 or "
                "less. Give the years that it is still expected to run, or stage 3, or take it out."
            )
        return np.where(running, maturity, 0.0)


def with_standard_names(table: pd.DataFrame) -> pd.DataFrame:
    """The portfolio's own columns under our names, so that none is passed over."""
    table = table.rename(columns=lambda name: _NAMES.get(_bare(name), name))
    for column in table.columns:  # a synonym stays as well, since a model may read it
        name = _NAMES_OF_SYNONYMS.get(_bare(column))
        if name is not None and name not in table.columns:
            table = table.assign(**{name: table[column]})
    return as_frame(table, set(_COLUMNS).intersection(table.columns), "The portfolio")


def _bare(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def _resembles(column: Any, name: str) -> bool:
    """Whether a column has one of a name's forms among its words, or is one mistyped."""
    forms = [_bare(name), *_SYNONYMS.get(name, ())]
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", "_", str(column)).lower())
    if words[:1] == ["origination"]:  # it may go before any covariate, so the next word decides
        return name == "origination_pd" and "pd" in words
    phrases = {"".join(words[first:stop]) for first, stop in combinations(range(len(words) + 1), 2)}
    return bool(
        phrases.intersection(forms) or get_close_matches(_bare(column), forms, 1, _LIKENESS)
    )


def checked_numbers(column: pd.Series, name: str, needed: Any = True) -> FloatArray:
    """Numbers within the range of their kind."""
    least, most, remedy = _RANGES[name]
    if column.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. {remedy}.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values) & (needed | column.notna().to_numpy())).any():
        raise ValueError(f"{cite_rows(column, bad)}: {name} is missing or not a number. {remedy}.")
    if (bad := (values < least) | (values > most)).any():
        raise ValueError(f"{cite_rows(column, bad)}: {name} is {values[bad][0]:g}. {remedy}.")
    return np.asarray(values)


def weighted_scenarios(model: Any, scenarios: Any, weights: Any) -> tuple[list[Any], pd.Series]:
    """The scenarios in order, and their weights by name."""
    if scenarios is None:
        if weights is not None:
            raise ValueError("weights are for scenarios, and there are none. Give both or neither.")
        scenarios = {"base": None}
    if isinstance(scenarios, list | tuple):
        scenarios = dict(enumerate(scenarios))
    named = isinstance(scenarios, Mapping) and scenarios
    tables = Mapping | pd.DataFrame | pd.Series | None
    if not named or not all(isinstance(scenario, tables) for scenario in scenarios.values()):
        raise ValueError(
            'scenarios must be a dict of scenarios by name, such as {"base": None, "severe": '
            "table}."
        )
    if not model.scenario_names() and any(scenario is not None for scenario in scenarios.values()):
        raise ValueError(
            f"{type(model).__name__} takes no scenario. Use TimeVaryingTDST or OneFactorEstimator."
        )
    names = list(scenarios)
    if weights is None and len(names) > 1:
        raise ValueError(f"Give weights for the scenarios {listing(names)}, which sum to 1.")
    if isinstance(weights, Mapping | pd.Series):
        if set(weights.keys()) != set(names):
            raise ValueError(f"weights must name {listing(names)}, not {listing(weights.keys())}.")
        weights = [weights[name] for name in names]
    shares = check_amounts("weights", 1.0 if weights is None else weights)
    if len(shares) != len(names) or abs(shares.sum() - 1) > 1e-9:
        raise ValueError(
            f"weights must have a value for each of {listing(names)} and sum to 1, but "
            f"{listing(f'{share:g}' for share in shares)} sum to {shares.sum():.10g}."
        )
    return list(scenarios.values()), pd.Series(
        shares, pd.Index(names, name="scenario"), name="weight"
    )
