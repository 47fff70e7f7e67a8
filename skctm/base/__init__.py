"""The model contract: what every model offers, and all that a tool may ask of one."""

from skctm.base._balance import OUTCOMES as OUTCOMES, Balance as Balance, Gap as Gap
from skctm.base._blockwise import block_by_block as block_by_block
from skctm.base._chain import (
    MOST_INNER_STATES as MOST_INNER_STATES,
    SAME_TIME as SAME_TIME,
    Batch,
    Chain,
    Curves as Curves,
    MatrixStep,
    NoPathsError as NoPathsError,
    PathsOfRows as PathsOfRows,
    Periods as Periods,
    Queries as Queries,
    RateStep,
    Routes as Routes,
    Sightings as Sightings,
    SparseStep as SparseStep,
    Step as Step,
    simulate as simulate,
    whole_and_part as whole_and_part,
)
from skctm.base._curves import (
    in_each_state as in_each_state,
    label_curve as label_curve,
    one_row as one_row,
    parameter_values as parameter_values,
)
from skctm.base._declaration import (
    Declaration,
    Question,
    declared as declared,
    every_state as every_state,
    own_chain as own_chain,
    through_the_cycle as through_the_cycle,
)
from skctm.base._model import BaseTransitionModel
from skctm.base._optional_parts import (
    has_bounds as has_bounds,
    is_sized as is_sized,
    sized_observations as sized_observations,
)
from skctm.base._overrides import (
    alters as alters,
    fitted_reading as fitted_reading,
    lacking as lacking,
    reading_of as reading_of,
    writes as writes,
)
from skctm.base._paths import ChainModel as ChainModel
from skctm.base._refitting import (
    as_part as as_part,
    is_part as is_part,
    parts_take_counts as parts_take_counts,
    refit as refit,
    set_reading as set_reading,
    settled_copy as settled_copy,
    takes_counts as takes_counts,
)
from skctm.base._released import (
    MODELS_WITH_SCENARIOS as MODELS_WITH_SCENARIOS,
    by_default_curve as by_default_curve,
    by_rows as by_rows,
    in_order as in_order,
    reads_any_column as reads_any_column,
    require_exponential as require_exponential,
    require_own_matrices as require_own_matrices,
    whole_paths as whole_paths,
)
from skctm.base._reversion import Reversion as Reversion
from skctm.base._scoring import (
    PROBABILITY_FLOOR as PROBABILITY_FLOOR,
    Scored as Scored,
    score_pairs as score_pairs,
)
from skctm.base._summary import Summary
from skctm.base._wrapped import (
    innermost as innermost,
    rating_column as rating_column,
    unwrap as unwrap,
)

__all__ = [
    "BaseTransitionModel",
    "Batch",
    "Chain",
    "Declaration",
    "MatrixStep",
    "Question",
    "RateStep",
    "Summary",
]
