"""What each loan stands to lose in each period: its exposure, loss given default and discount."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, listing, warn
from skctm.preprocessing import cite_rows
from skctm.risk._portfolio import Portfolio, checked_numbers

_AMORTISATIONS = ("bullet", "linear", "annuity")


class _Schedule(NamedTuple):
    """Some loans' own values by period, and each loan's row of them or -1."""

    values: FloatArray
    row: IntArray

    @classmethod
    def of(cls, table: Any, kind: str, index: pd.Index, n_periods: IntArray) -> "_Schedule":
        if table is None:
            return cls(np.zeros((0, 0)), np.full(len(index), -1))
        name = f"{kind}_schedule"
        if not (isinstance(table, pd.DataFrame) and table.index.is_unique and index.is_unique):
            raise ValueError(
                f"{name} must be a DataFrame of loan × period, and neither its index nor the "
                "portfolio's may repeat."
            )
        if (strange := ~table.index.isin(index)).any():
            raise ValueError(
                f"{name}, {cite_rows(table, strange)}: the portfolio's index has no such loan. Index "
                "both alike."
            )
        needed = n_periods[index.get_indexer(table.index)]
        if (short := needed > table.shape[1]).any():
            raise ValueError(
                f"{name}, {cite_rows(table, short)}: the loan runs for {needed[short][0]} periods, but "
                f"there are {table.shape[1]} columns. Add the rest, or change freq."
            )
        values = np.zeros((len(table), max(table.shape[1], n_periods.max())))
        for number, (label, column) in enumerate(table.items()):
            try:
                values[:, number] = checked_numbers(column, kind, needed > number)
            except ValueError as error:
                raise ValueError(f"{name}, column {label!r}, {error}") from None
        return cls(np.nan_to_num(values), table.index.get_indexer(index))

    def over(self, usual: FloatArray, loans: IntArray, n_periods: int) -> FloatArray:
        """Period × loan: the usual values, but for the loans that have their own."""
        if not len(self.values):
            return usual
        rows = self.row[loans]
        return np.where(rows >= 0, self.values[rows, :n_periods].T, usual)


class Terms(NamedTuple):
    """What each loan stands to lose, and when."""

    per_year: int
    exposure: FloatArray
    lgd: FloatArray
    maturity: FloatArray
    n_periods: IntArray
    n_counted: IntArray
    """The periods whose losses its stage takes."""
    interest: FloatArray
    """ln(1 + rate)."""
    amortisation: IntArray
    schedules: list[_Schedule]

    @classmethod
    def of(
        cls, loans: Portfolio, stage: IntArray, running: Any, per_year: int, *supplied: Any
    ) -> "Terms":
        """Check the columns, and any `supplied` schedules of exposure and loss."""
        maturity, rate = loans.years_left(running), loans.numbers("rate", 0.0, needed=running)
        if (steep := rate > 0.5).any():
            warn(
                f"{cite_rows(loans.table, steep)}: rate is over 50%. If it is in percent, divide by "
                "100."
            )
        n_periods = np.ceil(maturity * per_year - 1e-9).clip(running).astype(np.int64)
        n_counted = np.where(stage == 1, np.minimum(n_periods, per_year), n_periods)
        schedules = [
            _Schedule.of(table, kind, loans.table.index, n_counted)
            for table, kind in zip(supplied, ("exposure", "lgd"), strict=True)
        ]
        for table, kind in zip(supplied, ("exposure", "lgd"), strict=True):
            if table is not None and table.iloc[:, n_periods.max() :].fillna(0).any(axis=None):
                warn(
                    f"{kind}_schedule has {table.shape[1]} columns, but no loan runs for over "
                    f"{n_periods.max()} periods, so the rest are not read. If its periods are "
                    "shorter, pass that freq."
                )
        amounts = loans.numbers("exposure"), loans.numbers("lgd"), maturity
        kinds = _amortisations(loans, running)
        return cls(per_year, *amounts, n_periods, n_counted, np.log1p(rate), kinds, schedules)

    def at_stake(self, loans: IntArray, n_periods: int) -> FloatArray:
        """Period × loan, for loans with so many periods: the discounted loss at a default then."""
        maturity = self.maturity[loans]
        interest = self.interest[loans]
        periods = np.arange(n_periods)[:, None]
        owed = self._share_owed(loans, periods / self.per_year)
        exposure = self.schedules[0].over(self.exposure[loans] * owed, loans, n_periods)
        lgd = self.schedules[1].over(self.lgd[loans], loans, n_periods)
        period_ends = np.minimum((periods + 1) / self.per_year, maturity)
        at_stake = np.exp(-interest * period_ends)
        at_stake *= exposure
        at_stake *= lgd
        at_stake *= periods < self.n_counted[loans]
        return np.asarray(at_stake)

    def _share_owed(self, loans: IntArray, times: FloatArray) -> FloatArray:
        """Time × loan: the share of today's exposure that is still owed."""
        maturity = self.maturity[loans]
        interest = self.interest[loans]
        plan = self.amortisation[loans]
        repaid_a_year = (plan != _AMORTISATIONS.index("bullet")) / maturity
        owed = 1 - times * repaid_a_year
        # An annuity owes the present value of its payments, and without interest it is linear.
        annuities = np.flatnonzero((plan == _AMORTISATIONS.index("annuity")) & (interest != 0))
        rate = interest[annuities]
        term = maturity[annuities]
        owed[:, annuities] = np.expm1(rate * (times - term)) / np.expm1(-rate * term)
        return np.asarray(owed)


def _amortisations(loans: Portfolio, running: Any) -> IntArray:
    table = loans.table
    if not loans.has("amortisation"):
        return np.zeros(len(table), dtype=np.int64)
    codes, names = pd.factorize(table["amortisation"], use_na_sentinel=False)
    kinds = pd.Index(_AMORTISATIONS).get_indexer([str(name).strip().lower() for name in names])[
        codes
    ]
    if (bad := running & (kinds < 0)).any():
        raise ValueError(
            f"{cite_rows(table, bad)}: amortisation is {names[codes[bad][0]]!r}. Give one of "
            f"{listing(_AMORTISATIONS)}, and any other plan as exposure_schedule."
        )
    return np.asarray(kinds)
