"""The model contract: what every model offers, and all that a tool may ask of one."""

from skctm.base._balance import OUTCOMES as OUTCOMES, Balance as Balance, Gap as Gap
from skctm.base._chain import (
    SAME_TIME as SAME_TIME,
    Batch as Batch,
    Chain as Chain,
    Curves as Curves,
    MatrixStep as MatrixStep,
    Queries as Queries,
    RateStep as RateStep,
    Sightings as Sightings,
    Step as Step,
    simulate as simulate,
    whole_and_part as whole_and_part,
)
from skctm.base._curves import (
    AVERAGE as AVERAGE,
    MatrixModel as MatrixModel,
    absorbing_matrix as absorbing_matrix,
    label_curve as label_curve,
    lacking as lacking,
)
from skctm.base._model import BaseTransitionModel
from skctm.base._optional_parts import (
    has_bounds as has_bounds,
    is_sized as is_sized,
    sized_observations as sized_observations,
)
from skctm.base._overrides import (
    generator_of as generator_of,
    is_foreign as is_foreign,
    options_of as options_of,
    overrides as overrides,
    require_exponential as require_exponential,
    writes as writes,
)
from skctm.base._paths import (
    PartialPeriodError as PartialPeriodError,
    Paths as Paths,
    Simulator as Simulator,
    SteppedPaths as SteppedPaths,
    whole_steps as whole_steps,
)
from skctm.base._refitting import (
    as_part as as_part,
    fitted_options as fitted_options,
    is_part as is_part,
    parts_take_counts as parts_take_counts,
    refit as refit,
    takes_counts as takes_counts,
)
from skctm.base._scoring import (
    PROBABILITY_FLOOR as PROBABILITY_FLOOR,
    Scored as Scored,
    in_order as in_order,
    score_pairs as score_pairs,
)
from skctm.base._simulation import (
    simulate_events as simulate_events,
    simulate_steps as simulate_steps,
)
from skctm.base._summary import Summary
from skctm.base._wrapped import innermost as innermost, unwrap as unwrap

__all__ = ["BaseTransitionModel", "Summary"]
