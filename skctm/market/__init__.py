"""Spreads and bond prices from a generator, and generators from quotes (Martin 2021, section 4)."""

from skctm.market._cash_flows import present_value
from skctm.market._pricing import bond_price, spread_curve, spread_volatility
from skctm.market._risk_neutral import RiskNeutralTDST
from skctm.market._spectrum import jacobian_spectrum

__all__ = [
    "RiskNeutralTDST",
    "bond_price",
    "jacobian_spectrum",
    "present_value",
    "spread_curve",
    "spread_volatility",
]
