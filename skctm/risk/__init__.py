"""From transition probabilities to money: lifetime loss, stages and portfolio loss."""

from skctm.risk._distribution import LossDistribution, loss_distribution
from skctm.risk._expected_loss import ExpectedLoss, expected_credit_loss
from skctm.risk._portfolio import COLUMNS as COLUMNS
from skctm.risk._stages import assign_stages

__all__ = [
    "ExpectedLoss",
    "LossDistribution",
    "assign_stages",
    "expected_credit_loss",
    "loss_distribution",
]
