"""What every model offers, and all that a tool may ask of one."""

from skctm.base._curves import (
    check_curve as check_curve,
    curve_of as curve_of,
    label_curve as label_curve,
)
from skctm.base._model import BaseTransitionModel as BaseTransitionModel, QuoteModel as QuoteModel
from skctm.base._scoring import PROBABILITY_FLOOR as PROBABILITY_FLOOR, Scored as Scored
from skctm.base._simulation import (
    Rows as Rows,
    draw as draw,
    simulate_events as simulate_events,
    simulated_panel as simulated_panel,
)
from skctm.base._summary import Summary as Summary
from skctm.base._wrapped import innermost as innermost, unwrap as unwrap

__all__: list[str] = []
