"""The monthly loan tapes that Fannie Mae and Freddie Mac publish."""

from skctm.io._reading._panels._tapes._arrears import Tape as Tape
from skctm.io._reading._panels._tapes._publishers import (
    as_periods as as_periods,
    field_names as field_names,
    with_tape_types as with_tape_types,
)

__all__: list[str] = []
