"""Doubts about the data: a kind and figures, which become words only when they are shown."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

from skctm._utils import warn


@dataclass(frozen=True)
class Doubt:
    """Each kind is a subclass, whose `__str__` gives the size of the doubt and its remedy."""

    rivals: tuple[str, ...] = field(default=(), kw_only=True)
    """The other samplings that might be right. A fit says what each would give."""
    is_conditional: ClassVar[bool] = False
    """Whether it is worth a warning only if those differ."""


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Show some doubts, where there is no fit to weigh them by."""
    for doubt in doubts:
        if not doubt.is_conditional:
            warn(str(doubt))
