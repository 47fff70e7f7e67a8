"""What each loan stands to lose in each period: its exposure, loss given default and discount."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, listing, warn
from skctm.preprocessing import place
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
                f"{name}, {place(table, strange)}: the portfolio's index has no such loan. Index "
                "both alike."
            )
        needed = n_periods[index.get_indexer(table.index)]
        if (short := needed > table.shape[1]).any():
            raise ValueError(
                f"{name}, {place(table, short)}: the loan runs for {needed[short][0]} periods, but "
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
        """The usual values, but for the loans that have their own."""
        if not (scheduled := self.row[loans] >= 0).any():
            return usual
        result = np.broadcast_to(usual, (len(loans), n_periods)).copy()
        result[scheduled] = self.values[self.row[loans][scheduled], :n_periods]
        return result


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
                f"{place(loans.table, steep)}: rate is over 50%. If it is in percent, divide by "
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
        kinds = _amortisations(loans.table, running)
        return cls(per_year, *amounts, n_periods, n_counted, np.log1p(rate), kinds, schedules)

    def at_stake(self, loans: IntArray) -> FloatArray:
        """Loan × period: the discounted loss if the loan defaults then."""
        n = int(self.n_periods[loans].max())
        maturity, interest = self.maturity[loans, None], self.interest[loans, None]
        edges = np.minimum(np.arange(n + 1) / self.per_year, maturity)
        left, kind = maturity - edges[:, :-1], self.amortisation[loans]
        owed = np.where(kind[:, None] == 0, 1.0, left / maturity)
        if (annuity := (kind == 2) & (interest[:, 0] != 0)).any():
            owed[annuity] = np.expm1(-interest[annuity] * left[annuity]) / np.expm1(
                -(interest * maturity)[annuity]
            )
        exposure = self.schedules[0].over(self.exposure[loans, None] * owed, loans, n)
        lgd = self.schedules[1].over(self.lgd[loans, None], loans, n)
        counts = np.arange(n) < self.n_counted[loans, None]
        return np.asarray(exposure * lgd * np.exp(-interest * edges[:, 1:]) * counts)


def _amortisations(table: pd.DataFrame, running: Any) -> IntArray:
    if "amortisation" not in table.columns:
        return np.zeros(len(table), dtype=np.int64)
    codes, names = pd.factorize(table["amortisation"], use_na_sentinel=False)
    kinds = pd.Index(_AMORTISATIONS).get_indexer([str(name).strip().lower() for name in names])[
        codes
    ]
    if (bad := running & (kinds < 0)).any():
        raise ValueError(
            f"{place(table, bad)}: amortisation is {names[codes[bad][0]]!r}. Give one of "
            f"{listing(_AMORTISATIONS)}, and any other plan as exposure_schedule."
        )
    return np.asarray(kinds)
