"""K-norm noise and its shift.

For the Euclidean norm in d dimensions, every line along the shift carries a symmetric unimodal
density, so the full shift is the worst. The privacy loss is ``loss`` times the difference of the
distances to the two centres. Write that difference as cos θ. Integrating out their sum leaves

    density of θ  ∝  sin(θ)^(d - 2) · e^(loss · cos(θ)/2) · (1 + bulge · sin²θ),

where 1/bulge is the mean of the squared sum, less 1.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.roots import find_root
from r2dpjax.numerics.special import expm1
from r2dpjax.numerics.sphere import cap_rule, inner_angle, peak_angle
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import TABLE_DOTS, Pair, SymmetricPair, connect_the_dots, invert
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable, either
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.types import Numeric, Shape

_QUADRATURE = 1e-9
"""Covers the relative error of a ratio of two integrals over θ, which is under 2e-10."""

_GUESS_TOLERANCE = 1e-7
"""The secant method's last step is this short, which leaves an error of about 1e-11."""

_BESSEL_NODES, _BESSEL_DEPTH = np.linspace(0.0, 1.0, 44), 30.0


class EuclideanPair(SymmetricPair):
    """Euclidean K-norm noise in two or more dimensions, whose full shift costs ``loss``."""

    loss: Array
    power: Array  # the dimension, less 2
    bulge: Array
    log_total: Array  # of the density of θ, as `_log_integral` scales it

    table_kind: ClassVar = "dots"

    @classmethod
    def of(cls, loss: Array, dimension: Array) -> "EuclideanPair":
        """Work out once what every δ and every order needs."""
        loss, dimension = xp.broadcast_arrays(loss, dimension)
        shape = loss, dimension - 2, _bulge(loss / 2, dimension)
        unscaled = cls(*shape, xp.zeros_like(loss))
        # The loss -L has e^-L times the probability of L.
        return cls(*shape, unscaled._log_integral(0.0, 0.0, lambda loss: 1 + xp.exp(-loss)))

    @property
    def batch_shape(self) -> Shape:
        return np.shape(self.loss)

    def largest_loss(self) -> Array:
        return self.loss

    def delta(self, epsilon: Array) -> Array:
        return xp.exp(self._log_delta(epsilon))

    def epsilon(self, delta: Array) -> Array:
        return invert(self, EuclideanPair._log_delta, delta)

    def renyi(self, t: Array) -> Array:
        def weight(loss: Array) -> Array:  # relative, so that a tiny loss cannot underflow
            return xp.exp(renyi.log_weight(t, loss) - size)

        size = stop_gradient(renyi.log_weight(t, self.loss))
        log_excess = t * self.loss + size + self._log_integral(0.0, t, weight)
        return (1 + _QUADRATURE) * renyi.from_log_excess(t, log_excess)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        # In many dimensions the likely losses are far below the largest, and the dots follow them.
        power, tilt = stop_gradient((self.power, self.loss / 2))
        top = self.loss * xp.cos(inner_angle(power, tilt, peak_angle(power, tilt), -log_negligible))
        table = connect_the_dots(self, (top, top), TABLE_DOTS * fineness)
        return table._replace(spacing=table.spacing + top / (TABLE_DOTS * fineness))

    def _log_delta(self, epsilon: Array) -> Array:
        log_delta = self._log_integral(epsilon, 0.0, lambda excess: -expm1(-excess))
        # A large loss has a narrow peak, which feels the rounding of the rim.
        return log_delta + _QUADRATURE + stop_gradient(FEW_ULPS * xp.sqrt(self.loss))

    def _log_integral(self, least: Numeric, t: Numeric, weight: Callable[[Array], Array]) -> Array:
        """Return log E[e^(t · (L - loss)) · weight(L - least); L > least]."""
        gap = xp.maximum((self.loss - least) / (self.loss + least), FEW_ULPS**2)
        rim, tilt = xp.sqrt(gap), self.loss * (0.5 + t)
        u, weights, peak = cap_rule(self.power, tilt, rim, self.loss * (1 + t))

        def log_height(u: Array) -> Array:
            shrink = 2 / (1 + u**2)
            return self.power * xp.log(u * shrink) - tilt * u**2 * shrink

        shrink, top = 2 / (1 + u**2), stop_gradient(log_height(peak))
        excess = self.loss / (1 + gap) * shrink * xp.maximum(rim - u, FEW_ULPS * rim) * (rim + u)
        density = shrink * (1 + self.bulge * (u * shrink) ** 2) * xp.exp(log_height(u) - top)
        return top + xp.log((weights * density * weight(excess)).sum(0)) - self.log_total


