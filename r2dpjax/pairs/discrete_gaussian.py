"""Discrete Gaussian noise and its shift, after Canonne, Kamath and Steinke, arXiv 2004.00010."""

from typing import ClassVar

import numpy as np
from jax import Array

from r2dpjax.numerics.discrete_normal import log_at_least
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.base import TABLE_DOTS, SymmetricPair, connect_the_dots, invert
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.arrays import (
    stop_gradient,
    xp,
)
from r2dpjax.runtime.types import Numeric, Shape

_FARTHEST = 60.0
"""Past this many standard deviations, δ is far below float64's range."""

_LIKE_CONTINUOUS, _TERMS = 2.0, 20
"""From this σ on, the Rényi divergence is the continuous one to 1e-30. Below it, this many terms
give a sum over the integers to rounding."""


class DiscreteGaussianPair(SymmetricPair):
    """Noise of parameter ``sigma``, and a whole ``shift``, which covers the smaller ones.

    An output k steps away from the neighbour loses shift · (k + shift/2)/σ².
    """

    sigma: Array
    shift: Array

    table_kind: ClassVar = "dots"

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(np.shape(self.sigma), np.shape(self.shift))

    def largest_loss(self) -> Array:
        return xp.full(self.batch_shape, xp.inf)

    def delta(self, epsilon: Array) -> Array:
        return xp.exp(self._log_delta(epsilon))

    def epsilon(self, delta: Array) -> Array:
        distance = self.shift / self.sigma
        return invert(self, DiscreteGaussianPair._log_delta, delta, distance)

    def renyi(self, t: Array) -> Array:
        """Take off the continuous value what is lost by a centre t · shift between two integers."""
        counts = (self.sigma < _LIKE_CONTINUOUS) & (t > 0)
        variance, place = xp.where(counts, self.sigma, 1.0) ** 2, t * self.shift
        offset = xp.where(counts, xp.abs(place - xp.round(place)), 0.0)
        k = leading(np.arange(1.0, _TERMS + 1), offset.ndim)
        gained = xp.exp(k * (offset - k / 2) / variance) * expm1(-k * offset / variance) ** 2
        total = 1 + 2 * xp.exp(-k * k / (2 * variance)).sum(0)
        saved = offset**2 / (2 * variance) - xp.log1p(gained.sum(0) / total)
        continuous = (1 + LOGARITHM_ROUNDING) * (1 + t) * self.zcdp_bound()
        return continuous - saved / xp.where(counts, t, 1.0)

    def zcdp_bound(self) -> Array:
        return xp.maximum((1 + FEW_ULPS) * (self.shift / self.sigma) ** 2 / 2, SMALLEST)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        count = TABLE_DOTS * fineness
        step = self._loss_at(xp.sqrt(-2 * log_negligible)) / count
        # Every loss is a multiple of this unit. Where they are few, a dot is put on each.
        unit = self.shift / self.sigma / (2 * self.sigma)
        dots = xp.floor(stop_gradient(unit / step))
        top = count * xp.where(dots > 0, unit / xp.maximum(dots, 1.0), step)
        table = connect_the_dots(self, (top, top), count)
        return table._replace(spacing=table.spacing + xp.where(dots > 0, 0.0, step))

    def _loss_at(self, deviations: Numeric) -> Array:
        distance = self.shift / self.sigma
        return distance * (distance / 2 + deviations)

    def _log_delta(self, epsilon: Array) -> Array:
        """Use δ = P(X >= k) - e^ε · P(X >= k + shift), for the first k that loses more than ε."""
        epsilon = xp.minimum(epsilon, self._loss_at(_FARTHEST))
        epsilon = epsilon - stop_gradient(FEW_ULPS * (epsilon + (self.shift / self.sigma) ** 2))
        k = xp.floor(
            stop_gradient(epsilon * self.sigma * (self.sigma / self.shift) - self.shift / 2)
        )
        own, other = log_at_least(self.sigma, xp.stack([k + 1, k + 1 + self.shift]))
        rounding = stop_gradient(FORMULA_ROUNDING * (1 + xp.abs(xp.log(self.sigma)) - other))
        log_delta = own + xp.log(-expm1(epsilon + other - own - rounding))
        return log_delta + stop_gradient(LOGARITHM_ROUNDING * (1 - log_delta))


class SpreadDiscreteGaussian(SpreadPair):
    """Discrete Gaussian noise on every entry of a vector, whose longest change costs ``rho``."""

    rho: Array

    def renyi(self, t: Array) -> Array:
        return xp.minimum(super().renyi(t), (1 + LOGARITHM_ROUNDING) * (1 + t) * self.zcdp_bound())

    def zcdp_bound(self) -> Array:
        return xp.maximum((1 + FORMULA_ROUNDING) * self.rho, SMALLEST)
