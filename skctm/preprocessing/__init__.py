"""From a panel to pairs and counts. This is the only package that knows the panel rules."""

from skctm.preprocessing._counts import (
    Draw as Draw,
    Observations as Observations,
    Recount as Recount,
    TransitionCounts,
    as_pairs as as_pairs,
    count as count,
    count_transitions,
    describe_data as describe_data,
    is_about as is_about,
    known_rows as known_rows,
    observations_of as observations_of,
    one_period as one_period,
    pairs_by_period as pairs_by_period,
    recounter as recounter,
    shares_or_stay as shares_or_stay,
    warn_if_empty as warn_if_empty,
    warn_of_cures_between_reviews as warn_of_cures_between_reviews,
    warn_of_leavers as warn_of_leavers,
    warn_of_unseen_defaults as warn_of_unseen_defaults,
)
from skctm.preprocessing._encoder import RatingEncoder
from skctm.preprocessing._histories import (
    PAIRS as PAIRS,
    Histories as Histories,
    in_sequence as in_sequence,
    is_last as is_last,
    is_pairs as is_pairs,
    standing_rows as standing_rows,
    with_closing_rows as with_closing_rows,
    with_dates as with_dates,
)
from skctm.preprocessing._links import (
    ON_TIME as ON_TIME,
    Cells as Cells,
    Spells as Spells,
    form_pools as form_pools,
    half_life_of as half_life_of,
    make_transitions,
    ratings_at,
    require_pairs as require_pairs,
    weighted_transitions as weighted_transitions,
)
from skctm.preprocessing._published import (
    KIND_KEY as KIND_KEY,
    SIZES_KEY as SIZES_KEY,
    adjust_withdrawn,
    are_counts as are_counts,
    coarsen,
    looks_transposed as looks_transposed,
    matrix_counts as matrix_counts,
    own_scale as own_scale,
)
from skctm.preprocessing._scheme import (
    ObservationScheme,
    Observed as Observed,
    Reading as Reading,
    observe_panel as observe_panel,
)
from skctm.preprocessing._table import (
    Features as Features,
    Grid as Grid,
    Times as Times,
    agency_column as agency_column,
    as_frame as as_frame,
    as_ratings as as_ratings,
    as_time as as_time,
    carry_scale as carry_scale,
    column_names as column_names,
    date_ticks as date_ticks,
    expand as expand,
    history_codes as history_codes,
    in_memory as in_memory,
    place as place,
    rating_codes as rating_codes,
    select_covariates as select_covariates,
    shares as shares,
    warn_of as warn_of,
    without_step_names as without_step_names,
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
