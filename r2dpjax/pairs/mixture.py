"""Noise with a random rate, and its shift. The loss is not monotone, so it is integrated."""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.laws import normal_mixture
from r2dpjax.laws.base import Law, mean_rate
from r2dpjax.laws.support import largest_rate
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs import integral, inversion, renyi
from r2dpjax.pairs.cells import mixture_table
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.integral import Integrand, Panels
from r2dpjax.pairs.rounding import LOGARITHM_ROUNDING
from r2dpjax.pairs.shifted import ShiftPair
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Numeric, Shape

_MOST_RAISES = 11


def _hockey_stick(epsilon: Array) -> Integrand:
    def log_weight(loss: Array) -> Array:
        above = loss > epsilon
        return jnp.where(above, jnp.log(-expm1(jnp.where(above, epsilon - loss, -1.0))), -jnp.inf)

    return Integrand(0.0, log_weight, epsilon)


def _renyi_excess(t: Array) -> Integrand:
    return Integrand(t, lambda loss: renyi.log_weight(t, loss))


class MixturePair(ShiftPair):
    """Standard noise divided by a secret draw from ``law``."""

    law: Law
    shift: Array

    has_fine_table: ClassVar[bool] = True

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(self.law.batch_shape, jnp.shape(self.shift))

    @abc.abstractmethod
    def log_tail(self, x: Array) -> Array:
        """Return log P(|noise| > x) for x >= 0."""

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE) -> LossTable:
        return mixture_table(self, log_negligible)

    def delta(self, epsilon: Array) -> Array:
        return jnp.exp(self._log_delta(epsilon, self._panels(epsilon)))

    def epsilon(self, delta: Array) -> Array:
        fixed = frozen(self)

        def rough(epsilon: Array) -> Array:
            total = integral.panel_sum(fixed, _hockey_stick(epsilon), fixed._panels(epsilon))
            return total + integral.ALLOWANCE

        # In standard deviations of the Gaussian noise that has the same density at 0.
        distance = 1.25 * fixed.shift / fixed.noise_scale()
        root = inversion.approximate_root(self, rough, delta, distance)
        root, panels = fixed._raise_until_safe(root, stop_gradient(jnp.log(delta)))
        return inversion.checked_root(self, lambda x: self._log_delta(x, panels), delta, root)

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
        return jnp.full(self.batch_shape, jnp.inf)

    def zcdp_bound(self) -> Array:
        # Making the rate public could only cost more, and then the largest one costs most.
        return GaussianPair(largest_rate(self.law) * self.shift).zcdp_bound()
