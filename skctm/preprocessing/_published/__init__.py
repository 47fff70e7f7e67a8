"""Reading and adjusting published transition tables, and turning them into counts for a fit."""

from skctm.preprocessing._published._adjust import (
    adjust_withdrawn as adjust_withdrawn,
    coarsen as coarsen,
)
from skctm.preprocessing._published._by_period import (
    TablesByPeriod as TablesByPeriod,
    pairs_of_tables as pairs_of_tables,
)
from skctm.preprocessing._published._matrices import (
    KIND_KEY as KIND_KEY,
    SIZES_KEY as SIZES_KEY,
    matrix_counts as matrix_counts,
)
from skctm.preprocessing._published._table_scale import own_scale as own_scale
from skctm.preprocessing._published._units import (
    are_counts as are_counts,
    looks_transposed as looks_transposed,
)
