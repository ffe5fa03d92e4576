"""Random allocation: a record is in one of t steps, chosen at random.

The pair is the mean of the N(shift · e_i) in t dimensions against N(0): Feldman and Shenfeld, arXiv
2602.17284. Under Q its likelihood ratio R is the mean of t independent lognormal ratios. Both
directions' δ are convex in R, so a table that dominates a part of the mean dominates it in the
whole, and the mean is built by doubling.
"""

import math

import numpy as np
from jax import Array

from r2dpjax.numerics.special import amplified
from r2dpjax.pairs.batches.outputs import JOIN_ROUNDING, Measured, by_doubling, join_copies
from r2dpjax.pairs.batches.tabulated import TabulatedPair
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import LOGARITHM_ROUNDING
from r2dpjax.pairs.table import LossTable
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.types import Shape

_BITS = 24
MOST_STEPS = 10**7

_LEAST_LOSS = 1e-7
"""A smaller standard deviation of the loss is raised to this, or rounding would swamp it."""

_LARGEST_SHIFT = 1e40  # whose losses can still be squared

_ORDERS = np.arange(257.0)
"""The moments of R are found exactly up to this order."""

_LOG_FACTORIALS = np.array([math.lgamma(order + 1) for order in _ORDERS])
_MOMENT_ROUNDING = 1e-10


def _mean(first: Measured, second: Measured, share: Array) -> tuple[Array, Array]:
    """The record is among the second one's steps with the probability ``share``."""
    one, other = first.loss + xp.log1p(-share), second.loss + xp.log(share)
    ahead = one > other
    larger, smaller = xp.where(ahead, one, other), xp.where(ahead, other, one)
    loss = larger + xp.log1p(xp.exp(smaller - larger))  # NumPy's logaddexp is many times slower
    under_p = (1 - share) * first.p * second.q + share * first.q * second.p
    return loss, xp.where(loss > 0, under_p, first.q * second.q)


class AllocationPair(TabulatedPair):
    """Gaussian noise in each of the ``steps``, which a record moves by ``shift`` deviations."""

    shift: Array
    steps: Array

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(np.shape(self.shift), np.shape(self.steps))

    def largest_loss(self) -> Array:
        return xp.full(self.batch_shape, xp.inf)

    def zcdp_bound(self) -> Array:
        return GaussianPair(self.shift + xp.zeros(self.batch_shape)).zcdp_bound()

    def removal_table(self, detail: Detail) -> LossTable:
        if self.batch_shape:  # the accountant asks for one member at a time
            return GaussianPair(self.shift + xp.zeros(self.batch_shape)).detailed_table(detail)

        least = _LEAST_LOSS * xp.sqrt(stop_gradient(self.steps))
        one = GaussianPair(xp.clip(self.shift, least, _LARGEST_SHIFT)).detailed_table(detail)
        total = join_copies(_mean, one, self.steps, _BITS, detail)
        table = total.table(JOIN_ROUNDING * self.steps, detail)
        if detail.from_below:
            return table._replace(loss=xp.where(self.shift < least, 0.0, table.loss))
        leaks = 1.0 * (self.shift > _LARGEST_SHIFT)
        infinite = (xp.maximum(x, leaks) for x in (table.infinite, table.infinite_swapped))
        return table._replace(infinite=next(infinite), infinite_swapped=next(infinite))

    def renyi_envelope(self, t: Array) -> Array:
        variance = self.shift**2
        if self.adding:  # R is at least the geometric mean of its terms
            return (1 + LOGARITHM_ROUNDING) * variance * (1 + t / self.steps) / 2
        # At a whole order, E[R^order] is the mean of e^(variance · collisions) when so many balls
        # fall into the steps. Each ball meets the earlier ones at worst all in one step.
        whole = xp.floor(stop_gradient(t)) + 1
        bound = (1 + whole) / whole * amplified(variance * whole, 1 / self.steps) / 2
        bound = xp.minimum(bound, (1 + t) * variance / 2)
        if not self.batch_shape:  # a log-moment is convex in the order, and so under its chords
            s = xp.clip(t, 1.0, _ORDERS[-2])
            chord = xp.interp(1 + s, _ORDERS, self._log_moments()) / s + _MOMENT_ROUNDING
            bound = xp.where((t <= _ORDERS[-2]) & (chord < bound), chord, bound)
        return (1 + 10 * LOGARITHM_ROUNDING) * bound

    def _log_moments(self) -> Array:
        """Return log E[R^order] under Q at the `_ORDERS`, by the binomial theorem."""
        taken = np.arange(len(_ORDERS))
        left = taken[:, None] - taken
        log_choose = _LOG_FACTORIALS[:, None] - _LOG_FACTORIALS - _LOG_FACTORIALS[abs(left)]
        log_choose = np.where(left < 0, -np.inf, log_choose)

        def mean(first: Array, second: Array, share: Array) -> Array:
            of_first = (first + _ORDERS * xp.log1p(-share))[abs(left)]
            logs = log_choose + of_first + (second + _ORDERS * xp.log(share))
            return xp.where(_ORDERS < 2, 0.0, xp.logsumexp(logs, axis=1))

        one = xp.minimum(self.shift, 1e150) ** 2 * _ORDERS * (_ORDERS - 1) / 2
        doubled, one_more = lambda x: mean(x, x, xp.asarray(0.5)), lambda x, n: mean(x, one, 1 / n)
        return by_doubling(one, self.steps, doubled, one_more, _BITS)
