"""Loans' default probabilities from any model, asked once for each kind of loan."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray
from skctm.base import PartialPeriodError, fitted_options, in_order, is_foreign
from skctm.preprocessing import as_ratings, distinct_rows, select_covariates
from skctm.risk._portfolio import Portfolio

_CELLS = 2_000_000
_FEW_TIMES = 400


@dataclass(frozen=True)
class Kinds:
    """The distinct `rows` that a model can tell apart, and the `kind` of each of some `loans`."""

    model: Any
    rows: pd.DataFrame
    loans: IntArray
    kind: IntArray

    @classmethod
    def of(cls, portfolio: Portfolio, loans: IntArray) -> "Kinds":
        """Group loans. Any column may matter to a model's own `predict_proba`."""
        model, options = portfolio.model, fitted_options(portfolio.model)
        rows = portfolio.seen.assign(rating=as_ratings(portfolio.codes, model.scale_)).iloc[loans]
        if is_foreign(model, "predict_proba", "default_curve"):
            return cls(model, rows, loans, np.arange(len(loans)))
        names = [] if options["covariates"] is None else options["covariates"]
        used = [*select_covariates(rows, names).columns, "rating"]
        rows = rows[used + ["date"] * (options["by_period"] and "date" in rows.columns)]
        kind = distinct_rows(rows)[0]
        # The first loan stands for its kind, so that the model's errors name a real row.
        return cls(model, rows.iloc[np.unique(kind, return_index=True)[1]], loans, kind)

    def batches(self, n_times: int) -> Iterator["Kinds"]:
        """Parts whose curves fit in memory."""
        size, order = max(_CELLS // n_times, 1), np.argsort(self.kind, kind="stable")
        edges = np.searchsorted(self.kind[order], np.arange(0, len(self.rows) + size, size))
        for batch, members in enumerate(np.split(order, edges[1:-1])):
            rows = self.rows.iloc[batch * size : (batch + 1) * size]
            yield Kinds(self.model, rows, self.loans[members], self.kind[members] - batch * size)

    def curves(self, times: FloatArray, scenario: Any, kind: str = "cumulative") -> FloatArray:
        """Kind × time, from the model itself."""
        options = {} if scenario is None else {"scenario": scenario}
        return np.asarray(self.model.default_curve(times, kind, X=self.rows, **options), float)

    def on_grid(self, times: FloatArray, scenario: Any) -> FloatArray:
        """Kind × time: the probability of having defaulted."""
        try:
            return self.curves(times, scenario)
        except PartialPeriodError:
            kind, every = np.divmod(np.arange(len(self.rows) * len(times)), len(times))
            return np.reshape(self._within_steps(kind, times[every], scenario)[0], (-1, len(times)))

    def at(
        self, kind: IntArray, times: FloatArray, scenario: Any, reach: float
    ) -> tuple[FloatArray, FloatArray]:
        """Each kind's probabilities of having defaulted, and of still running, at its own time.

        The scenario is read as far as `reach` years, however short these times are.
        """
        try:
            kind, times = np.append(kind, 0), np.append(times, reach)
            ask = self._by_curves if self.model.scale_.cures else self._by_rows
            defaulted, running = ask(kind, times, scenario)
        except PartialPeriodError:
            defaulted, running = self._within_steps(kind, times, scenario)
        return defaulted[:-1], running[:-1]

    def _by_rows(self, kind: IntArray, times: FloatArray, scenario: Any) -> FloatArray:
        which, asked = distinct_rows(pd.DataFrame({"horizon": times, "kind": kind}))
        rows = self.rows.iloc[asked["kind"]].reset_index(drop=True).assign(horizon=asked["horizon"])
        options = {} if scenario is None else {"scenario": scenario}
        chances = in_order(self.model.predict_proba(rows, **options), self.model, len(rows))
        running = chances[:, : len(self.model.scale_.ratings)].sum(axis=1)
        return np.array([chances[which, -1], running[which]])

    def _by_curves(self, kind: IntArray, times: FloatArray, scenario: Any) -> FloatArray:
        """With cures, only a curve gives the first default. Each kind is asked about its times."""
        result, few = np.empty((2, len(kind))), len(np.unique(times)) <= _FEW_TIMES
        order = np.argsort(kind, kind="stable")
        for members in (
            [order] if few else np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)
        ):
            kinds, row = np.unique(kind[members], return_inverse=True)
            distinct, column = np.unique(
                np.append(times[members], times.max()), return_inverse=True
            )
            part = Kinds(self.model, self.rows.iloc[kinds], members, row)
            result[:, members] = part._with_survival(distinct, scenario)[:2, row, column[:-1]]
        return result

    def _with_survival(self, times: FloatArray, scenario: Any) -> FloatArray:
        """Defaulted, still running, and the conditional probability until the next time."""
        times = np.append(times, times[-1] + getattr(self.model, "period_", 1.0))
        defaulted, hazard = (
            self.curves(times, scenario, curve) for curve in ("cumulative", "conditional")
        )
        marginal, defaulted, hazard = np.diff(defaulted), defaulted[:, :-1], hazard[:, 1:]
        if not self.model.scale_.exits:
            return np.array([defaulted, 1 - defaulted, hazard])
        running = np.divide(marginal, hazard, out=1 - defaulted, where=marginal * hazard > 0)
        return np.array([defaulted, running, hazard])

    def _within_steps(self, kind: IntArray, times: FloatArray, scenario: Any) -> FloatArray:
        """Between a model's steps, defaults and exits come at steady rates."""
        period = float(getattr(self.model, "period_", self.model.horizon))
        whole, part = np.divmod(times / period + 1e-12, 1.0)
        steps, whole = np.arange(whole.max() + 2) * period, whole.astype(np.int64)
        defaulted, running, _ = self._with_survival(steps, scenario)
        first, last = running[kind, whole], running[kind, whole + 1]
        rate = -np.log((last / first.clip(1e-300)).clip(1e-300, 1 - 1e-12))
        part = (part - 1e-12).clip(0.0)
        gained = np.diff(defaulted)[kind, whole] * np.expm1(-rate * part) / np.expm1(-rate)
        return np.array([defaulted[kind, whole] + gained, first * np.exp(-rate * part)])


def own_probabilities(
    portfolio: Portfolio, loans: IntArray, times: FloatArray, scenario: Any = None
) -> FloatArray:
    """Some loans' probabilities of having defaulted, and of still running, each at its own time."""
    result = np.zeros((2, len(portfolio.codes)))
    if len(loans):
        for some in Kinds.of(portfolio, loans).batches(int(12 * times.max()) + 1):
            result[:, some.loans] = some.at(some.kind, times[some.loans], scenario, times.max())
    return result
