"""Noise with a random rate, and its shift. The loss is not monotone, so it is integrated."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.laws import laplace_mixture, normal_mixture
from r2dpjax.laws.base import Law, mean_rate
from r2dpjax.laws.support import largest_rate
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import renyi
from r2dpjax.pairs.base import approximate_root, checked_root
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.mixtures import integral
from r2dpjax.pairs.mixtures.cells import merged_table, mixture_table
from r2dpjax.pairs.mixtures.integral import Integrand, Panels
from r2dpjax.pairs.mixtures.shifted import ShiftPair
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.pairs.three_point import ThreePointPair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.kernels import in_jax
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric, Shape

_MOST_RAISES = 11

LAW_ROUNDING = 1e-13
"""Bounds the error of ε, relative to 1 + ε. The tests hold every law to it against mpmath."""


def _hockey_stick(epsilon: Array) -> Integrand:
    def log_weight(loss: Array) -> Array:
        above = loss > epsilon
        return jnp.where(above, jnp.log(-expm1(jnp.where(above, epsilon - loss, -1.0))), -jnp.inf)

    return Integrand(0.0, log_weight, epsilon)


def _renyi_excess(t: Array) -> Integrand:
    return Integrand(t, lambda loss: renyi.log_weight(t, loss))


class MixturePair(ShiftPair):
    """Standard noise divided by a secret draw from ``law``."""

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(self.law.batch_shape, jnp.shape(self.shift))

    @in_jax
    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        return mixture_table(self, log_negligible, fineness)

    @in_jax
    def lower_table(self, detail: Detail) -> LossTable:
        return merged_table(self, detail.log_negligible)

    @in_jax
    def delta(self, epsilon: Array) -> Array:
        return jnp.exp(self._log_delta(epsilon, self._panels(epsilon)))

    @in_jax
    def epsilon(self, delta: Array) -> Array:
        fixed = frozen(self)

        def rough(epsilon: Array) -> Array:
            total = integral.panel_sum(fixed, _hockey_stick(epsilon), fixed._panels(epsilon))
            return total + integral.ALLOWANCE

        # In standard deviations of the Gaussian noise that has the same density at 0.
        distance = 1.25 * fixed.shift / fixed.noise_scale()
        root = approximate_root(self, rough, delta, distance)
        root, panels = fixed._raise_until_safe(root, stop_gradient(jnp.log(delta)))
        return checked_root(self, lambda x: self._log_delta(x, panels), delta, root)

    @in_jax
    def renyi(self, t: Array) -> Array:
        panels = integral.choose_panels(self, _renyi_excess(stop_gradient(t)))
        log_excess = integral.integrate(self, _renyi_excess(t), panels)
        return (1 + integral.ALLOWANCE) * renyi.from_log_excess(t, log_excess)

    def _panels(self, epsilon: Array) -> Panels:
        return integral.choose_panels(self, _hockey_stick(stop_gradient(epsilon)))

    def _log_delta(self, epsilon: Array, panels: Panels) -> Array:
        return integral.integrate(self, _hockey_stick(epsilon), panels) + integral.ALLOWANCE

    def _raise_until_safe(self, root: Array, goal: Array) -> tuple[Array, Panels]:
        """Raise a root in growing steps while quadrature error keeps its log δ above the goal."""
        cap = self.largest_loss()

        def check(root: Array) -> tuple[Array, Panels]:
            epsilon = jnp.where(root < cap, root, 0.0)
            panels = self._panels(epsilon)
            return (self._log_delta(epsilon, panels) > goal) & (root < cap), panels

        def step(state: tuple) -> tuple:
            count, root, over, _ = state
            raised = root * (1 + integral.ALLOWANCE * 10.0**count)
            root = jnp.where(over & (count > 0), raised, root)
            return count + 1, root, *check(root)

        blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(check, root))
        state: Any = (jnp.zeros(()), root, *blank)
        _, root, _, panels = jax.lax.while_loop(
            lambda state: state[2].any() & (state[0] < _MOST_RAISES),
            step,
            state,
        )
        return root, panels


class GaussianMixturePair(MixturePair):
    """The noise is normal, with the rate as 1/σ."""

    loss_rounding: ClassVar[float] = 10 * LOGARITHM_ROUNDING  # the density is a contour integral

    def noise_scale(self) -> Array:
        return math.sqrt(math.pi / 2) / mean_rate(self.law)

    def log_density(self, x: Array) -> Array:
        return normal_mixture.log_density(self.law, x)

    def log_tail(self, x: Array) -> Array:
        return normal_mixture.log_tail(self.law, x)

    def largest_loss(self) -> Array:
        return xp.full(self.batch_shape, jnp.inf)

    @in_jax
    def zcdp_bound(self) -> Array:
        # Making the rate public could only cost more, and then the largest one costs most.
        return GaussianPair(largest_rate(self.law) * self.shift).zcdp_bound()


def rounded_up(epsilon: Array, entries: Array | float, tangent: Array) -> Array:
    """Add the allowance to the ε of a change over ``entries``. ``tangent`` is l1 · ε′(0)."""
    # The allowance would swamp a tiny ε. There the tangent is the tighter upper bound, and it
    # is trusted as far as it agrees with the formula.
    allowance = LAW_ROUNDING * (entries + epsilon)
    tangent = jnp.maximum(tangent * (1 + LAW_ROUNDING), SMALLEST)
    tighter = jnp.abs(tangent - epsilon) < allowance
    fixed = stop_gradient(epsilon)
    moving = jnp.where(jnp.isinf(fixed), 0.0, epsilon - fixed)  # 0, with the formula's derivatives
    return stop_gradient(jnp.where(tighter, tangent, epsilon + allowance)) + moving


def public_rate_renyi(law: Law, shift: Array, t: Array) -> Array:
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
    """R²DP: the noise is Laplace, with the rate as 1/scale.

    Its density M′(-|x|)/2 is log-convex in |x|, so a shift by Δ changes it most at x = 0:

        ε(Δ) = log K′(0) - log K′(-Δ) - K(-Δ).
    """

    log_convex: ClassVar[bool] = True

    def noise_scale(self) -> Array:
        return 1 / laplace_mixture.mean(self.law)

    def log_density(self, x: Array) -> Array:
        return laplace_mixture.log_density(self.law, x)

    def log_tail(self, x: Array) -> Array:
        return self.law.log_mgf(-x)

    def estimated_loss(self) -> Array:
        return laplace_mixture.log_density_fall(self.law, self.shift)[0]

    @in_jax
    def largest_loss(self) -> Array:
        epsilon, rate = laplace_mixture.log_density_fall(self.law, self.shift)
        return rounded_up(epsilon, 1.0, self.shift * laplace_mixture.initial_fall(self.law, rate))

    @in_jax
    def renyi(self, t: Array) -> Array:
        return jnp.minimum(super().renyi(t), ThreePointPair.worst(self.largest_loss()).renyi(t))

    @in_jax
    def renyi_bound(self, t: Array) -> Array:
        return public_rate_renyi(self.law, self.shift, t)
