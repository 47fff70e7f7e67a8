"""The last stage of preprocessing: count the observations, and describe and check the counts.

Counts are held in named *blocks*, listed in `Observations.blocks`. Most blocks are `Cells`, in
which each *cell* is a distinct interval (origin, target, length, period, group) with a weight.
"""

from skctm.preprocessing._counts._counting import (
    count as count,
    count_transitions as count_transitions,
)
from skctm.preprocessing._counts._cures import (
    warn_of_cures_between_reviews as warn_of_cures_between_reviews,
    warn_of_unseen_defaults as warn_of_unseen_defaults,
)
from skctm.preprocessing._counts._leavers import warn_of_leavers as warn_of_leavers
from skctm.preprocessing._counts._observations import Draw as Draw, Observations as Observations
from skctm.preprocessing._counts._one_period import (
    is_about as is_about,
    one_period as one_period,
    shares_or_stay as shares_or_stay,
    warn_if_empty as warn_if_empty,
)
from skctm.preprocessing._counts._pair_rows import as_pairs as as_pairs, known_rows as known_rows
from skctm.preprocessing._counts._public import (
    PanelLike as PanelLike,
    TransitionCounts as TransitionCounts,
    observations_of as observations_of,
)
from skctm.preprocessing._counts._recounting import (
    Recount as Recount,
    pairs_by_period as pairs_by_period,
    recounter as recounter,
)
from skctm.preprocessing._counts._report import describe_data as describe_data
