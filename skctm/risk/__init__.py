"""From transition probabilities to money: lifetime loss, stages and portfolio loss."""

from skctm.risk._capital import irb_capital
from skctm.risk._change import explain_change
from skctm.risk._copula import sector_name as sector_name
from skctm.risk._expected_loss import ExpectedLoss, expected_credit_loss
from skctm.risk._portfolio import with_standard_names as with_standard_names
from skctm.risk._projection import Projection, project
from skctm.risk._rating_paths import PortfolioPaths, simulate_portfolio
from skctm.risk._stages import assign_stages
from skctm.risk._tail import LossDistribution, loss_distribution

__all__ = [
    "ExpectedLoss",
    "LossDistribution",
    "PortfolioPaths",
    "Projection",
    "assign_stages",
    "expected_credit_loss",
    "explain_change",
    "irb_capital",
    "loss_distribution",
    "project",
    "simulate_portfolio",
]
