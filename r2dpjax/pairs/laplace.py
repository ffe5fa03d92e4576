"""Laplace noise and its shift, on the reals and on the integers."""

import functools
from typing import ClassVar

import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1, log_sinhc
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import SymmetricPair, best_line, span
from r2dpjax.pairs.inscribed import inscribed
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, LOGARITHM_ROUNDING
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, either
from r2dpjax.pairs.three_point import epsilon_below
from r2dpjax.runtime.arrays import (
    stop_gradient,
    xp,
)
from r2dpjax.runtime.types import Numeric, Shape

_LISTED = 64
"""A table lists this many losses exactly, which is all of them up to twice this shift."""


class LaplacePair(SymmetricPair):
    """The shift is ``loss`` times the noise's scale."""

    loss: Array

    is_laplace: ClassVar[bool] = True
    table_kind: ClassVar = "dots"
    has_coarse_table: ClassVar[bool] = True

    @property
    def batch_shape(self) -> Shape:
        return np.shape(self.loss)

    def largest_loss(self) -> Array:
        return self.loss

    def delta(self, epsilon: Array) -> Array:
        return (1 + FORMULA_ROUNDING) * -expm1((epsilon - self.loss) / 2)

    def epsilon(self, delta: Array) -> Array:
        return epsilon_below(self.loss, delta, power=2)

    def renyi(self, t: Array) -> Array:
        """Use (2t + 1)·X = order·ε²·(t·h(tε) + order·h(-order·ε)), in the terms of `renyi`."""
        order, moved = 1 + t, self.loss > 0
        loss = xp.where(moved, self.loss, 1.0)
        up, down = renyi.log_exp_remainder(t * loss), renyi.log_exp_remainder(-order * loss)
        log_excess = up + xp.log((t + order * xp.exp(down - up)) * order / (2 * t + 1))
        value = renyi.from_log_excess(t, log_excess + 2 * xp.log(loss))
        return xp.where(moved, (1 + LOGARITHM_ROUNDING) * value, 0.0)

    def tradeoff(self, alpha: Array) -> Array:
        top = span(self)
        tangent = -2 * xp.log(2 * xp.clip(alpha, 1e-305, 0.5)) - top
        return best_line(self, xp.abs(xp.clip(tangent, -top, top))[None], alpha)


class DiscreteLaplacePair(SymmetricPair):
    """The whole ``shift`` costs ``loss``. The noise is unimodal, so it covers smaller shifts.

    With the rate a = loss/shift, an output k steps toward the neighbour loses a · (shift - 2k).
    """

    loss: Array
    shift: Array

    table_kind: ClassVar = "dots"  # where it does not list its losses

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(np.shape(self.loss), np.shape(self.shift))

    def largest_loss(self) -> Array:
        return self.loss

    def delta(self, epsilon: Array) -> Array:
        rate, gap = self.loss / self.shift, self.loss - epsilon
        passed = rate * xp.floor(stop_gradient(gap / (2 * rate)))
        total = -expm1(passed - gap) - xp.exp(-rate) * expm1(-passed)
        return (1 + FORMULA_ROUNDING) * total / (1 + xp.exp(-rate))

    def renyi(self, t: Array) -> Array:
        """Sum E[e^(tL)] = (1 - B) · e^(tλ) + B · e^(-order · λ), where λ is the largest loss.

        With x = a/2 and y = x + t · a, B is (1 - tanh x / tanh y)/2. The excess X of `renyi` is
        then three positive terms: two in h, and λ · (y coth y - x coth x)/(2t · x coth x).
        """
        order, loss, rate = 1 + t, self.loss, self.loss / self.shift
        x, y = rate / 2, rate / 2 + t * rate
        log_ratio = log_sinhc(t * rate) - log_sinhc(x)
        log_sinh = log_sinhc(y) + xp.log(y)
        log_b_over_t = log_ratio - log_sinh + xp.log(xp.tanh(x))
        small = y < 1
        near = xp.where(small, y, 1.0)
        bend = (2 * xp.sinh(near / 2) ** 2 - expm1(xp.where(small, log_ratio, 0))) / xp.sinh(near)
        far = 1 / xp.tanh(xp.where(small, 1.0, y)) - xp.exp(log_ratio - log_sinh)
        up = renyi.log_exp_remainder(t * loss)
        down = renyi.log_exp_remainder(-order * loss) + log_b_over_t + 2 * xp.log(order)
        terms = t * (1 - t * xp.exp(log_b_over_t)) + xp.exp(down - up)
        terms = terms + xp.tanh(x) / loss * xp.where(small, bend, far) * xp.exp(-up)
        log_excess = up + 2 * xp.log(loss) + xp.log(terms)
        return (1 + 10 * LOGARITHM_ROUNDING) * renyi.from_log_excess(t, log_excess)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        dots = functools.partial(super().loss_table, log_negligible, fineness)
        return either(self.shift <= 2 * _LISTED, self._listed, dots)

    def lower_table(self, detail: Detail) -> LossTable:
        dots = functools.partial(super().loss_table, detail.log_negligible, 2)
        return either(self.shift <= 2 * _LISTED, self._listed, lambda: inscribed(dots(), (0, 0)))

    def _listed(self) -> LossTable:
        rate, k = self.loss / self.shift, leading(np.arange(_LISTED + 1.0), len(self.batch_shape))
        log_mass = xp.where(k > 0, xp.log(-expm1(-rate)) - rate * k, 0.0)
        log_mass = log_mass - (xp.log1p(xp.exp(-rate)) + (2 * k == self.shift) * xp.log(2.0))
        log_mass = log_mass + stop_gradient(FEW_ULPS * (1 - log_mass))
        share = xp.where(k > 0, (1 + FEW_ULPS) * xp.maximum(self.shift - 2 * k, 0) / self.shift, 1)
        log_mass = xp.where(2 * k <= self.shift, log_mass, -xp.inf)
        return LossTable.mirrored(self.loss * share, log_mass)
