"""Checks of plain arguments, and the wording that their messages share."""

from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import cast

import numpy as np

from skctm._utils._typing import FloatArray, Label, Seed

_SEED_LIMIT = 2**31 - 1  # the most that a RandomState can draw on every platform


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: float, noun: str) -> str:
    """Put a number before its noun, in the singular or the plural."""
    ending = "" if number == 1 else "s"
    return f"{number:,.10g} {noun}{ending}"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of the choices."""
    if not (isinstance(value, str | None) and value in choices):
        options = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {options}, not {value!r}.")


def check_number(name: str, value: object, *, positive: bool = True) -> float:
    """Return `value` as a float, refusing it unless it is finite and above 0.

    If `positive` is false, 0 is allowed too. `name` is the argument's name, for the message.
    """
    if isinstance(value, Real) and not isinstance(value, bool):
        number = cast(float, value)
        is_in_range = number > 0 if positive else number >= 0
        if np.isfinite(number) and is_in_range:
            return float(number)
    bound = "above 0" if positive else "of 0 or more"
    raise ValueError(f"{name} must be a finite number {bound}, not {value!r}.")


def check_level(level: object) -> float:
    """Return a confidence level as a float, refusing it unless it is strictly between 0 and 1."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return a whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def check_amounts(name: str, values: object, *, positive: bool = False) -> FloatArray:
    """Return `values` as a flat array, refusing any that is negative or not finite.

    If `positive`, 0 is refused too. A single number gives an array of length 1.
    """
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("dates, durations and complex numbers are not accepted")
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold plain numbers: {error}.") from None
    if array.ndim != 1:
        raise ValueError(f"{name} must be a flat list of numbers, but has shape {array.shape}.")
    is_in_range = array > 0 if positive else array >= 0
    is_valid = np.isfinite(array) & is_in_range
    if not is_valid.all():
        first = int(is_valid.argmin())
        bound = "above 0" if positive else "0 or more"
        raise ValueError(
            f"{name} must be finite and {bound}, but holds {array[first]} at position {first}."
        )
    return array


def check_weights(sample_weight: object, n_rows: int) -> FloatArray | None:
    """Return one weight per row, or None where none were given."""
    if sample_weight is None:
        return None
    weights = check_amounts("sample_weight", sample_weight)
    if len(weights) != n_rows:
        raise ValueError(
            f"sample_weight has {len(weights):,} values for {n_rows:,} rows. Give one per row."
        )
    return weights


def as_rng(random_state: Seed) -> np.random.Generator:
    """Accept scikit-learn's kinds of `random_state` as well as numpy's."""
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(_SEED_LIMIT))
    return np.random.default_rng(random_state)


def lasting(years: float) -> str:
    """A horizon as an adjective, such as "5-year" or "3-month"."""
    months = round(12 * years)
    if 0 < months < 12 and np.isclose(12 * years, months):
        return f"{months}-month"
    return f"{years:g}-year"


def is_auto(value: object) -> bool:
    """Whether an argument is "auto". Comparing an array or a table with that would not say."""
    return isinstance(value, str) and value == "auto"


def as_labels(labels: Label | Iterable[Label]) -> list[Label]:
    """Return one label or several as a list."""
    if isinstance(labels, Iterable) and not isinstance(labels, str | bytes):
        return list(labels)
    return [labels]
