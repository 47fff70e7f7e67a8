"""Telling from a table's or a series' labels which are ratings, exits, withdrawals or default."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from skctm._utils import Label
from skctm.scale._symbols import (
    DEFAULT_KEYS,
    WITHDRAWN_KEYS,
    key_of,
    names_a_loss,
    names_an_exit,
    rank_of,
)


class Roles(NamedTuple):
    """The positions of some labels, by what they name."""

    ratings: list[int]
    """Best first, where the labels show an order; else as they were given."""
    exits: list[int]
    withdrawn: list[int]
    defaults: list[int]
    """The agencies' symbols for default, and then lenders' words such as "loss"."""
    are_agency_ratings: bool


def roles_of(labels: Iterable[Label]) -> Roles:
    """Sort labels into ratings, exits, withdrawals and defaults, going only by their names."""
    keys = [key_of(label) for label in labels]
    defaults = [i for i, key in enumerate(keys) if key in DEFAULT_KEYS]
    losses = [i for i, key in enumerate(keys) if names_a_loss(key) and key not in DEFAULT_KEYS]
    if _d_is_a_grade(keys, has_losses=bool(losses)):
        defaults = [i for i in defaults if keys[i] != "D"]
    exits = [i for i, key in enumerate(keys) if names_an_exit(key)]
    withdrawn = [i for i, key in enumerate(keys) if key in WITHDRAWN_KEYS and i not in exits]
    not_ratings = {*defaults, *losses, *exits, *withdrawn}
    ratings = [i for i in range(len(keys)) if i not in not_ratings]

    grades = [keys[i] for i in ratings]
    are_agency_ratings = all(rank_of(grade) is not None for grade in grades)
    if are_agency_ratings:
        ratings.sort(key=lambda i: rank_of(keys[i]) or 0)
    elif all(map(is_numbered, grades)) and grades == sorted(grades):
        # Grades that were sorted as text have 10 before 2.
        ratings.sort(key=lambda i: _prefix_and_length(keys[i]))
    return Roles(ratings, exits, withdrawn, defaults + losses, are_agency_ratings)


def _d_is_a_grade(keys: list[str], *, has_losses: bool) -> bool:
    """Whether D is an ordinary grade, as in a lender's A, B, C, D, and not default.

    It is if there is also an E or a DEFAULT, or if A, B and C come with a lender's word for default
    (`has_losses`).
    """
    if "E" in keys or "DEFAULT" in keys:
        return True
    return has_losses and {"A", "B", "C"} <= set(keys)


def _prefix_and_length(key: str) -> tuple[str, int]:
    """Return a key by which a stable sort turns the text order G1, G10, G2 into G1, G2, G10."""
    return key.rstrip("0123456789"), len(key)


def is_numbered(key: str) -> bool:
    """Whether a grade is a number with an optional prefix, such as 7 or G7."""
    return bool(re.fullmatch(r"\D*\d+", key))
