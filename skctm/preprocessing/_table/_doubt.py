"""Doubts about the data: a kind and figures, which become words only when they are shown."""

from collections.abc import Iterable
from dataclasses import dataclass

from skctm._utils import warn


@dataclass(frozen=True)
class Doubt:
    """Each kind is a subclass, whose `__str__` gives the size of the doubt and its remedy."""


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Show some doubts."""
    for doubt in doubts:
        warn(str(doubt))
