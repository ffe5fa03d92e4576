"""Two normal distributions of equal variance."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtri

from r2dpjax.numerics.mills import LOG_ROOT_TWO_PI, log_mills, log_survival
from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import inversion
from r2dpjax.pairs.atoms import connect_the_dots
from r2dpjax.pairs.base import TABLE_DOTS
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING
from r2dpjax.pairs.shifted import ShiftPair
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.types import Numeric, Shape

_TAIL_ROUNDING = 1e-12
"""Bounds the relative error of a normal tail or its inverse, whose argument enters squared."""


class GaussianPair(ShiftPair):
    """The means lie ``shift`` standard deviations apart, as in ``shift``-Gaussian DP."""

    shift: Array

    is_gaussian: ClassVar[bool] = True

    @property
    def batch_shape(self) -> Shape:
        return jnp.shape(self.shift)

    def noise_scale(self) -> Array:
        return jnp.asarray(math.sqrt(math.pi / 2))

    def log_density(self, x: Array) -> Array:
        return -(x**2) / 2 - LOG_ROOT_TWO_PI

    def largest_loss(self) -> Array:
        return jnp.full(self.batch_shape, jnp.inf)

    def delta(self, epsilon: Array) -> Array:
        return jnp.exp(self._log_delta(epsilon))

    def epsilon(self, delta: Array) -> Array:
        return inversion.invert(self, GaussianPair._log_delta, delta, self.shift)

    def renyi(self, t: Array) -> Array:
        return (1 + LOGARITHM_ROUNDING) * (1 + t) * self.shift**2 / 2

    def zcdp_bound(self) -> Array:
        return (1 + FEW_ULPS) * self.shift**2 / 2

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        top = self.shift * (self.shift / 2 + jnp.sqrt(-2 * log_negligible))
        table = connect_the_dots(self, (top, top), TABLE_DOTS)
        return table._replace(spacing=table.spacing + top / TABLE_DOTS)

    def tradeoff(self, alpha: Array) -> Array:
        end = (alpha == 0) | (alpha == 1)
        z = ndtri(jnp.where(end, 0.5, alpha)) + self.shift
        return jnp.where(end, 1 - alpha, (1 - _TAIL_ROUNDING) * jnp.exp(log_survival(z)))

    def _log_delta(self, epsilon: Array) -> Array:
        """Use δ = P(Z > z) · (1 - R(z + shift)/R(z)), with R the Mills ratio."""
        z = epsilon / self.shift - self.shift / 2
        z -= stop_gradient(FEW_ULPS * (epsilon / self.shift + self.shift))
        z = jnp.minimum(z, 100.0)
        # Over a short distance the ratio is close to 1, so integrate the slope of log R instead.
        short = self.shift < 0.1
        nodes, weights = (leading(x, z.ndim) for x in gauss_legendre(4))
        s = jnp.where(short, z + self.shift * nodes, 0.0)
        slope = (weights * (jnp.exp(-log_mills(s)) - s)).sum(0)
        fall = jnp.where(short, self.shift * slope, log_mills(z) - log_mills(z + self.shift))
        log_delta = log_survival(z) + jnp.log(-expm1(-fall))
        return log_delta + stop_gradient(_TAIL_ROUNDING * (1 - log_delta))
