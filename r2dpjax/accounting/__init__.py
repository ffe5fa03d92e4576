"""What a mechanism costs in privacy. Everything here is computed from the mechanism's pair."""

from r2dpjax.accounting.bounds import epsilon_bounds
from r2dpjax.accounting.calibration import calibrate
from r2dpjax.accounting.composition import delta, epsilon
from r2dpjax.accounting.concentrated import zcdp
from r2dpjax.accounting.export import pld
from r2dpjax.accounting.gaussian_dp import gdp
from r2dpjax.accounting.pure import can_beat_laplace
from r2dpjax.accounting.renyi import rdp, rdp_bound
from r2dpjax.accounting.tradeoff_curve import tradeoff

__all__ = [
    "calibrate",
    "can_beat_laplace",
    "delta",
    "epsilon",
    "epsilon_bounds",
    "gdp",
    "pld",
    "rdp",
    "rdp_bound",
    "tradeoff",
    "zcdp",
]
