"""What was expected of a loan at its origination, for the years that it still has to run."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import TINY, BoolArray, FloatArray, IntArray, Model, listing
from skctm.base import declared, rating_column, through_the_cycle, unwrap
from skctm.preprocessing import cite_rows
from skctm.risk._curves import LoanGroups
from skctm.risk._portfolio import Portfolio, checked_numbers, standard_name

_ORIGINATION = "origination_"  # the prefix of a column that holds a value at origination


class Expectations(NamedTuple):
    """Some loans as they were at origination, and their ages today in years."""

    loans: Portfolio
    age: FloatArray

    @classmethod
    def of(cls, model: Model, loans: Portfolio, chosen: BoolArray) -> "Expectations":
        """Turn the `chosen` loans back to their origination."""
        table = loans.table[chosen]
        original_columns = _original_columns(model, table)
        age = checked_numbers(table["age"], "age", unit=_age_per_year(model, loans))
        return cls(_as_originated(model, loans.given[chosen], original_columns, age), age)

    def pd_between(self, rows: IntArray, starts: FloatArray, ends: FloatArray) -> FloatArray:
        """Return the default probabilities that were expected for windows, as window × loan.

        `starts` and `ends` are in years from today, and broadcast as window × loan for the loans
        `rows`. With cumulative default F and survival S from origination, each is
        (F(age + end) - F(age + start)) / S(age + start).
        """
        age = self.age[rows]
        starts = np.atleast_2d(age + starts)
        ends = np.atleast_2d(age + ends)
        times = np.vstack([starts, ends])
        longest = np.zeros(len(self.age))
        longest[rows] = times.max(axis=0)

        groups = LoanGroups.of(self.loans, rows)
        states = self.loans.states
        codes = np.arange(states.n)
        readout = np.column_stack([states.is_default(codes), states.is_rating(codes)]).astype(float)
        group_of_query = np.tile(groups.group, len(times))
        answers = groups.curves(longest, None).at(group_of_query, times.ravel(), readout)
        defaulted, surviving = answers.T.reshape(2, *times.shape)
        in_window = defaulted[len(starts) :] - defaulted[: len(starts)]
        return np.asarray(in_window / surviving[: len(starts)].clip(TINY)).clip(0.0, 1.0)


def origination_pd(
    model: Model, loans: Portfolio, running: BoolArray, maturity: FloatArray
) -> FloatArray:
    """The column `origination_pd`, with the model's value for each running loan that lacks one."""
    probabilities = loans.numbers("origination_pd", needed=False).copy()
    missing = running & np.isnan(probabilities)
    if missing.any():
        every_loan = np.arange(missing.sum())
        expected = Expectations.of(model, loans, missing)
        probabilities[missing] = expected.pd_between(every_loan, np.zeros(1), maturity[missing])[0]
    return probabilities


def knows_origination(model: Model, loans: Portfolio) -> bool:
    """Say whether the loans have a column of their ratings at origination."""
    names = [f"{_ORIGINATION}{name}" for name in ("rating", rating_column(model))]
    return bool(loans.table.columns.isin(names).any())


def _age_per_year(origination_model: Model, loans: Portfolio) -> float:
    """Return the unit of the column `age`: as either model's clock has it, or else 1 a year."""
    for model in (loans.model, unwrap(origination_model, quotes=True)[0]):
        for name, clock in declared(model).clocks:
            if standard_name(name) != "age":
                continue
            is_rescaled = not np.allclose(
                loans.model_input[name], loans.table["age"], equal_nan=True
            )
            if is_rescaled:
                raise ValueError(
                    "The pipeline changes the column age, so its unit is not known. Pass it to the "
                    "model as it is, or give origination_pd."
                )
            return clock.per_year
    return 1.0


def _original_columns(model: Model, table: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the ``origination_<name>`` columns, keyed by the names that the model reads.

    Raise if the table lacks the rating at origination or the age.
    """
    rating = rating_column(model)
    columns = {
        name.removeprefix(_ORIGINATION): table[name]
        for name in table
        if str(name).startswith(_ORIGINATION)
    }
    if "rating" in columns and rating not in columns:
        columns[rating] = columns.pop("rating")

    missing = []
    if rating not in columns:
        missing.append(f"{_ORIGINATION}rating")
    if "age" not in table.columns:
        missing.append("age")
    if missing:
        every_loan = np.ones(len(table), dtype=bool)
        raise ValueError(
            f"{cite_rows(table, every_loan)}: nothing says what was expected at "
            f"origination. Add {listing(map(repr, missing))}, or 'origination_pd'."
        )
    return columns


def _as_originated(
    model: Model, table: pd.DataFrame, original_columns: dict[str, pd.Series], age: FloatArray
) -> Portfolio:
    """Return the loans as a portfolio with their values at origination, `age` years ago.

    Its model is the through-the-cycle form of `model`. Raise if a covariate that changes over time
    has no value at origination.
    """
    inner, model_input = unwrap(model, table.assign(**original_columns), quotes=True)
    inner = through_the_cycle(inner)  # today's place in the cycle was not known then
    for name in declared(inner).fading:
        if name in table and name not in original_columns:
            raise ValueError(
                f"{name!r} changes over time, so today's value does not say what was expected. "
                f"Add the column '{_ORIGINATION}{name}', or pass an origination_model without it."
            )

    model_input = model_input.set_axis(table.index).drop(columns="date", errors="ignore")
    for name, clock in declared(inner).clocks:
        if name not in original_columns:
            model_input[name] = 0.0 if clock.restarts else model_input[name] - clock.per_year * age
    try:
        loans = Portfolio.of(inner, model_input, [])
    except ValueError as error:
        raise ValueError(f"At origination, {error}") from None
    unrated = ~loans.states.is_rating(loans.codes)
    if unrated.any():
        raise ValueError(
            f"{cite_rows(table, unrated)}: origination_rating is no rating. A loan that was bought "
            "in default needs its own treatment; take it out."
        )
    return loans
