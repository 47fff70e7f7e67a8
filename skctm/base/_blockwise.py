"""Asking about more rows than have room in memory for all their answers at once."""

from collections.abc import Callable, Iterator

from skctm._utils import blocks, collect_warnings, with_bar
from skctm.base._chain import Curves
from skctm.base._declaration import Question


def block_by_block(
    ask: Callable[[Question], Curves], question: Question, size: int, *, quietly: bool = False
) -> Iterator[tuple[slice, Curves]]:
    """Yield the rows of each block of a question, and their curves from `ask`.

    Unless `quietly`, a long run shows a progress bar.
    """
    parts = list(blocks(len(question.codes), size))
    # Curves cost little until they are read. Those of all rows give each warning once, with the
    # figures for all rows.
    of_all_rows = ask(question)
    if len(parts) == 1:
        yield parts[0], of_all_rows
        return
    del of_all_rows
    for rows in parts if quietly else with_bar(parts, "issuers", len(parts)):
        with collect_warnings():
            curves = ask(question.take(rows))
        yield rows, curves
