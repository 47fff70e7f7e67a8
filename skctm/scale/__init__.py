"""Rating scales: which states there are, in what order, and the symbols that stand for them."""

from skctm.scale._labels import (
    by_rating as by_rating,
    labelled as labelled,
    name_moves as name_moves,
    name_states as name_states,
    ratings_where as ratings_where,
)
from skctm.scale._resolving import (
    ScaleLike as ScaleLike,
    resolve_scale as resolve_scale,
    scale_from_labels as scale_from_labels,
)
from skctm.scale._roles import is_numbered as is_numbered, roles_of as roles_of
from skctm.scale._scale import (
    RatingScale,
    scale_arguments as scale_arguments,
    scale_from_arguments as scale_from_arguments,
    states_of as states_of,
    without_cures as without_cures,
)
from skctm.scale._states import MISSING as MISSING, UNKNOWN as UNKNOWN, States as States
from skctm.scale._symbols import (
    DEFAULT_KEYS as DEFAULT_KEYS,
    LETTER as LETTER,
    MISSING_KEYS as MISSING_KEYS,
    STANDARD as STANDARD,
    SUPERVISED as SUPERVISED,
    WITHDRAWN_KEYS as WITHDRAWN_KEYS,
    are_telling as are_telling,
    is_agency_symbol as is_agency_symbol,
    is_moodys as is_moodys,
    is_short_term as is_short_term,
    key_of as key_of,
    names_a_loss as names_a_loss,
    names_an_exit as names_an_exit,
    rank_of as rank_of,
    spelled_out as spelled_out,
)

__all__ = ["RatingScale"]
