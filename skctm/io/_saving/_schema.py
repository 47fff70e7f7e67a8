"""The current file format: how estimators and counts are stored.

An estimator is stored as its class's name, its parameters, and the state that its `get_state`
gives. The keys of those states, and the keys in this module, make up the format. Changing a key
needs a new `FORMAT_VERSION`, and a migration from the present one.
"""

from typing import Any

from skctm._utils import Model
from skctm.market import RiskNeutralTDST
from skctm.models import (
    CalibratedEstimator,
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    RegimeTDST,
    TDSTEstimator,
    TimeVaryingTDST,
    TransitionRegression,
)
from skctm.preprocessing import (
    Cells,
    Grid,
    Observations,
    RatingEncoder,
    Spells,
    TransitionCounts,
    observations_of,
)

FORMAT_VERSION = 3
ESTIMATORS: dict[str, type[Model]] = {
    "CalibratedEstimator": CalibratedEstimator,
    "CohortEstimator": CohortEstimator,
    "CovariateTDST": CovariateTDST,
    "GeneratorEstimator": GeneratorEstimator,
    "OneFactorEstimator": OneFactorEstimator,
    "RatingEncoder": RatingEncoder,
    "RegimeTDST": RegimeTDST,
    "RiskNeutralTDST": RiskNeutralTDST,
    "TDSTEstimator": TDSTEstimator,
    "TimeVaryingTDST": TimeVaryingTDST,
    "TransitionRegression": TransitionRegression,
}
# Counts are held in blocks, each a named tuple of arrays. These are the keys under which a file
# stores the fields of each kind of block, in the order of the fields.
_COLUMNS: dict[type, tuple[str, ...]] = {
    Cells: ("from", "to", "years", "period", "group", "weight"),
    Spells: ("period", "moves", "years"),
}


def counts_to_state(counts: TransitionCounts) -> dict[str, Any]:
    """Return the entries that a file stores for `counts`, before they are encoded as JSON."""
    data = observations_of(counts)
    blocks = {name: _block_to_state(block) for name, block in data.blocks.items()}
    return {
        "scale": data.scale,
        "scheme": data.scheme,
        "blocks": blocks,
        "periods": data.grid and data.grid.to_state(),
        "covariates": data.covariates,
        "source": data.source,
        "is_matrix": data.is_matrix,
        "counts_issuers": data.sized,
        "span_in_months": data.span,
        "report": data.report,
        "notes": data.notes,
        "persistence": data.persistence,
        "mean_weight": data.mean_weight,
    }


def counts_from_state(**state: Any) -> TransitionCounts:
    """The inverse of `counts_to_state`."""
    blocks = {name: _block_from_state(columns) for name, columns in state["blocks"].items()}
    data = Observations(
        state["scale"],
        state["scheme"],
        blocks,
        grid=state["periods"] and Grid.from_state(state["periods"]),
        covariates=state["covariates"],
        source=state["source"],
        is_matrix=state["is_matrix"],
        sized=state["counts_issuers"],
        span=state["span_in_months"],
        report=state["report"],
        notes=state["notes"],
        persistence=state["persistence"],
        mean_weight=state["mean_weight"],
    )
    return TransitionCounts(data)


def _block_to_state(block: Cells | Spells) -> dict[str, Any]:
    names = _COLUMNS[type(block)]
    return dict(zip(names, block, strict=True))


def _block_from_state(columns: dict[str, Any]) -> Cells | Spells:
    """Rebuild a block from its stored arrays. Only `Spells` have an array called "moves"."""
    kind = Spells if "moves" in columns else Cells
    fields = [columns[name] for name in _COLUMNS[kind]]
    return kind(*fields)
