"""Small helpers that know nothing of ratings."""

from skctm._utils._binomial import binomial_bounds as binomial_bounds
from skctm._utils._blocks import (
    CACHE_CELLS as CACHE_CELLS,
    blocks as blocks,
    of_rows as of_rows,
    weighted_sums as weighted_sums,
)
from skctm._utils._constants import MOST_STATES_LISTED as MOST_STATES_LISTED, TINY as TINY
from skctm._utils._distinct import (
    are_distinct as are_distinct,
    distinct_rows as distinct_rows,
    distinct_texts as distinct_texts,
    in_one_piece as in_one_piece,
    like_rows as like_rows,
)
from skctm._utils._errors import (
    NotApplicableError as NotApplicableError,
    RatesError as RatesError,
    RowError as RowError,
    UnknownRatingError as UnknownRatingError,
)
from skctm._utils._html import as_html as as_html
from skctm._utils._interpolation import interpolated as interpolated
from skctm._utils._optional import require as require
from skctm._utils._parallel import Attempt as Attempt, attempt_all as attempt_all
from skctm._utils._progress import with_bar as with_bar
from skctm._utils._quadrature import doubling_edges as doubling_edges, gauss_rule as gauss_rule
from skctm._utils._tags import TakesTables as TakesTables
from skctm._utils._threads import (
    in_background as in_background,
    one_thread as one_thread,
    read_ahead as read_ahead,
    side_by_side as side_by_side,
    thread_count as thread_count,
)
from skctm._utils._typing import (
    ArrowArray as ArrowArray,
    BoolArray as BoolArray,
    ByLabel as ByLabel,
    Columns as Columns,
    ComplexArray as ComplexArray,
    DateLike as DateLike,
    FileLike as FileLike,
    FloatArray as FloatArray,
    IntArray as IntArray,
    Label as Label,
    Matrix as Matrix,
    MatrixLike as MatrixLike,
    Model as Model,
    Numbers as Numbers,
    ScenarioLike as ScenarioLike,
    Seed as Seed,
    TableLike as TableLike,
)
from skctm._utils._validation import (
    as_labels as as_labels,
    as_rng as as_rng,
    check_amounts as check_amounts,
    check_choice as check_choice,
    check_count as check_count,
    check_level as check_level,
    check_number as check_number,
    check_weights as check_weights,
    counted as counted,
    is_auto as is_auto,
    lasting as lasting,
    listing as listing,
)
from skctm._utils._warnings import collect_warnings as collect_warnings, warn as warn

__all__: list[str] = []
