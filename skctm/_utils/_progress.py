"""The progress bar of long jobs."""

from collections.abc import Iterable
from typing import TypeVar, cast

from tqdm import tqdm

_Item = TypeVar("_Item")
_QUIET_SECONDS = 1.0  # a job that ends sooner shows no bar


def with_bar(items: Iterable[_Item], title: str, total: int) -> Iterable[_Item]:
    """Iterate over `total` items. A long run shows a bar, headed `title`, on a terminal."""
    if total <= 1:
        return items
    bar = tqdm(items, title, total, leave=False, disable=None, delay=_QUIET_SECONDS)
    return cast(Iterable[_Item], bar)
