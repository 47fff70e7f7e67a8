"""A portfolio's columns, checked so that no loan is lost or misread.

The *standard names* are the column names in `_COLUMNS`. A name's *bare* form is in lower case and
has no separators.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    Label,
    Model,
    TableLike,
    counted,
    listing,
    warn,
)
from skctm.base import ChainModel, declared, unwrap
from skctm.preprocessing import as_frame, cite_rows, rating_codes, without_step_names
from skctm.scale import States, states_of

# IFRS 9's stages, by the loss that each takes.
TWELVE_MONTH_STAGE = 1
LIFETIME_STAGE = 2
IMPAIRED_STAGE = 3


class _Range(NamedTuple):
    """A number's least and greatest value, and what to do about one beyond them."""

    least: float
    most: float
    remedy: str


_GIVE_FRACTIONS = "Give fractions, not percentages"
_RANGES = {
    "exposure": _Range(0.0, np.inf, "Give amounts of 0 or more, and net any credit balance first"),
    "lgd": _Range(0.0, 1.0, _GIVE_FRACTIONS),
    "rate": _Range(-0.1, 1.0, _GIVE_FRACTIONS),
    "maturity": _Range(-np.inf, 100.0, "Give the years left, not months or a date"),
    "age": _Range(0.0, 100.0, "Give the years since origination"),
    "days_past_due": _Range(0.0, np.inf, "Give 0 for a loan that is not late"),
    "origination_pd": _Range(0.0, 1.0, _GIVE_FRACTIONS),
    "correlation": _Range(0.0, 0.999, "Give fractions from 0 to below 1"),
    "stage": _Range(1.0, 3.0, "Give 1, 2 or 3"),
}
_COLUMNS = (*_RANGES, "amortisation", "origination_rating")
# Only regulatory capital reads these.
_CAPITAL_RANGES = {
    "pd": _Range(0.0, 1.0, _GIVE_FRACTIONS),
    "elbe": _Range(0.0, 1.0, _GIVE_FRACTIONS),
    "sales": _Range(0.0, 1e6, "Give millions of euros"),
}
# In a table of rating pairs, these columns set a row's horizon and outcome. They are hidden from
# the model, because a loan's horizon comes from its terms.
_COLUMNS_OF_PAIRS = ["horizon", "next_date", "next_rating"]
# Other names that can mean only one standard name, in their bare form.
_SYNONYMS = {
    "exposure": ["ead", "exposureatdefault"],
    "lgd": ["lossgivendefault"],
    "rate": ["eir", "effectiverate", "effectiveinterestrate"],
    "days_past_due": ["dpd", "daysoverdue", "daysinarrears", "dayslate", "daysdelinquent"],
    "amortisation": ["amortization"],
}
_REPORTING_DATES = ("date", "reportingdate", "asofdate")
_NAME_OF_BARE = {name.replace("_", ""): name for name in _COLUMNS}
_NAME_OF_SYNONYM = {other: name for name, others in _SYNONYMS.items() for other in others}
_TYPO_SIMILARITY = 0.8  # difflib's ratio from which a name may be a mistyped standard name


