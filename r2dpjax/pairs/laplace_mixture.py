"""R²DP: Laplace noise with a random rate, for one entry and for a vector.

Its density M′(-|x|)/2 is log-convex in |x|, so a shift by Δ changes it most at x = 0:

    ε(Δ) = log K′(0) - log K′(-Δ) - K(-Δ).

This is concave in Δ. A change spread over l0 entries therefore costs most when it is spread
evenly, l0 · ε(l1/l0), and with no bound on l0 it costs l1 · ε′(0) = l1 · E[u²]/E[u].
"""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.laws import laplace_mixture
from r2dpjax.laws.base import Law
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import renyi
from r2dpjax.pairs.atoms import Entries
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.mixture import MixturePair
from r2dpjax.pairs.rounding import LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.spread_mixture import SpreadMixture
from r2dpjax.pairs.three_point import ThreePointPair

LAW_ROUNDING = 1e-13
"""Bounds the error of ε, relative to 1 + ε. The tests hold every law to it against mpmath."""


def _rounded_up(epsilon: Array, entries: Array | float, tangent: Array) -> Array:
    """Add the allowance to the ε of a change over ``entries``. ``tangent`` is l1 · ε′(0)."""
    # The allowance would swamp a tiny ε. There the tangent is the tighter upper bound, and it
    # is trusted as far as it agrees with the formula.
    allowance = LAW_ROUNDING * (entries + epsilon)
    tangent = jnp.maximum(tangent * (1 + LAW_ROUNDING), SMALLEST)
    tighter = jnp.abs(tangent - epsilon) < allowance
    fixed = stop_gradient(epsilon)
    moving = jnp.where(jnp.isinf(fixed), 0.0, epsilon - fixed)  # 0, with the formula's derivatives
    return stop_gradient(jnp.where(tighter, tangent, epsilon + allowance)) + moving


def _public_rate_renyi(law: Law, shift: Array, t: Array) -> Array:
    """Return the R²DP paper's closed form, which is inf past the MGF's pole."""
    small = jnp.where(t > 0, t, t + 1e-100)
    up, down = (law.log_mgf(x * shift) for x in (small, -1 - t))
    infinite = ~((up >= 0) & (up < jnp.inf))
    up = jnp.where(infinite, 1.0, up)
    # Both terms are divided by e^up. Their first-order parts cancel, so the larger term is
    # raised by what rounding can do to the two of them.
    rising = (1 + t) * (1 + 2 * LAW_ROUNDING) * -expm1(-up) / small
    excess = (rising + expm1(down) * jnp.exp(-up)) / (2 * t + 1)
    value = renyi.from_log_excess(t, up + jnp.log(jnp.where(shift > 0, excess, 1.0)))
    value = jnp.maximum((1 + LOGARITHM_ROUNDING) * value, SMALLEST)
    return jnp.where(infinite, jnp.inf, jnp.where(shift > 0, value, 0.0))


class LaplaceMixturePair(MixturePair):
    """The noise is Laplace, with the rate as 1/scale."""

    log_convex: ClassVar[bool] = True

    def noise_scale(self) -> Array:
        return 1 / laplace_mixture.mean(self.law)

    def log_density(self, x: Array) -> Array:
        return laplace_mixture.log_density(self.law, x)

    def log_tail(self, x: Array) -> Array:
        return self.law.log_mgf(-x)

    def estimated_loss(self) -> Array:
        return laplace_mixture.log_density_fall(self.law, self.shift)[0]

    def largest_loss(self) -> Array:
        epsilon, rate = laplace_mixture.log_density_fall(self.law, self.shift)
        return _rounded_up(epsilon, 1.0, self.shift * laplace_mixture.initial_fall(self.law, rate))

    def renyi(self, t: Array) -> Array:
        return jnp.minimum(super().renyi(t), ThreePointPair.worst(self.largest_loss()).renyi(t))

    def renyi_bound(self, t: Array) -> Array:
        return _public_rate_renyi(self.law, self.shift, t)


class SpreadLaplaceMixture(SpreadMixture):
    """R²DP noise on every entry of a vector."""

    law: Law

    def estimated_loss(self) -> Array:
        return self._loss_and_tangent()[0]

    def largest_loss(self) -> Array:
        epsilon, tangent = self._loss_and_tangent()
        return _rounded_up(epsilon, self._entries(), tangent)

    def renyi_bound(self, t: Array) -> Array:
        count, rest = self.change.fullest()  # the bound is convex in the shift
        each = _public_rate_renyi(self.law, self.change.linf, t)
        return count * each + _public_rate_renyi(self.law, rest, t)

    def loss_slope(self) -> Array:
        return laplace_mixture.initial_fall(self.law, laplace_mixture.mean(self.law))

    def loss_distribution(self, log_negligible: float) -> Entries:
        l0, linf, l1 = map(float, self.change)
        slope = float(self.loss_slope())
        full = next(self.change.largest_shifts(0))[1]
        followed = 1000 * full * min(max(slope * linf, 1.0), 1e3) ** 2
        shifts = list(self.change.largest_shifts(followed))
        found, done = self.entries(shifts, log_negligible), sum(count for _, count in shifts)
        if done >= l0:
            return found
        # Each entry left is ε-DP with ε <= slope · l1/j, and so reveals less than Gaussian noise
        # at the distance √(π/2) · ε.
        distance = jnp.asarray(math.sqrt(math.pi / 2 / done) * slope * l1)
        return found + GaussianPair(distance).loss_distribution(log_negligible)

    def _loss_and_tangent(self) -> tuple[Array, Array]:
        l0, _, l1 = self.change
        each, rate = laplace_mixture.log_density_fall(self.law, l1 / self._entries())
        tangent = l1 * laplace_mixture.initial_fall(self.law, rate)
        return jnp.where(jnp.isinf(l0), tangent, self._entries() * each), tangent

    def _entries(self) -> Array:
        return jnp.where(jnp.isinf(self.change.l0), 1.0, self.change.l0)
