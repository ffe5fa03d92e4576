"""What a mechanism gives in utility."""

from r2dpjax.metrics.base import Metric
from r2dpjax.metrics.lp import Lp
from r2dpjax.metrics.usefulness import Usefulness

__all__ = ["Lp", "Metric", "Usefulness"]
