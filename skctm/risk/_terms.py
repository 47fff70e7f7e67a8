"""What each loan stands to lose in each period: its exposure, loss given default and discount."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, check_choice, check_number, listing, warn
from skctm.preprocessing import cite_rows
from skctm.risk._portfolio import TWELVE_MONTH_STAGE, Portfolio, checked_numbers

_AMORTISATIONS = ("bullet", "linear", "annuity")
_BULLET = _AMORTISATIONS.index("bullet")
_ANNUITY = _AMORTISATIONS.index("annuity")

_PERIODS_PER_YEAR = {"YE": 1, "6ME": 2, "QE": 4, "ME": 12}
_MOST_YEARS = 100  # as for a maturity
_STEEP_RATE = 0.5  # a higher yearly rate may well be a small one that was given in percent
_PERIOD_ROUNDING = 1e-9  # a maturity this little past a period's end opens no further period


def periods_per_year(freq: str) -> int:
    """Check the argument `freq`, and return how many of its periods make a year."""
    check_choice("freq", freq, _PERIODS_PER_YEAR)
    return _PERIODS_PER_YEAR[freq]


def periods_within(years: FloatArray | float, per_year: int) -> IntArray:
    """Count the periods that start within some years."""
    return np.asarray(np.ceil(years * per_year - _PERIOD_ROUNDING), dtype=np.int64)


def periods_until(years: float, per_year: int) -> int:
    """Check the argument `years`, and round it up to whole periods."""
    if check_number("years", years) > _MOST_YEARS:
        raise ValueError(f"years is {years:g}. Give years, not months or a date.")
    return max(int(periods_within(years, per_year)), 1)


class _Schedule(NamedTuple):
    """Exposures or LGDs given period by period, which replace the usual ones for some loans."""

    values: FloatArray
    """Scheduled loan × period."""
    row: IntArray
    """For each loan of the portfolio, its row of `values`, or -1 if it has no schedule."""

    @classmethod
    def of(
        cls, table: pd.DataFrame | None, kind: str, index: pd.Index, n_periods: IntArray
    ) -> "_Schedule":
        """Check and read a schedule, which is empty if `table` is None.

        `kind` is "exposure" or "lgd", `index` is the portfolio's, and `n_periods` is the number of
        periods for which each loan needs a value.
        """
        if table is None:
            return cls(values=np.zeros((0, 0)), row=np.full(len(index), -1))
        name = f"{kind}_schedule"
        if not (isinstance(table, pd.DataFrame) and table.index.is_unique and index.is_unique):
            raise ValueError(
                f"{name} must be a DataFrame of loan × period, and neither its index nor the "
                "portfolio's may repeat."
            )
        unknown = ~table.index.isin(index)
        if unknown.any():
            raise ValueError(
                f"{name}, {cite_rows(table, unknown)}: the portfolio's index has no such loan. "
                "Index both alike."
            )
        n_columns = table.shape[1]
        n_needed = n_periods[index.get_indexer(table.index)]
        too_short = n_needed > n_columns
        if too_short.any():
            raise ValueError(
                f"{name}, {cite_rows(table, too_short)}: the loan runs for "
                f"{n_needed[too_short][0]} periods, but there are {n_columns} columns. Add the "
                "rest, or change freq."
            )

        values = np.zeros((len(table), max(n_columns, n_periods.max())))
        for period, (label, column) in enumerate(table.items()):
            try:
                values[:, period] = checked_numbers(column, kind, needed=period < n_needed)
            except ValueError as error:
                raise ValueError(f"{name}, column {label!r}, {error}") from None
        return cls(values=np.nan_to_num(values), row=table.index.get_indexer(index))

    def override(self, usual: FloatArray, loans: IntArray, n_periods: int) -> FloatArray:
        """Return `usual` with the scheduled loans' values replaced, to broadcast as period × loan.

        `loans` holds positions in the portfolio.
        """
        if not len(self.values):
            return usual
        rows = self.row[loans]
        is_scheduled = rows >= 0
        scheduled = self.values[rows, :n_periods].T
        # A stage 1 loan needs no values after its first year, since no loss counts then.
        scheduled = np.pad(scheduled, [(0, n_periods - len(scheduled)), (0, 0)])
        return np.where(is_scheduled, scheduled, usual)


class Terms(NamedTuple):
    """What each loan stands to lose, and when. The arrays have a value for each loan."""

    per_year: int
    """The number of periods in a year."""
    exposure: FloatArray
    lgd: FloatArray
    maturity: FloatArray
    n_periods: IntArray
    """The periods until maturity, of which the last may be cut short."""
    n_counted: IntArray
    """The number of periods whose losses count: at most a year's in stage 1, and otherwise all."""
    interest: FloatArray
    """The continuously compounded yearly rate, ln(1 + rate)."""
    amortisation: IntArray
    """The plan of repayment, as a position in `_AMORTISATIONS`."""
    exposure_schedule: _Schedule
    lgd_schedule: _Schedule

    @classmethod
    def of(
        cls,
        loans: Portfolio,
        stage: IntArray,
        running: BoolArray,
        *,
        per_year: int,
        lgd: FloatArray,
        exposure_schedule: pd.DataFrame | None = None,
        lgd_schedule: pd.DataFrame | None = None,
    ) -> "Terms":
        """Read and check the loans' terms, and any schedules of exposure and LGD."""
        maturity = loans.years_left(running)
        rate = _checked_rates(loans, running)

        n_periods = periods_within(maturity, per_year)
        n_periods = np.where(running, n_periods.clip(min=1), 0)
        within_a_year = np.minimum(n_periods, per_year)
        n_counted = np.where(stage == TWELVE_MONTH_STAGE, within_a_year, n_periods)

        index = loans.table.index
        scheduled_exposure = _Schedule.of(exposure_schedule, "exposure", index, n_counted)
        scheduled_lgd = _Schedule.of(lgd_schedule, "lgd", index, n_counted)
        _warn_of_unread_columns(exposure_schedule, "exposure", n_periods)
        _warn_of_unread_columns(lgd_schedule, "lgd", n_periods)
        return cls(
            per_year=per_year,
            exposure=loans.numbers("exposure"),
            lgd=lgd,
            maturity=maturity,
            n_periods=n_periods,
            n_counted=n_counted,
            amortisation=_checked_amortisations(loans, running),
            interest=np.log1p(rate),
            exposure_schedule=scheduled_exposure,
            lgd_schedule=scheduled_lgd,
        )

    @property
    def period_edges(self) -> FloatArray:
        """Today and the end of each period, in years, as far as the longest loan runs."""
        return np.asarray(np.arange(self.n_periods.max() + 1) / self.per_year)

    def at_stake(self, loans: IntArray, n_periods: int) -> FloatArray:
        """Return the discounted loss from a default in each period, as period × loan.

        It is lgd × the exposure at the period's start / (1 + rate) ^ the years to its end, and 0 in
        periods that the loan's stage does not count. `loans` holds the positions of loans that all
        have `n_periods` periods.
        """
        periods = np.arange(n_periods)[:, None]
        period_starts = periods / self.per_year
        period_ends = np.minimum((periods + 1) / self.per_year, self.maturity[loans])

        owed = self.exposure[loans] * self.share_owed(loans, period_starts)
        exposure = self.exposure_schedule.override(owed, loans, n_periods)
        lgd = self.lgd_schedule.override(self.lgd[loans], loans, n_periods)
        is_counted = periods < self.n_counted[loans]

        at_stake = np.exp(-self.interest[loans] * period_ends)  # the discount factors
        at_stake *= exposure
        at_stake *= lgd
        at_stake *= is_counted
        return np.asarray(at_stake)

    def share_owed(self, loans: IntArray, times: FloatArray) -> FloatArray:
        """Time × loan: the share of today's exposure that is still owed.

        At time t, with maturity T and v = 1 / (1 + rate), it is 1 for a bullet, 1 - t / T for a
        linear loan, and (1 - v^(T - t)) / (1 - v^T) for an annuity.
        """
        maturity = self.maturity[loans]
        interest = self.interest[loans]
        plan = self.amortisation[loans]
        amortises = plan != _BULLET
        repaid_a_year = np.divide(1.0, maturity, out=np.zeros(len(loans)), where=amortises)
        owed = 1 - times * repaid_a_year

        # An annuity owes the present value of its payments, and without interest it is linear.
        annuities = np.flatnonzero((plan == _ANNUITY) & (interest != 0))
        rate = interest[annuities]
        term = maturity[annuities]
        owed[:, annuities] = np.expm1(rate * (times - term)) / np.expm1(-rate * term)
        return np.asarray(owed)