@dataclass(frozen=True)
class Portfolio:
    """Loans as they were given, and as the `model` sees them."""

    model: ChainModel
    given: pd.DataFrame
    table: pd.DataFrame
    """The loans as given, with the columns under their standard names."""
    model_input: pd.DataFrame
    """The loans after any pipeline's steps."""
    codes: IntArray
    """Each loan's state today."""

    @classmethod
    def of(cls, model: Model, table: TableLike, needed: list[str]) -> "Portfolio":
        """Build a portfolio, checking the model, the ratings and the `needed` columns."""
        given = as_frame(table, [])
        loans = with_standard_names(given)
        require_columns(loans, needed)
        if not len(loans):
            raise ValueError("The portfolio has no loans. Check any filter on it.")

        model, model_input = unwrap(model, given, quotes=True)
        check_is_fitted(model)
        model_input = as_frame(without_step_names(model_input), ["rating"])
        if len(model_input) != len(loans):
            raise ValueError("The pipeline changed the number of loans. Transform them first.")
        model_input = model_input.set_axis(loans.index)
        model_input = model_input.drop(columns=_COLUMNS_OF_PAIRS, errors="ignore")

        (codes,), _ = rating_codes(model_input, ["rating"], model.scale_)
        _check_states(loans, codes, states_of(model.scale_))
        if declared(model).follows_cycle:
            model_input = _with_reporting_date(model_input)
            _warn_of_several_dates(model_input)
        return cls(model, given, loans, model_input, codes.astype(np.int64))

    @property
    def states(self) -> States:
        """The model's states."""
        return states_of(self.model.scale_)

    def numbers(
        self,
        name: str,
        default: float = np.nan,
        *,
        needed: bool | BoolArray = True,
        signed: bool = False,
    ) -> FloatArray:
        """Return a column as checked floats, or `default` for every loan if it is absent.

        `needed` marks the rows that must have a value. In the others a missing value becomes NaN.
        """
        if not self.has(name):
            return np.full(len(self.table), default)
        return checked_numbers(self.table[name], name, needed, signed=signed)

    def column(self, name: Label) -> pd.Series:
        """Return a column that an argument names, as it was given or by its standard name."""
        table = self.given if name in self.given.columns else self.table
        require_columns(table.rename(columns=standard_name), [name])
        return table[name] if name in table.columns else table[standard_name(name)]

    def has(self, name: str) -> bool:
        """Return whether the column exists. If not, warn of any unread column with a like name."""
        if name in self.table.columns:
            return True
        read = {*_COLUMNS, "rating"}
        covariates = declared(self.model).covariates
        if pd.api.types.is_list_like(covariates):
            read.update(covariates)
        unread = [column for column in self.table.columns if column not in read]
        lookalikes = [column for column in unread if _resembles(column, name)]
        if lookalikes:
            warn(
                f"The portfolio has no column {name!r}, and {listing(map(repr, lookalikes))} was "
                "not read in its place. If that is what it holds, rename it; if not, drop it."
            )
        return False

    def with_stage_3_in_default(self) -> "Portfolio":
        """Return the portfolio with the loans of stage 3 in default, whatever their rating."""
        is_impaired = (self.numbers("stage") == IMPAIRED_STAGE) & self.states.is_rating(self.codes)
        return replace(self, codes=np.where(is_impaired, self.states.n - 1, self.codes))

    def years_left(self, running: BoolArray) -> FloatArray:
        """Return the years to maturity of the `running` loans, and 0 for the others.

        Raise if a running loan's maturity is not positive.
        """
        maturity = self.numbers("maturity", needed=running)
        matured = running & (maturity <= 0)
        if matured.any():
            raise ValueError(
                f"{cite_rows(self.table, matured)}: the loan has matured, since its maturity is 0 "
                "or less. Give the years that it is still expected to run, or stage 3, or take it "
                "out."
            )
        return np.where(running, maturity, 0.0)


def require_columns(loans: pd.DataFrame, needed: Sequence[Label]) -> None:
    """Refuse a table that lacks any of some columns."""
    names = [standard_name(name) for name in needed]
    missing = [name for name in names if name not in loans.columns]
    if missing:
        raise ValueError(
            f"The portfolio lacks {listing(map(repr, missing))}. It has "
            f"{listing(map(repr, loans.columns))}; rename or add the columns."
        )


def _check_states(loans: pd.DataFrame, codes: IntArray, states: States) -> None:
    """Refuse loans without a state, and warn of those that have exited."""
    if states.default is None:
        raise ValueError("The model's scale has no default state, so it gives no losses.")
    unrated = (codes < 0) | ~states.is_state(codes)
    if unrated.any():
        raise ValueError(
            f"{cite_rows(loans, unrated)}: the rating is missing or withdrawn. Give such loans a "
            "rating, or take them out and provide for them apart."
        )
    exited = states.is_exit(codes)
    if exited.any():
        warn(f"{cite_rows(loans, exited)}: the loan has exited, so it has no loss.")


