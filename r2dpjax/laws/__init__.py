"""Laws of the noise's rate u = 1/b. A law is known by its log-MGF."""

from r2dpjax.laws.base import Free, Law
from r2dpjax.laws.gamma import Gamma
from r2dpjax.laws.linear_combination import LinearCombination
from r2dpjax.laws.mixture import Mixture
from r2dpjax.laws.noncentral_chi2 import NoncentralChi2
from r2dpjax.laws.point_mass import PointMass
from r2dpjax.laws.rayleigh import Rayleigh
from r2dpjax.laws.truncated_normal import TruncatedNormal
from r2dpjax.laws.two_point import TwoPoint
from r2dpjax.laws.uniform import Uniform

__all__ = [
    "Free",
    "Gamma",
    "Law",
    "LinearCombination",
    "Mixture",
    "NoncentralChi2",
    "PointMass",
    "Rayleigh",
    "TruncatedNormal",
    "TwoPoint",
    "Uniform",
]
