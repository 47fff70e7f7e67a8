"""The chain: the one way in which probabilities are carried forward, for every model and tool."""

from skctm.base._chain._blending import reverting as reverting
from skctm.base._chain._chain import (
    MOST_INNER_STATES as MOST_INNER_STATES,
    Batch as Batch,
    Chain as Chain,
    Curves as Curves,
    NoPathsError as NoPathsError,
)
from skctm.base._chain._matrices import (
    MatrixStep as MatrixStep,
    part_way as part_way,
    whole_and_part as whole_and_part,
)
from skctm.base._chain._periods import PathsOfRows as PathsOfRows, Periods as Periods
from skctm.base._chain._rates import RateStep as RateStep
from skctm.base._chain._simulation import simulate as simulate, starting_states as starting_states
from skctm.base._chain._sparse import Routes as Routes, SparseStep as SparseStep
from skctm.base._chain._steps import (
    SAME_TIME as SAME_TIME,
    Queries as Queries,
    Sightings as Sightings,
    Step as Step,
)
