"""A privacy loss with three values, and the worst cases of a guarantee that are built from it."""

from typing import ClassVar

import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import SymmetricPair, best_line, span
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, log_or_minus_inf
from r2dpjax.runtime.arrays import (
    stop_gradient,
    xp,
)
from r2dpjax.runtime.types import Numeric


class ThreePointPair(SymmetricPair):
    """The privacy loss is ``loss`` with probability ``mass``, and otherwise ``-loss`` or 0."""

    mass: Array
    loss: Array

    table_kind: ClassVar = "listed"

    @classmethod
    def worst(cls, epsilon: Array) -> "ThreePointPair":
        """Return binary randomized response, which dominates every ε-DP mechanism."""
        return cls(xp.expit(epsilon), epsilon)

    def largest_loss(self) -> Array:
        return self.loss

    def delta(self, epsilon: Array) -> Array:
        return (1 + FORMULA_ROUNDING) * self.mass * -expm1(epsilon - self.loss)

    def epsilon(self, delta: Array) -> Array:
        return epsilon_below(self.loss, delta / self.mass, power=1)

    def renyi(self, t: Array) -> Array:
        log_excess = xp.log(self.mass) + t * self.loss + renyi.log_weight(t, self.loss)
        return (1 + LOGARITHM_ROUNDING) * renyi.from_log_excess(t, log_excess)

    def tradeoff(self, alpha: Array) -> Array:
        ends = leading(np.array([0.0, 1.0]), max(len(self.batch_shape), np.ndim(alpha)))
        return best_line(self, span(self) * ends, alpha)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        mass, loss = xp.broadcast_arrays(self.mass * (1 + FORMULA_ROUNDING), self.loss)
        rest = xp.maximum(1 + 3 * FORMULA_ROUNDING - mass * (1 + xp.exp(-loss)), 0.0) / 2
        masses = log_or_minus_inf(xp.stack([mass, rest]))
        return LossTable.mirrored(xp.stack([loss, xp.zeros_like(loss)]), masses)


def epsilon_below(largest: Array, share: Array, power: int) -> Array:
    """Return the ε of 0 or more at which 1 - e^((ε - largest)/power) is ``share``, rounded up."""
    share = share / (1 + FORMULA_ROUNDING) ** 2
    saved = power * -xp.log1p(-xp.where(share < 1, share, 0.0))
    epsilon = largest - saved + stop_gradient(FEW_ULPS * largest)
    return xp.where((share < 1) & (epsilon > 0), epsilon, 0.0)


class WorstCasePair(SymmetricPair):
    """Dominates every (``loss``, ``mass``)-DP mechanism.

    With probability ``mass`` it tells the truth, and else it is randomized response at ``loss``.
    """

    loss: Array
    mass: Array

    table_kind: ClassVar = "listed"

    def largest_loss(self) -> Array:
        return self.loss

    def infinite_mass(self) -> Array:
        return self.mass

    def delta(self, epsilon: Array) -> Array:
        return (self.mass + (1 - self.mass) * self._response().delta(epsilon)) * (1 + FEW_ULPS)

    def renyi(self, t: Array) -> Array:
        moves = self.loss > 0
        return xp.where(moves, ThreePointPair.worst(xp.where(moves, self.loss, 1.0)).renyi(t), 0)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        table = self._response().loss_table().broadcast(np.shape(self.mass))
        log_weight = table.log_weight + log_or_minus_inf((1 - self.mass) * (1 + FEW_ULPS))
        return LossTable.of(table.loss, log_weight, (self.mass, self.mass))

    def _response(self) -> ThreePointPair:
        return ThreePointPair.worst(self.loss)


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
        return epsilon_below(self.width, xp.sqrt(delta) * xp.sqrt(-expm1(-self.width)), power=2)

    def renyi(self, t: Array) -> Array:
        # Hoeffding's lemma holds for each interval, and so does the bound for any ε-DP mechanism.
        return xp.minimum(ThreePointPair.worst(self.width).renyi(t), (1 + t) * self.zcdp_bound())

    def zcdp_bound(self) -> Array:
        return (1 + LOGARITHM_ROUNDING) * self.width**2 / 8
