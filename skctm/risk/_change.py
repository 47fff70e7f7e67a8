"""Why the provision moved between two runs of the expected loss."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skctm._utils import BoolArray, FloatArray, IntArray, collect_warnings, warn
from skctm.risk._expected_loss import ExpectedLoss, loss_of, run_of
from skctm.risk._matching import matched
from skctm.risk._portfolio import IMPAIRED_STAGE, Portfolio, with_standard_names
from skctm.risk._revisions import REVISIONS, of_loans, under_old_view, with_idle_filled
from skctm.risk._run import Run, is_same_fit
from skctm.risk._terms import periods_per_year, periods_within

_STAGES = (1, 2, 3)
_TRANSFERS = {stage: f"to stage {stage}" for stage in _STAGES}
_STEPS = (
    "left",
    "time",
    "rating",
    "covariates",
    *_TRANSFERS.values(),
    "stage",
    "terms",
    "exposure",
    "lgd",
    "new",
    "scenarios",
    "weights",
    "model",
)
_OF_THE_VIEW = ("scenarios", "weights")  # the revisions that come after the new loans


def explain_change(
    before: ExpectedLoss, after: ExpectedLoss, *, by_stage: bool = False
) -> pd.Series | pd.DataFrame:
    """Explain the move from one provision to the next, in steps that add up to it.

    The inputs are changed one at a time, in this order. Each step holds the earlier ones at their
    closing values, and the later ones at their opening values.

    ============ ==========================================================================
    `left`       the loans that are only in `before`
    `time`       `maturity`, `age`, `date` and the model's clocks
    `rating`     today's rating, with new defaults and exits
    `covariates` the other columns
    `stage`      transfers between stages
    `terms`      `rate` and `amortisation`
    `exposure`   with its schedule
    `lgd`        with its schedule, and each scenario's own
    `new`        the loans that are only in `after`
    `scenarios`  their values and `reversion`; also their weights, if their names have changed
    `weights`    the scenarios' weights
    `model`      the fit, with its place in the cycle, and `freq`
    ============ ==========================================================================

    Parameters
    ----------
    before, after : ExpectedLoss
        Two results of `expected_credit_loss`. Their loans are matched on the index.
    by_stage : bool, default=False
        Give the table that IFRS 7 asks for, with a column for each stage and the `total`. The rows
        ``to stage 1`` to ``to stage 3`` carry each transfer's provision across, and `stage` is the
        change from measuring it anew.

    Returns
    -------
    Series or DataFrame
        From `opening`, through the steps, to `closing`.

    See Also
    --------
    skctm.plotting.plot_change : The steps as a waterfall.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> from skctm.risk import expected_credit_loss
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> book = pd.DataFrame({"rating": ["BBB"], "exposure": 1000, "lgd": 0.45, "maturity": 5})
    >>> before = expected_credit_loss(model, book)
    >>> after = expected_credit_loss(model, book.assign(rating="BB", maturity=4))
    >>> steps = explain_change(before, after).round(1)
    >>> steps[steps != 0].to_dict()
    {'opening': 6.3, 'time': -1.8, 'rating': 16.6, 'closing': 21.1}
    """
    opening = run_of(before, "before")
    closing = run_of(after, "after")
    places = matched(opening.book, closing.book)
    is_same_model = is_same_fit(opening.model, closing.model) and opening.freq == closing.freq
    _require_one_freq(opening, closing)

    table = pd.DataFrame(0.0, pd.Index(["opening", *_STEPS, "closing"], name="step"), _STAGES)
    start = _Position.of(before)
    end = _Position.of(after)
    table.loc["opening"] = start.by_stage()
    table.loc["closing"] = end.by_stage()
    has_left = ~np.isin(np.arange(len(start.ecl)), places)
    table.loc["left"] -= start.take(has_left).by_stage()

    walk = _Walk(table, is_same_model)
    stays = np.flatnonzero(places >= 0)
    old = of_loans(_with_stages(opening, start), places[stays])
    new = of_loans(_with_stages(closing, end), stays)
    position = walk.through_the_book(old, new, start.take(places[stays]), end.take(stays))
    position = walk.with_new_loans(opening, closing, position, end, stays)
    position = walk.through_the_view(under_old_view(closing, opening), closing, position)
    walk.finish(position, end)

    table["total"] = table.sum(axis=1)
    table.loc[list(_TRANSFERS.values()), "total"] = 0.0
    table.loc[["opening", "closing"], "total"] = [before.total, after.total]
    if by_stage:
        return table.rename_axis(columns="stage")
    return table["total"].drop(_TRANSFERS.values()).rename("ecl")


class _Position(NamedTuple):
    """Each loan's loss, and the stage in which it is booked."""

    ecl: FloatArray
    stage: IntArray

    @classmethod
    def of(cls, result: ExpectedLoss) -> "_Position":
        return cls(result.loans["ecl"].to_numpy(), result.loans["stage"].to_numpy())

    def take(self, loans: IntArray | BoolArray) -> "_Position":
        return _Position(self.ecl[loans], self.stage[loans])

    def by_stage(self) -> FloatArray:
        return np.array([self.ecl[self.stage == stage].sum() for stage in _STAGES])


