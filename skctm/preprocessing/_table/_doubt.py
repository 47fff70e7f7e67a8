"""Doubts about the data, held as figures and put into words only when they are shown."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

from skctm._utils import warn


@dataclass(frozen=True)
class Doubt:
    """A reason to doubt how the data was read, which may be shown as a warning.

    Each kind is a subclass, whose `__str__` gives the size of the doubt and its remedy.
    """

    rivals: tuple[str, ...] = field(default=(), kw_only=True)
    """The other samplings that might be right. A fit says what each would give."""
    is_conditional: ClassVar[bool] = False
    """Whether it is worth a warning only if the `rivals` give different results."""


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Warn of each doubt but the conditional ones, which only a fit could judge."""
    for doubt in doubts:
        if not doubt.is_conditional:
            warn(str(doubt))
