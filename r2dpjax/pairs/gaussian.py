"""Two normal distributions of equal variance."""

from typing import ClassVar

import numpy as np
from jax import Array

from r2dpjax.numerics.mills import log_mills, log_survival
from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.base import TABLE_DOTS, SymmetricPair, connect_the_dots, invert
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.arrays import (
    stop_gradient,
    xp,
)
from r2dpjax.runtime.types import Numeric, Shape

_TAIL_ROUNDING = 1e-12
"""Bounds the relative error of a normal tail or its inverse, whose argument enters squared."""

_STRETCH = 1.8
"""A coarse table spends its few losses near 0, where the probability is."""


class GaussianPair(SymmetricPair):
    """The means lie ``shift`` standard deviations apart, as in ``shift``-Gaussian DP."""

    shift: Array

    is_gaussian: ClassVar[bool] = True
    table_kind: ClassVar = "dots"
    has_coarse_table: ClassVar[bool] = True

    @property
    def batch_shape(self) -> Shape:
        return np.shape(self.shift)

    def largest_loss(self) -> Array:
        return xp.full(self.batch_shape, xp.inf)

    def delta(self, epsilon: Array) -> Array:
        return xp.exp(self._log_delta(epsilon))

    def epsilon(self, delta: Array) -> Array:
        return invert(self, GaussianPair._log_delta, delta, self.shift)

    def renyi(self, t: Array) -> Array:
        return (1 + LOGARITHM_ROUNDING) * (1 + t) * self.shift**2 / 2

    def zcdp_bound(self) -> Array:
        return xp.maximum((1 + FEW_ULPS) * self.shift**2 / 2, SMALLEST)  # the square may underflow

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        top = self.shift * (self.shift / 2 + xp.sqrt(-2 * log_negligible))
        count = int(TABLE_DOTS * fineness)
        table = connect_the_dots(self, (top, top), count, _STRETCH if fineness < 1 else 0.0)
        return table._replace(spacing=table.spacing + top / count)

    def tradeoff(self, alpha: Array) -> Array:
        end = (alpha == 0) | (alpha == 1)
        z = xp.ndtri(xp.where(end, 0.5, alpha)) + self.shift
        return xp.where(end, 1 - alpha, (1 - _TAIL_ROUNDING) * xp.exp(log_survival(z)))

    def _log_delta(self, epsilon: Array) -> Array:
        """Use δ = P(Z > z) · (1 - R(z + shift)/R(z)), with R the Mills ratio."""
        z = epsilon / self.shift - self.shift / 2
        z = z - stop_gradient(FEW_ULPS * (epsilon / self.shift + self.shift))
        z = xp.minimum(z, 100.0)
        # Over a short distance the ratio is close to 1, so integrate the slope of log R instead.
        short = self.shift < 0.1
        nodes, weights = (leading(x, z.ndim) for x in gauss_legendre(4))
        s = xp.where(short, z + self.shift * nodes, 0.0)
        slope = (weights * (xp.exp(-log_mills(s)) - s)).sum(0)
        fall = xp.where(short, self.shift * slope, log_mills(z) - log_mills(z + self.shift))
        log_delta = log_survival(z) + xp.log(-expm1(-fall))
        return log_delta + stop_gradient(_TAIL_ROUNDING * (1 - log_delta))
