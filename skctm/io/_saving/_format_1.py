"""The migration from format 1 to format 2, on the JSON itself.

Format 1 stored each attribute under its name without the underscores at its ends.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]


def from_format_1(value: Any) -> Any:
    """Rewrite what a file of format 1 holds as format 2 holds it."""
    if isinstance(value, list):
        return [from_format_1(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind in _STATES:
        parameters, fitted = (_converted(value[part]) for part in ("parameters", "fitted"))
        state = _record(**_STATES[kind](fitted)) if fitted else None
        names = {"type": "estimator", "name": kind, "custom": False}
        return names | {"parameters": _record(**parameters), "state": state}
    return _RECORDS.get(kind, dict)(_converted(value))


def _converted(parts: Json) -> Json:
    return {name: from_format_1(part) for name, part in parts.items()}


def _record(**parts: Any) -> Json:
    return parts | {"type": "record"}


def _picked(old: Json, *same: str, **renamed: str) -> Json:
    """Some entries under their old names, and some as new name = old name."""
    return {name: old[name] for name in same} | {new: old[name] for new, name in renamed.items()}


def _square(table: Json) -> Json:
    """A labelled matrix, which was stored column by column, as an array."""
    columns = [column["values"] for column in table["values"]]
    values = [value for row in zip(*columns, strict=True) for value in row]
    return {"type": "array", "dtype": "float64", "shape": [len(columns)] * 2, "values": values}


def _counts(old: Json) -> Json:
    blocks = {"pairs": old["cells"]} | ({"time at risk": old["spells"]} if old["spells"] else {})
    same = "type", "scale", "sampling", "covariates", "source", "report"
    parts = _picked(old, *same, periods="grid", counts_issuers="sized", span_in_months="span")
    later = {"notes": _record(), "persistence": _record(), "mean_weight": 1.0}
    return parts | later | {"blocks": _record(**blocks)}


def _cells(old: Json) -> Json:
    names = {"from": "origin", "to": "target", "years": "length"}
    return _record(**_picked(old, "period", "group", "weight", **names))


def _cycle(old: Json) -> Json:
    same = "dynamics", "macro", "macro_dynamics", "macro_lag"
    return _record(
        **_picked(old, *same, periods="grid", first_period="first", log_factors="logs"),
        macro_units=None,
        uncertainty=None,
    )


def _data(old: Json) -> Json:
    state = {"scale": old["scale"], "counts": old.get("counts")}
    if "log_likelihood" in old:
        same = "log_likelihood", "n_parameters", "converged"
        state["search"] = _record(**_picked(old, *same, n_iterations="n_iter"))
    return state


def _tdst(old: Json) -> Json:
    upgrade, downgrade, jump = old["family"]["knots"]["items"]
    return _picked(old, "beta", "gamma", log_parameters="parameters") | {
        "generator": _square(old["generator"]),
        "time_change": old["family"]["time_change"],
        "rows_with_exits_or_cures": [],
        "knots": _record(upgrade=upgrade, downgrade=downgrade, jump=jump),
    }


def _generator(old: Json) -> Json:
    rates = {"generator": _square(old["generator"])}
    return _data(old) | _picked(old, "allowed", prior_rates="prior") | rates


def _covariate(old: Json) -> Json:
    state = _data(old) | _picked(old, "period", base="estimator", log_parameters="parameters")
    baseline = _square(old["baseline_generator"])
    # Effects then lasted for one period, which is a half-life of 0.
    later = {"half_lives": None, "period_effects": None}
    return state | later | {"levels": old["features"]["levels"], "baseline_generator": baseline}


def _risk_neutral(old: Json) -> Json:
    same = "scale", "sigma", "x0", "residuals", "starts", "disagreement", "converged"
    return _tdst(old) | _picked(old, *same, n_iterations="n_iter")


_RECORDS: dict[str, Callable[[Json], Json]] = {
    "counts": _counts,
    "cells": _cells,
    "cycle": _cycle,
    "grid": lambda old: _record(**_picked(old, "offset", "dated", months="step")),
    "spells": lambda old: _record(**old),
    "autoregression": lambda old: _record(**old),
}
_STATES: dict[str, Callable[[Json], Json]] = {
    "CohortEstimator": lambda old: _data(old) | _picked(old, "period", pairs="seen", matrix="step"),
    "GeneratorEstimator": _generator,
    "TDSTEstimator": lambda old: (
        _data(old) | _tdst(old) | _picked(old, "upgrade_rates", "downgrade_rates", "jump_rates")
    ),
    "TimeVaryingTDST": lambda old: (
        _data(old) | _picked(old, "generator", "cycle", base="estimator") | {"moves": None}
    ),
    "CovariateTDST": _covariate,
    "RiskNeutralTDST": _risk_neutral,
    "RatingEncoder": lambda old: _picked(old, "scale", columns="feature_names_in"),
}
