"""What a mechanism gives in utility."""

from r2dpjax.metrics.base import LossMetric, Metric
from r2dpjax.metrics.divergences import KLDivergence, RenyiDivergence
from r2dpjax.metrics.entropy import Entropy
from r2dpjax.metrics.error_bound import ErrorBound
from r2dpjax.metrics.expected_loss import ExpectedLoss
from r2dpjax.metrics.lp import Lp
from r2dpjax.metrics.mallows import Mallows
from r2dpjax.metrics.usefulness import Usefulness
from r2dpjax.metrics.weighted import WeightedLoss

__all__ = [
    "Entropy",
    "ErrorBound",
    "ExpectedLoss",
    "KLDivergence",
    "LossMetric",
    "Lp",
    "Mallows",
    "Metric",
    "RenyiDivergence",
    "Usefulness",
    "WeightedLoss",
]
