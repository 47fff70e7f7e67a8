"""The migration from format 1 to format 2, on the JSON itself.

Format 1 stored each attribute under its name without the underscores at its ends. Format 2 stores
what the estimator's `get_state` gives. Below, `old` is a JSON object with format 1's keys, and each
`_..._state` function returns an estimator's state under format 2's keys.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]


def from_format_1(value: object) -> Any:
    """Convert a JSON value, and everything nested in it, from format 1 to format 2."""
    if isinstance(value, list):
        return [from_format_1(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind in _STATES:
        return _estimator(kind, value)
    parts = _converted(value)
    if kind in _RECORDS:
        return _RECORDS[kind](parts)
    return parts


def _estimator(name: str, old: Json) -> Json:
    """Convert an estimator of the class `name`. One that was not fitted gets the state None."""
    parameters = _converted(old["parameters"])
    attributes = _converted(old["fitted"])
    state = None
    if attributes:
        state = _record(**_STATES[name](attributes))
    return {
        "type": "estimator",
        "name": name,
        "custom": False,
        "parameters": _record(**parameters),
        "state": state,
    }


def _converted(parts: Json) -> Json:
    """Convert each value of a JSON object, keeping its keys."""
    return {name: from_format_1(part) for name, part in parts.items()}


def _record(**parts: object) -> Json:
    """Return the entries as a "record", which is how a file stores a dict with text keys."""
    return parts | {"type": "record"}


def _picked(old: Json, *same: str, **renamed: str) -> Json:
    """Copy some entries of `old` into a new dict.

    The keys in `same` keep their names. Each keyword `new_name="old_name"` renames a key.
    """
    entries = {name: old[name] for name in same}
    for new_name, old_name in renamed.items():
        entries[new_name] = old[old_name]
    return entries


def _square(table: Json) -> Json:
    """Convert a stored square table, kept column by column, to a stored array without labels."""
    columns = [column["values"] for column in table["values"]]
    rows = zip(*columns, strict=True)
    values = [value for row in rows for value in row]
    size = len(columns)
    return {"type": "array", "dtype": "float64", "shape": [size, size], "values": values}


def _counts(old: Json) -> Json:
    """Convert transition counts. The entries that format 1 lacks get neutral values."""
    blocks = {"pairs": old["cells"]}
    if old["spells"]:
        blocks["time at risk"] = old["spells"]
    return {
        **_picked(old, "type", "scale", "sampling", "covariates", "source", "report"),
        "periods": old["grid"],
        "counts_issuers": old["sized"],
        "span_in_months": old["span"],
        "notes": _record(),
        "persistence": _record(),
        "mean_weight": 1.0,
        "blocks": _record(**blocks),
    }


def _cells(old: Json) -> Json:
    renamed = {"from": "origin", "to": "target", "years": "length"}
    return _record(**_picked(old, "period", "group", "weight", **renamed))


def _cycle(old: Json) -> Json:
    return _record(
        **_picked(old, "dynamics", "macro", "macro_dynamics", "macro_lag"),
        periods=old["grid"],
        first_period=old["first"],
        log_factors=old["logs"],
        macro_units=None,
        uncertainty=None,
    )


def _grid(old: Json) -> Json:
    return _record(**_picked(old, "offset", "dated", months="step"))


def _shared_state(old: Json) -> Json:
    """Return the state common to estimators of counts: scale, counts and any search's results."""
    state = {"scale": old["scale"], "counts": old.get("counts")}
    if "log_likelihood" in old:
        search = _picked(old, "log_likelihood", "n_parameters", "converged", n_iterations="n_iter")
        state["search"] = _record(**search)
    return state


def _tdst_parameters(old: Json) -> Json:
    """Return the entries of a fitted TDST that the plain and the risk-neutral model share."""
    upgrade, downgrade, jump = old["family"]["knots"]["items"]
    return {
        **_picked(old, "beta", "gamma", log_parameters="parameters"),
        "generator": _square(old["generator"]),
        "time_change": old["family"]["time_change"],
        "rows_with_exits_or_cures": [],
        "knots": _record(upgrade=upgrade, downgrade=downgrade, jump=jump),
    }


def _cohort_state(old: Json) -> Json:
    return _shared_state(old) | _picked(old, "period", pairs="seen", matrix="step")


def _generator_state(old: Json) -> Json:
    generator = _square(old["generator"])
    return {
        **_shared_state(old),
        **_picked(old, "allowed", prior_rates="prior"),
        "generator": generator,
    }


def _tdst_state(old: Json) -> Json:
    return {
        **_shared_state(old),
        **_tdst_parameters(old),
        **_picked(old, "upgrade_rates", "downgrade_rates", "jump_rates"),
    }


def _time_varying_state(old: Json) -> Json:
    return {
        **_shared_state(old),
        **_picked(old, "generator", "cycle", base="estimator"),
        "moves": None,
    }


def _covariate_state(old: Json) -> Json:
    return {
        **_shared_state(old),
        **_picked(old, "period", base="estimator", log_parameters="parameters"),
        # In format 1 an effect lasts for one period, which is a half-life of 0.
        "half_lives": None,
        "period_effects": None,
        "levels": old["features"]["levels"],
        "baseline_generator": _square(old["baseline_generator"]),
    }


def _risk_neutral_state(old: Json) -> Json:
    return {
        **_tdst_parameters(old),
        **_picked(old, "scale", "sigma", "x0", "residuals", "starts", "disagreement", "converged"),
        "n_iterations": old["n_iter"],
    }


def _encoder_state(old: Json) -> Json:
    return _picked(old, "scale", columns="feature_names_in")


# The converters for objects other than estimators, by their "type" in format 1.
_RECORDS: dict[str, Callable[[Json], Json]] = {
    "counts": _counts,
    "cells": _cells,
    "cycle": _cycle,
    "grid": _grid,
    "spells": lambda old: _record(**old),
    "autoregression": lambda old: _record(**old),
}
# The converters from an estimator's fitted attributes to its state, by the name of its class.
_STATES: dict[str, Callable[[Json], Json]] = {
    "CohortEstimator": _cohort_state,
    "GeneratorEstimator": _generator_state,
    "TDSTEstimator": _tdst_state,
    "TimeVaryingTDST": _time_varying_state,
    "CovariateTDST": _covariate_state,
    "RiskNeutralTDST": _risk_neutral_state,
    "RatingEncoder": _encoder_state,
}
