"""The privacy constraints that a search can be put under."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax import accounting
from r2dpjax.accounting.pure import pure_epsilon, r2dp_epsilon
from r2dpjax.mechanisms import R2DP, Mechanism
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.roots import increasing_root
from r2dpjax.search.cost_estimate import CostEstimate

MARGIN = 5e-10
"""A search aims this far under its target, relatively, to leave room for rounding."""


class Guarantee(eqx.Module):
    """``compositions`` uses of the mechanism may cost ``epsilon`` in all."""

    epsilon: Real
    compositions: Real

    @abc.abstractmethod
    def cost(self, mechanism: Mechanism) -> Array:
        """Return an upper bound on what the mechanism costs."""

    @abc.abstractmethod
    def estimate(self, mechanism: Mechanism) -> Array:
        """Return the cost of a law's mechanism as the search sees it, which may be too low."""

    def calibrate(
        self, make: Callable[[Array], Mechanism], guess: Array, *, rough: bool = False
    ) -> Array:
        """Return the factor at which ``make(factor)`` costs just under the target.

        The cost must rise with the factor. Callers check the result with `cost`.
        """
        cost = self.estimate if rough else self.cost

        def overspend(log_factor: Array) -> Array:
            spent = cost(make(jnp.exp(log_factor)))
            return jnp.log(jnp.maximum(spent / self.epsilon, 1e-300)) + self._margin()

        centre = jax.lax.stop_gradient(jnp.log(guess))
        tolerance = 1e-4 if rough else 1e-11
        return jnp.exp(increasing_root(overspend, centre, centre - 200, centre + 200, tolerance))

    def _margin(self) -> Array:
        """Add to `MARGIN` the rounding noise of a tiny cost, which is absolute."""
        return MARGIN + jnp.minimum(4e-15 * self.compositions / self.epsilon, 1e-4)


class Pure(Guarantee):
    """Pure differential privacy."""

    def cost(self, mechanism: Mechanism) -> Array:
        return self.compositions * pure_epsilon(mechanism)

    def estimate(self, mechanism: Mechanism) -> Array:
        assert isinstance(mechanism, R2DP)
        return self.compositions * r2dp_epsilon(mechanism, round_up=False)


class Renyi(Guarantee):
    """Rényi differential privacy of one order."""

    order: Real

    def cost(self, mechanism: Mechanism) -> Array:
        return self.compositions * accounting.rdp(mechanism, self.order)

    def estimate(self, mechanism: Mechanism) -> Array:
        return self.compositions * CostEstimate.of(mechanism).renyi(self.order - 1)


class Approximate(Guarantee):
    """(ε, δ)-differential privacy: exact for ``one_use``, and otherwise by the Rényi route."""

    delta: Real
    one_use: bool = eqx.field(static=True)

    def cost(self, mechanism: Mechanism) -> Array:
        if self.one_use:
            return accounting.epsilon(mechanism, delta=self.delta)
        return accounting.epsilon(
            mechanism, delta=self.delta, compositions=self.compositions, method="renyi"
        )

    def estimate(self, mechanism: Mechanism) -> Array:
        sketch = CostEstimate.of(mechanism)
        if self.one_use:
            return sketch.one_use(self.delta)
        return sketch.many_uses(self.delta, self.compositions)
