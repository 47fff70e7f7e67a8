"""Format 2: how estimators and counts are stored.

An estimator is stored as its class's name, its parameters, and the state that its `get_state`
gives. The keys of those states, and those below, are the format. Changing one needs a new version,
and a migration from this one.
"""

from typing import Any

from skctm.market import RiskNeutralTDST
from skctm.models import (
    CohortEstimator,
    CovariateTDST,
    GeneratorEstimator,
    OneFactorEstimator,
    TDSTEstimator,
    TimeVaryingTDST,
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
ESTIMATORS: dict[str, Any] = {
    "CohortEstimator": CohortEstimator,
    "CovariateTDST": CovariateTDST,
    "GeneratorEstimator": GeneratorEstimator,
    "OneFactorEstimator": OneFactorEstimator,
    "RatingEncoder": RatingEncoder,
    "RiskNeutralTDST": RiskNeutralTDST,
    "TDSTEstimator": TDSTEstimator,
    "TimeVaryingTDST": TimeVaryingTDST,
}
_COLUMNS: dict[Any, tuple[str, ...]] = {
    Cells: ("from", "to", "years", "period", "group", "weight"),
    Spells: ("period", "moves", "years"),
}


def counts_to_state(counts: TransitionCounts) -> dict[str, Any]:
    """What a file holds of counts."""
    data = observations_of(counts)
    return {
        "scale": data.scale,
        "scheme": data.scheme,
        "blocks": {
            name: dict(zip(_COLUMNS[type(block)], block, strict=True))
            for name, block in data.blocks.items()
        },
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
    blocks = {}
    for name, columns in state["blocks"].items():
        kind = Spells if "moves" in columns else Cells
        blocks[name] = kind(*(columns[column] for column in _COLUMNS[kind]))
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