def _with_reporting_date(model_input: pd.DataFrame) -> pd.DataFrame:
    """Read a column such as "Date" or "reporting_date" as `date`, if there is none of that name."""
    others = [name for name in model_input.columns if _bare(name) in _REPORTING_DATES]
    if "date" in model_input.columns or not others:
        return model_input
    return model_input.assign(date=model_input[others[0]])


def _warn_of_several_dates(model_input: pd.DataFrame) -> None:
    """Warn if the loans have different dates, which may be dates of origination.

    A model of the credit cycle starts each loan's horizon at that loan's date.
    """
    if "date" not in model_input:
        return
    n_dates = model_input["date"].nunique()
    if n_dates > 1:
        warn(
            f"The column date has {counted(n_dates, 'value')}, and each loan's "
            "horizon starts at its own. If those are not reporting dates, drop the column."
        )


def with_standard_names(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with standard names for the columns that it spells differently.

    A column that differs only in case and separators is renamed. A synonym, such as "EAD", is
    copied to the standard name unless that column exists.
    """
    table = table.rename(columns=standard_name)
    for column in table.columns:  # a synonym stays as well, since a model may read it
        name = _NAME_OF_SYNONYM.get(_bare(column))
        if name is not None and name not in table.columns:
            table = table.assign(**{name: table[column]})
    standard_columns = set(_COLUMNS).intersection(table.columns)
    return as_frame(table, standard_columns, "The portfolio")


def meaning_of(name: Label) -> Label:
    """Return the standard name that a column is read as, also if it is a synonym or the date."""
    if _bare(name) in _REPORTING_DATES:
        return "date"
    return _NAME_OF_SYNONYM.get(_bare(name), standard_name(name))


def standard_name(name: Label) -> Label:
    """Return the standard name that matches but for case and separators, or else `name`."""
    return _NAME_OF_BARE.get(_bare(name), name)


def _bare(name: Label) -> str:
    """A name in lower case and without separators."""
    return re.sub(r"[\W_]", "", str(name).lower())


def _words(name: Label) -> list[str]:
    """A name's words in lower case, whether separators or capitals part them."""
    separated = re.sub("(?<=[a-z])(?=[A-Z])", "_", str(name))
    return re.findall("[a-z]+", separated.lower())


def _resembles(column: Label, name: str) -> bool:
    """Return whether the label `column` may have been meant as the standard name `name`.

    It may if some consecutive words in it spell the name or a synonym, or if it is close enough to
    one of these to be a typing error.
    """
    words = _words(column)
    if words[:1] == ["origination"]:  # any covariate may have this prefix, so it proves nothing
        return name == "origination_pd" and "pd" in words
    forms = [_bare(name), *_SYNONYMS.get(name, ())]
    spans = combinations(range(len(words) + 1), 2)
    phrases = {"".join(words[first:stop]) for first, stop in spans}
    if phrases.intersection(forms):
        return True
    return bool(get_close_matches(_bare(column), forms, n=1, cutoff=_TYPO_SIMILARITY))


def checked_numbers(
    column: pd.Series,
    name: str,
    needed: bool | BoolArray = True,
    *,
    unit: float = 1.0,
    signed: bool = False,
) -> FloatArray:
    """Return a column as floats, checked against the range that `_RANGES` gives for `name`.

    `needed` marks the rows that must have a value. In the others a missing value becomes NaN.
    The values are first divided by `unit`. If `signed`, they may be negative too.
    """
    least, most, remedy = (_RANGES | _CAPITAL_RANGES)[name]
    if signed:
        least, remedy = -most, "Give an amount, which is negative for a short position"
    if column.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. {remedy}.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan) / unit

    is_given = column.notna().to_numpy()
    unreadable = ~np.isfinite(values) & (needed | is_given)
    if unreadable.any():
        raise ValueError(
            f"{cite_rows(column, unreadable)}: {name} is missing or not a number. {remedy}."
        )
    outside = (values < least) | (values > most)
    if outside.any():
        raise ValueError(
            f"{cite_rows(column, outside)}: {name} is {values[outside][0]:g}. {remedy}."
        )
    return np.asarray(values)
