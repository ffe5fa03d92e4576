"""Discrete Laplace noise and its shift."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1, log_sinhc
from r2dpjax.pairs import renyi
from r2dpjax.pairs.atoms import Entries
from r2dpjax.pairs.base import SymmetricPair, as_entries
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, either
from r2dpjax.runtime.types import Numeric, Shape

_LISTED = 64
"""A table lists this many losses exactly, which is all of them up to twice this shift."""


class DiscreteLaplacePair(SymmetricPair):
    """The whole ``shift`` costs ``loss``. The noise is unimodal, so it covers smaller shifts.

    With the rate a = loss/shift, an output k steps toward the neighbour loses a · (shift - 2k).
    """

    loss: Array
    shift: Array

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(jnp.shape(self.loss), jnp.shape(self.shift))

    def largest_loss(self) -> Array:
        return self.loss

    def delta(self, epsilon: Array) -> Array:
        rate, gap = self.loss / self.shift, self.loss - epsilon
        passed = rate * jnp.floor(stop_gradient(gap / (2 * rate)))
        total = -expm1(passed - gap) - jnp.exp(-rate) * expm1(-passed)
        return (1 + FORMULA_ROUNDING) * total / (1 + jnp.exp(-rate))

    def renyi(self, t: Array) -> Array:
        """Sum E[e^(tL)] = (1 - B) · e^(tλ) + B · e^(-order · λ), where λ is the largest loss.

        With x = a/2 and y = x + t · a, B is (1 - tanh x / tanh y)/2. The excess X of `renyi` is
        then three positive terms: two in h, and λ · (y coth y - x coth x)/(2t · x coth x).
        """
        order, loss, rate = 1 + t, self.loss, self.loss / self.shift
        x, y = rate / 2, rate / 2 + t * rate
        log_ratio = log_sinhc(t * rate) - log_sinhc(x)
        log_sinh = log_sinhc(y) + jnp.log(y)
        log_b_over_t = log_ratio - log_sinh + jnp.log(jnp.tanh(x))
        small = y < 1
        near = jnp.where(small, y, 1.0)
        bend = (2 * jnp.sinh(near / 2) ** 2 - expm1(jnp.where(small, log_ratio, 0))) / jnp.sinh(
            near
        )
        far = 1 / jnp.tanh(jnp.where(small, 1.0, y)) - jnp.exp(log_ratio - log_sinh)
        up = renyi.log_exp_remainder(t * loss)
        down = renyi.log_exp_remainder(-order * loss) + log_b_over_t + 2 * jnp.log(order)
        terms = t * (1 - t * jnp.exp(log_b_over_t)) + jnp.exp(down - up)
        terms += jnp.tanh(x) / loss * jnp.where(small, bend, far) * jnp.exp(-up)
        log_excess = up + 2 * jnp.log(loss) + jnp.log(terms)
        return (1 + 10 * LOGARITHM_ROUNDING) * renyi.from_log_excess(t, log_excess)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        rate, k = self.loss / self.shift, leading(np.arange(_LISTED + 1.0), len(self.batch_shape))
        log_mass = jnp.where(k > 0, jnp.log(-expm1(-rate)) - rate * k, 0.0)
        log_mass -= jnp.log1p(jnp.exp(-rate)) + (2 * k == self.shift) * jnp.log(2.0)
        log_mass += stop_gradient(FEW_ULPS * (1 - log_mass))
        share = jnp.where(
            k > 0, (1 + FEW_ULPS) * jnp.maximum(self.shift - 2 * k, 0) / self.shift, 1
        )
        listed = LossTable.mirrored(
            self.loss * share, jnp.where(2 * k <= self.shift, log_mass, -jnp.inf)
        )
        return either(self.shift <= 2 * _LISTED, listed, super().loss_table(log_negligible))

    def loss_distribution(self, log_negligible: float) -> Entries:
        return as_entries(self.loss_table(log_negligible))


class SpreadDiscreteLaplace(SpreadPair):
    """Discrete Laplace noise on every entry of a vector, whose whole change costs ``loss``."""

    loss: Array

    def largest_loss(self) -> Array:
        return self.loss
