"""Laplace noise and its shift, for one entry and for a vector."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.limits import LIMIT
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import profile, renyi
from r2dpjax.pairs.atoms import Entries
from r2dpjax.pairs.base import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.shifted import ShiftPair
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.pairs.three_point import epsilon_below
from r2dpjax.runtime.types import Numeric, Shape


class LaplacePair(ShiftPair):
    """The ``shift`` is ``loss`` times the noise's scale."""

    loss: Array
    shift: Array

    is_laplace: ClassVar[bool] = True
    log_convex: ClassVar[bool] = True

    @property
    def batch_shape(self) -> Shape:
        return jnp.shape(self.loss)

    def noise_scale(self) -> Array:
        return self.shift / self.loss

    def log_density(self, x: Array) -> Array:
        return -x / self.noise_scale() - jnp.log(2 * self.noise_scale())

    def largest_loss(self) -> Array:
        return self.loss

    def delta(self, epsilon: Array) -> Array:
        return (1 + FORMULA_ROUNDING) * -expm1((epsilon - self.loss) / 2)

    def epsilon(self, delta: Array) -> Array:
        return epsilon_below(self.loss, delta, power=2)

    def renyi(self, t: Array) -> Array:
        """Use (2t + 1)·X = order·ε²·(t·h(tε) + order·h(-order·ε)), in the terms of `renyi`."""
        order, moved = 1 + t, self.loss > 0
        loss = jnp.where(moved, self.loss, 1.0)
        up, down = renyi.log_exp_remainder(t * loss), renyi.log_exp_remainder(-order * loss)
        log_excess = up + jnp.log((t + order * jnp.exp(down - up)) * order / (2 * t + 1))
        value = renyi.from_log_excess(t, log_excess + 2 * jnp.log(loss))
        return jnp.where(moved, (1 + LOGARITHM_ROUNDING) * value, 0.0)

    def tradeoff(self, alpha: Array) -> Array:
        top = profile.span(self)
        tangent = -2 * jnp.log(2 * jnp.clip(alpha, 1e-305, 0.5)) - top
        return profile.best_line(self, jnp.abs(jnp.clip(tangent, -top, top))[None], alpha)

    def loss_distribution(self, log_negligible: float) -> Entries:
        if 1 / LIMIT < self.shift < LIMIT:
            return super().loss_distribution(log_negligible)
        return LaplacePair(self.loss, jnp.ones(())).loss_distribution(log_negligible)  # any unit


class SpreadLaplace(SpreadPair):
    """Laplace noise on every entry of a vector, whose whole change costs ``loss``.

    It reveals no more about changes in two entries than about their sum in one. Merging entries
    while they fit in linf leaves fewer than 2 · l1/linf of them.
    """

    loss: Array

    is_laplace: ClassVar[bool] = True

    def largest_loss(self) -> Array:
        return self.loss

    def renyi(self, t: Array) -> Array:
        count, rest = self.change.fullest()  # the divergence is convex in the shift
        each = jnp.maximum(self.noise.entry_pair(self.change.linf).renyi(t), SMALLEST)
        return count * each + self.noise.entry_pair(rest).renyi(t)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        return self.noise.entry_pair(self.change.l1).loss_table(log_negligible)

    def as_repeated(self) -> tuple[Pair, Numeric]:
        l0, linf, l1 = self.change
        single = l1 < 2 * linf
        merged = jnp.where(single, 1.0, jnp.minimum(l0, jnp.floor(2 * l1 / linf)))
        return self.noise.entry_pair(jnp.where(single, l1, linf)), merged

    def loss_distribution(self, log_negligible: float) -> Entries:
        l0, linf, l1 = map(float, self.change)
        if l1 < 2 * linf:
            return self.noise.entry_pair(self.change.l1).loss_distribution(log_negligible)
        merged = min(l0, math.floor(2 * l1 / linf))
        change = Change(jnp.asarray(merged, float), self.change.linf, self.change.l1)
        return self.entries(change.largest_shifts(merged), log_negligible)
