"""What a mechanism costs in privacy."""

from r2dpjax.accounting.pure import can_beat_laplace
from r2dpjax.accounting.pure import pure_epsilon as epsilon

__all__ = ["can_beat_laplace", "epsilon"]