class _Walk:
    """Takes the steps, and books each in `table`, which is step × stage."""

    def __init__(self, table: pd.DataFrame, is_same_model: bool) -> None:
        self.table = table
        self.is_same_model = is_same_model
        self.last_step = "model"

    def through_the_book(self, run: Run, closing: Run, now: _Position, end: _Position) -> _Position:
        """Take the steps of the loans that are in both books."""
        run = _with_long_schedules(run, closing)
        closing = with_idle_filled(closing, run, end.stage == IMPAIRED_STAGE)
        run = with_idle_filled(run, closing, now.stage == IMPAIRED_STAGE)
        for step in REVISIONS:
            if step == "stage":
                now = self._transfer(now, end.stage)
            if step not in _OF_THE_VIEW:
                run, now = self._revise(step, run, closing, now)
        return now

    def with_new_loans(
        self, opening: Run, closing: Run, now: _Position, end: _Position, stays: IntArray
    ) -> _Position:
        """Add the new loans under the opening view, and return the position of the closing book."""
        ecl = end.ecl.copy()
        ecl[stays] = now.ecl
        new = np.delete(np.arange(len(ecl)), stays)
        if len(new):
            losses = self._losses("new", under_old_view(closing, opening), new)
            if losses is not None:
                ecl[new] = losses
            self.table.loc["new"] = _Position(ecl, end.stage).take(new).by_stage()
            self.last_step = "new"
        return _Position(ecl, end.stage)

    def through_the_view(self, run: Run, closing: Run, now: _Position) -> _Position:
        """Take the steps of the scenarios and their weights."""
        for step in _OF_THE_VIEW:
            run, now = self._revise(step, run, closing, now)
        return now

    def finish(self, now: _Position, end: _Position) -> None:
        """Book the rest to the model. If that is the same, the rest is the last step's rounding."""
        self._book(self.last_step if self.is_same_model else "model", now, end.ecl)

    def _revise(self, step: str, run: Run, closing: Run, now: _Position) -> tuple[Run, _Position]:
        revised, is_changed = REVISIONS[step](run, closing)
        changed = np.flatnonzero(is_changed)
        if not len(changed):
            return revised, now
        losses = self._losses(step, revised, changed)
        if losses is None:
            return run, now
        ecl = now.ecl.copy()
        ecl[changed] = losses
        self._book(step, now, ecl)
        if (ecl != now.ecl).any():
            self.last_step = step
        return revised, now._replace(ecl=ecl)

    def _losses(self, step: str, run: Run, loans: IntArray) -> FloatArray | None:
        """Return some loans' losses, or None if an earlier model cannot take their inputs."""
        run = of_loans(run, loans)
        try:
            with collect_warnings():  # each real run has given its own
                return _Position.of(loss_of(run, Portfolio.of(run.model, run.book, []))).ecl
        except (ValueError, KeyError) as error:
            if self.is_same_model:
                raise ValueError(f"At the step {step!r}: {error}") from None
            taken = "by the closing model" if step == "new" else "as part of the step 'model'"
            warn(
                f"The opening model cannot take the closing inputs of the step {step!r}, so they "
                f"are measured {taken}. It says: {error}"
            )
            return None

    def _book(self, step: str, now: _Position, ecl: FloatArray) -> None:
        self.table.loc[step] += now._replace(ecl=ecl - now.ecl).by_stage()

    def _transfer(self, now: _Position, stage: IntArray) -> _Position:
        """Carry the provision of each loan that changes stage from the old column to the new."""
        for target, step in _TRANSFERS.items():
            moved = now.take((stage == target) & (now.stage != target))
            self.table.loc[step] -= moved.by_stage()
            self.table.loc[step, target] += moved.ecl.sum()
        return now._replace(stage=stage)


def _with_stages(run: Run, position: _Position) -> Run:
    """Give a run's book the stages in which its loans were booked, under the standard name."""
    given = [name for name in run.book.columns if str(name).strip().lower() == "stage"]
    return replace(run, book=run.book.drop(columns=given).assign(stage=position.stage))


def _with_long_schedules(run: Run, closing: Run) -> Run:
    """Hold each schedule's last value for life, since a step may lengthen the time that counts."""
    if run.exposure_schedule is None and run.lgd_schedule is None:
        return run
    maturities = [with_standard_names(each.book)["maturity"] for each in (run, closing)]
    longest = pd.to_numeric(pd.concat(maturities)).clip(lower=0).fillna(0).max()
    n_periods = int(periods_within(longest, periods_per_year(run.freq)))

    def held(table: pd.DataFrame | None) -> pd.DataFrame | None:
        if table is None:
            return None
        numbered = table.set_axis(range(table.shape[1]), axis=1)
        return numbered.reindex(columns=range(n_periods)).ffill(axis=1).fillna(0.0)

    return replace(
        run, exposure_schedule=held(run.exposure_schedule), lgd_schedule=held(run.lgd_schedule)
    )


def _require_one_freq(opening: Run, closing: Run) -> None:
    has_schedule = closing.exposure_schedule is not None or closing.lgd_schedule is not None
    if has_schedule and opening.freq != closing.freq:
        raise ValueError(
            f"before has freq={opening.freq!r} and after has freq={closing.freq!r}, so the "
            "schedules' periods cannot be matched. Run both losses with one freq."
        )
