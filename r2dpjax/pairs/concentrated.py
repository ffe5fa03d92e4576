"""A pair that dominates every mechanism with a given zero-concentrated DP."""

import numpy as np
from jax import Array

from r2dpjax.numerics.roots import find_root, implicit
from r2dpjax.pairs.base import TABLE_DOTS, SymmetricPair, connect_the_dots, invert
from r2dpjax.pairs.pieces import Detail, Pieces, Stack, times
from r2dpjax.pairs.renyi import log_delta_at_order
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric, Shape

_LEAST_RHO = 1e-200
_LOG_ORDERS = (-600.0, 300.0)


class ConcentratedPair(SymmetricPair):
    """Its Rényi divergence of each order is ``xi`` + ``rho`` · order.

    δ(ε) is `log_delta_at_order` at the best t = order - 1, which solves

        ε = ξ + ρ · (1 + 2t) - log(1 + 1/t).

    That curve is convex in e^ε, but at ε = 0 it does not meet its own mirror image convexly, as
    the δ of a pair must. The true δ lies under both, and so under their common tangent, which
    takes over below the `_join`.
    """

    rho: Array
    xi: Array

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(np.shape(self.rho), np.shape(self.xi))

    def largest_loss(self) -> Array:
        return xp.where(self.rho == 0, self.xi, xp.inf)

    def delta(self, epsilon: Array) -> Array:
        return xp.exp(self._log_delta(epsilon))

    def epsilon(self, delta: Array) -> Array:
        distance = xp.sqrt(2 * self._rho()) + xp.minimum(self.xi, xp.sqrt(self.xi))
        return invert(self, ConcentratedPair._log_delta, delta, distance)

    def renyi(self, t: Array) -> Array:
        return (1 + FEW_ULPS) * (self.xi + self.rho * (1 + t))

    def zcdp_bound(self) -> Array:
        return xp.where(self.xi == 0, 1.0, 1 + FEW_ULPS) * (self.rho + self.xi)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        top = self.xi + self.rho + 2 * xp.sqrt(-log_negligible * self._rho())
        table = connect_the_dots(self, (top, top), TABLE_DOTS * fineness)
        return table._replace(spacing=table.spacing + top / (TABLE_DOTS * fineness))

    def loss_pieces(self, count: Numeric, detail: Detail) -> Pieces:
        if detail.from_below:
            self.lower_table(detail)  # it refuses
        totals = (xp.sum(times(count, x + xp.zeros(self.batch_shape))) for x in (self.rho, self.xi))
        return Pieces(concentrated=xp.stack(list(totals)))

    def _rho(self) -> Array:
        return xp.maximum(self.rho, _LEAST_RHO)

    def _epsilon_at(self, t: Array) -> Array:
        return self.xi + self._rho() * (1 + 2 * t) - xp.log1p(1 / t)

    def _log_delta_at(self, t: Array, epsilon: Array) -> Array:
        rdp = self.xi + self._rho() * (1 + t)
        rounding = FEW_ULPS * t * (rdp + xp.abs(epsilon)) + LOGARITHM_ROUNDING
        return log_delta_at_order(t, rdp, epsilon) + stop_gradient(rounding)

    def _join(self) -> Array:
        """Return the ε whose tangent is its own mirror image: P(L > ε) + Q(L > ε) = 1."""

        def shortfall(pair: ConcentratedPair, log_t: Array) -> Array:
            # P(L > ε) = (1 + t) · δ = e^(-t² · ρ), and Q(L > ε) = e^(-ξ - (1 + t)² · ρ).
            t, rho = xp.exp(log_t), pair._rho()
            return xp.log(-xp.expm1(-rho * t * t) + SMALLEST) + pair.xi + rho * (1 + t) ** 2

        fixed, guess = frozen(self), -xp.log(self._rho()) / 2 + xp.zeros(self.batch_shape)
        log_t = find_root(lambda x: xp.arcsinh(shortfall(fixed, x)), guess, *_LOG_ORDERS)
        return self._epsilon_at(xp.exp(implicit(lambda x: shortfall(self, x), log_t)))

    def _log_delta(self, epsilon: Array) -> Array:
        join = xp.clip(self._join(), 0.0, 600.0)
        touched = xp.where(epsilon < join, join, epsilon)
        fixed, goal = frozen((self, touched))
        scale = xp.sqrt(fixed._rho())

        def excess(log_t: Array) -> Array:
            return xp.arcsinh((fixed._epsilon_at(xp.exp(log_t)) - goal) / xp.minimum(scale, 1.0))

        # Any order gives a valid δ, and at the best one its motion has no first-order effect.
        log_t = find_root(excess, 0 * goal - xp.log(scale), *_LOG_ORDERS)
        log_delta = xp.minimum(self._log_delta_at(xp.exp(log_t), touched), 0.0)
        # The line from that point to its mirror image has the slope -(1 - δ)/(1 + e^ε).
        rise = -xp.expm1(log_delta) * -xp.expm1(xp.minimum(epsilon - join, 0.0)) * xp.expit(join)
        on_line = xp.log(xp.where(epsilon < join, xp.exp(log_delta) + rise, 1.0))
        return xp.where(epsilon < join, on_line + LOGARITHM_ROUNDING, log_delta)


def with_concentrated_table(pieces: Pieces, detail: Detail) -> Pieces:
    """Put one table in place of all the steps that are known by their zCDP."""
    if pieces.concentrated is None:
        return pieces
    table = ConcentratedPair(*pieces.concentrated).detailed_table(detail)
    return Pieces((*pieces.stacks, Stack.of(table, 1.0)), pieces.variance)
