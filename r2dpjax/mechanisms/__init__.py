"""Noise distributions, each with the sensitivity of the query that it protects."""

from r2dpjax.mechanisms.abstract import AbstractMechanism
from r2dpjax.mechanisms.approximate import ZCDP, ApproximateDP
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.batches.allocation import RandomAllocation
from r2dpjax.mechanisms.batches.composed import Composed
from r2dpjax.mechanisms.batches.fixed import FixedBatches
from r2dpjax.mechanisms.batches.random_sensitivity import RandomSensitivity
from r2dpjax.mechanisms.batches.truncated import TruncatedBatches
from r2dpjax.mechanisms.discrete_gaussian import DiscreteGaussian
from r2dpjax.mechanisms.discrete_laplace import DiscreteLaplace
from r2dpjax.mechanisms.exponential import R2DPExponential
from r2dpjax.mechanisms.free_form import FreeForm, IntegerFreeForm
from r2dpjax.mechanisms.gaussian import Gaussian
from r2dpjax.mechanisms.joint.k_norm import KNorm
from r2dpjax.mechanisms.joint.staircase import JointStaircase
from r2dpjax.mechanisms.laplace import Laplace
from r2dpjax.mechanisms.r2dp import R2DP
from r2dpjax.mechanisms.r2dp_gaussian import R2DPGaussian
from r2dpjax.mechanisms.randomized_response import RandomizedResponse
from r2dpjax.mechanisms.rounded import Rounded
from r2dpjax.mechanisms.sensitivity import L2Sensitivity, VectorSensitivity
from r2dpjax.mechanisms.staircase import Staircase
from r2dpjax.mechanisms.subsampled import Subsampled
from r2dpjax.mechanisms.truncated_laplace import TruncatedLaplace

__all__ = [
    "R2DP",
    "ZCDP",
    "AbstractMechanism",
    "ApproximateDP",
    "Composed",
    "DiscreteGaussian",
    "DiscreteLaplace",
    "FixedBatches",
    "FreeForm",
    "Gaussian",
    "IntegerFreeForm",
    "JointStaircase",
    "KNorm",
    "L2Sensitivity",
    "Laplace",
    "Mechanism",
    "R2DPExponential",
    "R2DPGaussian",
    "RandomAllocation",
    "RandomSensitivity",
    "RandomizedResponse",
    "Rounded",
    "Staircase",
    "Subsampled",
    "TruncatedBatches",
    "TruncatedLaplace",
    "VectorSensitivity",
]
