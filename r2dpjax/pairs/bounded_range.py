"""The pair for any mechanism whose privacy losses lie in an interval of known length."""

import jax.numpy as jnp
from jax import Array

from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.base import SymmetricPair
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, LOGARITHM_ROUNDING
from r2dpjax.pairs.three_point import ThreePointPair, epsilon_below


class BoundedRangePair(SymmetricPair):
    """On any neighbours the losses lie in some interval [s - ``width``, s], with s unknown.

    Moving them to the interval's two ends can only raise δ, which is then
    (1 - e^(s - width)) · (1 - e^(ε - s)) / (1 - e^-width). That is largest where s lies midway
    between ε and ``width``.
    """

    width: Array

    def largest_loss(self) -> Array:
        return self.width

    def delta(self, epsilon: Array) -> Array:
        root = -expm1((epsilon - self.width) / 2)
        return (1 + FORMULA_ROUNDING) * root * (root / -expm1(-self.width))

    def epsilon(self, delta: Array) -> Array:
        return epsilon_below(self.width, jnp.sqrt(delta) * jnp.sqrt(-expm1(-self.width)), power=2)

    def renyi(self, t: Array) -> Array:
        # Hoeffding's lemma holds for each interval, and so does the bound for any ε-DP mechanism.
        return jnp.minimum(ThreePointPair.worst(self.width).renyi(t), (1 + t) * self.zcdp_bound())

    def zcdp_bound(self) -> Array:
        return (1 + LOGARITHM_ROUNDING) * self.width**2 / 8