def _checked_rates(loans: Portfolio, running: BoolArray) -> FloatArray:
    """Each loan's effective yearly rate, which is 0 if there is no such column."""
    rate = loans.numbers("rate", default=0.0, needed=running)
    steep = rate > _STEEP_RATE
    if steep.any():
        warn(
            f"{cite_rows(loans.table, steep)}: rate is over 50%. If it is in percent, divide by "
            "100."
        )
    return rate


def _warn_of_unread_columns(table: pd.DataFrame | None, kind: str, n_periods: IntArray) -> None:
    """Warn if a schedule has non-zero values after the last period of the longest loan.

    That suggests that the schedule's periods are shorter than those of `freq`.
    """
    if table is None:
        return
    longest = n_periods.max()
    unread = table.iloc[:, longest:]
    if unread.fillna(0).any(axis=None):
        warn(
            f"{kind}_schedule has {table.shape[1]} columns, but no loan runs for over "
            f"{longest} periods, so the rest are not read. If its periods are "
            "shorter, pass that freq."
        )


def _checked_amortisations(loans: Portfolio, running: BoolArray) -> IntArray:
    """Return each loan's plan of repayment, as a position in `_AMORTISATIONS`.

    Without the column, all are bullets. An unknown plan is an error in a running loan, and -1 in
    any other.
    """
    table = loans.table
    if not loans.has("amortisation"):
        return np.full(len(table), _BULLET, dtype=np.int64)
    codes, names = pd.factorize(table["amortisation"], use_na_sentinel=False)
    plain_names = [str(name).strip().lower() for name in names]
    plan_of_name = pd.Index(_AMORTISATIONS).get_indexer(plain_names)
    plans = plan_of_name[codes]
    unknown = running & (plans < 0)
    if unknown.any():
        first_unknown = names[codes[unknown][0]]
        raise ValueError(
            f"{cite_rows(table, unknown)}: amortisation is {first_unknown!r}. Give one of "
            f"{listing(_AMORTISATIONS)}, and any other plan as exposure_schedule."
        )
    return np.asarray(plans)
