"""From transition probabilities to money: lifetime loss, stages and portfolio loss."""

from skctm.risk._distribution import LossDistribution, loss_distribution
from skctm.risk._expected_loss import ExpectedLoss, expected_credit_loss
from skctm.risk._portfolio import with_standard_names as with_standard_names
from skctm.risk._stages import assign_stages

__all__ = [
    "ExpectedLoss",
    "LossDistribution",
    "assign_stages",
    "expected_credit_loss",
    "loss_distribution",
]
