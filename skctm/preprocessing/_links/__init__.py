"""The fourth stage of preprocessing: turn links into pairs, spells and intervals.

A *link* joins a rated row (its origin) to the issuer's next row (its target), and is *open* if no
row follows. A *pair* is an issuer's state at the start and at the end of an interval. A *tick* is a
position on a table's time axis, and a *grid* is a series of period ends, its *points*.
"""

from skctm.preprocessing._links._blocks import (
    Cells as Cells,
    Spells as Spells,
    joined as joined,
    require_pairs as require_pairs,
)
from skctm.preprocessing._links._clocks import Clock as Clock, clocks_of as clocks_of
from skctm.preprocessing._links._given_pairs import observe_pairs as observe_pairs
from skctm.preprocessing._links._periods import (
    grid_for_pairs as grid_for_pairs,
    link_lengths as link_lengths,
    period_of_pairs as period_of_pairs,
    whole_periods as whole_periods,
)
from skctm.preprocessing._links._persistence import (
    YEAR_AGO as YEAR_AGO,
    Successions as Successions,
    half_life_of as half_life_of,
    persistence_of as persistence_of,
    ratings_a_year_ago as ratings_a_year_ago,
)
from skctm.preprocessing._links._pools import form_pools as form_pools
from skctm.preprocessing._links._reviews import (
    DEFAULTS_IN_NO_PAIR as DEFAULTS_IN_NO_PAIR,
    ON_TIME as ON_TIME,
    UNMATCHED_DEFAULTS as UNMATCHED_DEFAULTS,
    follow_up as follow_up,
    successive_pairs as successive_pairs,
    warn_of_erratic_reviews as warn_of_erratic_reviews,
)
from skctm.preprocessing._links._spells import count_spells as count_spells
from skctm.preprocessing._links._transitions import (
    make_transitions as make_transitions,
    ratings_at as ratings_at,
    weighted_transitions as weighted_transitions,
)
