"""The distribution of a portfolio's loss, and each position's part in its tail."""

from skctm.risk._tail._distribution import (
    LossDistribution as LossDistribution,
    loss_distribution as loss_distribution,
)

__all__: list[str] = []