def largest_loss_at(epsilon: Array, delta: Array, dimension: Array) -> Array:
    """Return about the pure ε at which the Euclidean pair has this δ at this ε, unchecked."""
    epsilon, goal, dimension = xp.broadcast_arrays(epsilon, xp.log(delta), dimension)

    # In the log of the relative surplus, log(-log δ) is close to linear.
    def residual(x: Array) -> Array:
        found = EuclideanPair.of(epsilon * (1 + xp.exp(x)), dimension)._log_delta(epsilon)
        return xp.log(goal / xp.minimum(found, -SMALLEST))

    # The tail is about (1 - cos²θ)^((d + 1)/2), at the angle where the loss is ε.
    depth = xp.maximum(-goal + xp.log(xp.minimum(epsilon, 1.0)) - 2, 0.1)
    guess = xp.log(xp.expm1(-xp.log(-xp.expm1(-2 * depth / (dimension + 1))) / 2))
    return epsilon * (1 + xp.exp(find_root(residual, guess, -30.0, 30.0, _GUESS_TOLERANCE)))


def _bulge(z: Array, dimension: Array) -> Array:
    """Return z · K(n - 1, z) / K(n, z) / (2n - 1), for the Bessel function K and n = dimension/2.

    K(n, z) is half the integral of e^(nv - z cosh v), for which the trapezoid rule converges
    geometrically. The variable x is v less its value at the peak.
    """
    n = dimension / 2
    rising = (xp.hypot(n, z) + n) / 2
    falling = z / 2 * (z / 2 / rising)

    def reach(bend: Array) -> Array:  # where bend · (cosh x - 1) is the depth
        return 2 * xp.arcsinh(xp.sqrt(_BESSEL_DEPTH / 2 / bend))

    before = xp.minimum(reach(2 * falling), _BESSEL_DEPTH / n + xp.sqrt(2 * _BESSEL_DEPTH / n))
    before, after = stop_gradient((before, reach(rising)))
    x = (before + after) * leading(_BESSEL_NODES, np.ndim(z)) - before
    grown = xp.exp(x)
    fall = rising * (grown - 1 - x) + falling * (1 / grown - 1 + x)
    weights = xp.exp(-xp.clip(fall, 0.0, 700.0))
    return 2 * falling / (dimension - 1) * (weights / grown).sum(0) / weights.sum(0)


class EitherPair(SymmetricPair):
    """``first`` where ``choice`` holds, and else ``second``. They have one largest loss."""

    choice: Array
    first: Pair
    second: Pair

    @property
    def batch_shape(self) -> Shape:
        shapes = np.shape(self.choice), self.first.batch_shape, self.second.batch_shape
        return np.broadcast_shapes(*shapes)

    def largest_loss(self) -> Array:
        return self.first.largest_loss()

    def delta(self, epsilon: Array) -> Array:
        return xp.where(self.choice, self.first.delta(epsilon), self.second.delta(epsilon))

    def epsilon(self, delta: Array) -> Array:
        return xp.where(self.choice, self.first.epsilon(delta), self.second.epsilon(delta))

    def renyi(self, t: Array) -> Array:
        return xp.where(self.choice, self.first.renyi(t), self.second.renyi(t))

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        return either(
            self.choice,
            lambda: self.first.loss_table(log_negligible, fineness),
            lambda: self.second.loss_table(log_negligible, fineness),
        )

    def lower_table(self, detail: Detail) -> LossTable:
        first, second = self.first.lower_table, self.second.lower_table
        return either(self.choice, lambda: first(detail), lambda: second(detail))
