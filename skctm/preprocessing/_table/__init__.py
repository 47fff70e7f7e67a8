"""The first stage: a table's columns, as codes on a scale and a time axis."""

from skctm.preprocessing._table._calendar import (
    DAYS_PER_YEAR as DAYS_PER_YEAR,
    GAP_SLIP as GAP_SLIP,
    MONTH as MONTH,
    SLIP as SLIP,
    YEAR as YEAR,
    Times as Times,
)
from skctm.preprocessing._table._carrying import (
    as_polars as as_polars,
    carried_scale as carried_scale,
    carry_scale as carry_scale,
    rating_columns as rating_columns,
)
from skctm.preprocessing._table._columns import (
    agency_column as agency_column,
    as_frame as as_frame,
    cite_rows as cite_rows,
    history_codes as history_codes,
    require_columns as require_columns,
)
from skctm.preprocessing._table._covariates import (
    Features as Features,
    as_values as as_values,
    no_number as no_number,
    places_of_missing as places_of_missing,
    select_covariates as select_covariates,
)
from skctm.preprocessing._table._dates import (
    as_time as as_time,
    as_times as as_times,
    date_ticks as date_ticks,
    units_per_day as units_per_day,
)
from skctm.preprocessing._table._doubt import Doubt as Doubt, warn_of as warn_of
from skctm.preprocessing._table._frames import (
    RESERVED as RESERVED,
    EngineTable as EngineTable,
    column_names as column_names,
    in_engine as in_engine,
    in_memory as in_memory,
    with_dots as with_dots,
    without_step_names as without_step_names,
)
from skctm.preprocessing._table._grid import Grid as Grid
from skctm.preprocessing._table._queries import (
    ROWS as ROWS,
    as_plain as as_plain,
    as_symbol as as_symbol,
    collected as collected,
    day_number as day_number,
    grouped as grouped,
    history_keys as history_keys,
    length_of as length_of,
    month_number as month_number,
    number_times as number_times,
    refuse_if_unsteady as refuse_if_unsteady,
    symbol_places as symbol_places,
    warn_of_zone as warn_of_zone,
    with_next as with_next,
    yyyymmdd_or_years as yyyymmdd_or_years,
)
from skctm.preprocessing._table._ratings import (
    as_ratings as as_ratings,
    has_notches as has_notches,
    rating_codes as rating_codes,
    report_few_notches as report_few_notches,
    report_guesses as report_guesses,
    unknown_symbols as unknown_symbols,
)
from skctm.preprocessing._table._tally import (
    BLOCK as BLOCK,
    expand as expand,
    shares as shares,
    tally as tally,
)
