"""The second stage: each rated row, linked to what its issuer did next."""

from skctm.preprocessing._histories._end_dates import (
    CLOSES as CLOSES,
    with_closing_rows as with_closing_rows,
)
from skctm.preprocessing._histories._engine_pairs import distinct_pairs as distinct_pairs
from skctm.preprocessing._histories._engine_reading import read_in_engine as read_in_engine
from skctm.preprocessing._histories._in_memory import (
    Histories as Histories,
    read_histories as read_histories,
)
from skctm.preprocessing._histories._linked import (
    ENTRIES as ENTRIES,
    EXITS as EXITS,
    GAPS as GAPS,
    PAIRS as PAIRS,
    PANEL as PANEL,
    GridPlaces as GridPlaces,
    Linked as Linked,
    Links as Links,
    is_last as is_last,
    is_pairs as is_pairs,
)
from skctm.preprocessing._histories._on_disk import read_on_disk as read_on_disk
from skctm.preprocessing._histories._pairs import (
    Pairs as Pairs,
    overlap as overlap,
    read_pairs as read_pairs,
    with_dates as with_dates,
)
from skctm.preprocessing._histories._runs import Runs as Runs
from skctm.preprocessing._histories._spool import Spool as Spool, SpooledPanel as SpooledPanel
from skctm.preprocessing._histories._ties import (
    in_sequence as in_sequence,
    standing_rows as standing_rows,
)
