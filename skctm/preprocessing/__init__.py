"""From a panel to pairs and counts. This is the only package that knows the panel rules."""

from skctm.preprocessing._adjust import adjust_withdrawn, coarsen
from skctm.preprocessing._blocks import (
    Cells as Cells,
    Spells as Spells,
    distinct_rows as distinct_rows,
    require_pairs as require_pairs,
)
from skctm.preprocessing._calendar import Times as Times
from skctm.preprocessing._carrying import carry_scale as carry_scale
from skctm.preprocessing._columns import (
    agency_column as agency_column,
    as_frame as as_frame,
    as_ratings as as_ratings,
    as_time as as_time,
    date_ticks as date_ticks,
    history_codes as history_codes,
    place as place,
    rating_codes as rating_codes,
)
from skctm.preprocessing._counting import count as count, count_transitions
from skctm.preprocessing._counts import TransitionCounts, observations_of as observations_of
from skctm.preprocessing._covariates import (
    Features as Features,
    select_covariates as select_covariates,
)
from skctm.preprocessing._cures import (
    warn_of_cures_between_reviews as warn_of_cures_between_reviews,
    warn_of_unseen_defaults as warn_of_unseen_defaults,
)
from skctm.preprocessing._doubt import warn_of as warn_of
from skctm.preprocessing._encoder import RatingEncoder
from skctm.preprocessing._end_dates import with_closing_rows as with_closing_rows
from skctm.preprocessing._frames import (
    column_names as column_names,
    in_memory as in_memory,
    without_step_names as without_step_names,
)
from skctm.preprocessing._grid import Grid as Grid
from skctm.preprocessing._histories import Histories as Histories
from skctm.preprocessing._leavers import warn_of_leavers as warn_of_leavers
from skctm.preprocessing._linked import PAIRS as PAIRS, is_last as is_last, is_pairs as is_pairs
from skctm.preprocessing._observations import Draw as Draw, Observations as Observations
from skctm.preprocessing._observed import Observed as Observed
from skctm.preprocessing._observing import observe_panel as observe_panel
from skctm.preprocessing._one_period import (
    is_about as is_about,
    one_period as one_period,
    shares_or_stay as shares_or_stay,
    warn_if_empty as warn_if_empty,
)
from skctm.preprocessing._pair_rows import as_pairs as as_pairs, known_rows as known_rows
from skctm.preprocessing._pairs import with_dates as with_dates
from skctm.preprocessing._persistence import half_life_of as half_life_of
from skctm.preprocessing._pools import form_pools as form_pools
from skctm.preprocessing._published import (
    KIND_KEY as KIND_KEY,
    SIZES_KEY as SIZES_KEY,
    are_counts as are_counts,
    looks_transposed as looks_transposed,
    matrix_counts as matrix_counts,
    shares as shares,
)
from skctm.preprocessing._reading import Reading as Reading
from skctm.preprocessing._recounting import (
    Recount as Recount,
    pairs_by_period as pairs_by_period,
    recounter as recounter,
)
from skctm.preprocessing._report import describe_data as describe_data
from skctm.preprocessing._reviews import ON_TIME as ON_TIME
from skctm.preprocessing._scheme import ObservationScheme
from skctm.preprocessing._table_scale import own_scale as own_scale
from skctm.preprocessing._tally import expand as expand
from skctm.preprocessing._ties import in_sequence as in_sequence, standing_rows as standing_rows
from skctm.preprocessing._transitions import (
    make_transitions,
    ratings_at,
    weighted_transitions as weighted_transitions,
)

__all__ = [
    "ObservationScheme",
    "RatingEncoder",
    "TransitionCounts",
    "adjust_withdrawn",
    "coarsen",
    "count_transitions",
    "make_transitions",
    "ratings_at",
]
