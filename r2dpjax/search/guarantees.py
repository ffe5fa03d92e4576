"""The privacy constraints that a search can be put under."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax import accounting
from r2dpjax.accounting.pure import pure_epsilon
from r2dpjax.laws.derivative_check import is_built_in
from r2dpjax.mechanisms import R2DP, Mechanism, R2DPGaussian, VectorSensitivity
from r2dpjax.mechanisms.joint.base import JointNoise
from r2dpjax.mechanisms.sensitivity import largest_step
from r2dpjax.numerics.roots import find_root_and_slope, increasing_root
from r2dpjax.runtime.types import Numeric
from r2dpjax.search.cost_estimate import CostEstimate

MARGIN = 5e-10
"""A search aims this far under its target, relatively, to leave room for rounding."""

_COST_NOISE = 4e-15
"""The absolute rounding error of one use's cost, which is a difference of logarithms near 1. For
a tiny target it outweighs `MARGIN`."""

LARGEST_MARGIN = 1e-4
"""The largest share of ε left unspent for `_COST_NOISE`. Beyond it, the closing check fails."""

_ROOT_TOLERANCE = 1e-11
"""How finely a calibration finds log(factor): well inside `MARGIN`, so that its result holds."""

_START_TOLERANCE = 1e-4
"""How finely log(factor) is found for an estimated cost, which only places a starting point."""

_REACH = 200.0  # of a calibration, in log(factor)


class Guarantee(eqx.Module):
    """``compositions`` uses of the mechanism may cost ``epsilon`` in all."""

    epsilon: Array
    compositions: Array

    @abc.abstractmethod
    def cost(self, mechanism: Mechanism) -> Array:
        """Return an upper bound on what the mechanism costs."""

    @abc.abstractmethod
    def estimate(self, mechanism: Mechanism) -> Array:
        """Return the cost of a law's mechanism as the search sees it, which may be too low."""

    def tightest_cost(self, mechanism: Mechanism, count: float) -> float:
        """Return what ``count`` uses of one mechanism cost, by an accountant on the host."""
        uses = jnp.asarray(count, float)
        return float(dataclasses.replace(self, compositions=uses).cost(mechanism))

    def calibrate(
        self, make: Callable[[Array], Mechanism], guess: Array, elasticity: Numeric = 1.0
    ) -> Array:
        """Return the factor at which ``make(factor)`` costs just under the target.

        The cost must rise with the factor, and it saves steps to know its ``elasticity`` roughly.
        Callers check the result with `cost`.
        """
        centre = jax.lax.stop_gradient(jnp.log(guess))
        ends = centre - _REACH, centre + _REACH
        overspend = functools.partial(self._overspend, self.cost, make)
        return jnp.exp(
            increasing_root(lambda x: overspend(x) / elasticity, centre, *ends, _ROOT_TOLERANCE)
        )

    def calibrate_roughly(
        self, make: Callable[[Array], Mechanism], guess: Array
    ) -> tuple[Array, Array]:
        """Do as `calibrate` for the `estimate`, with no derivatives. Return its elasticity too."""
        centre = jnp.log(guess)
        ends = centre - _REACH, centre + _REACH
        overspend = functools.partial(self._overspend, self.estimate, make)
        root, slope = find_root_and_slope(overspend, centre, *ends, _START_TOLERANCE)
        return jnp.exp(root), slope

    def _overspend(
        self,
        cost: Callable[[Mechanism], Array],
        make: Callable[[Array], Mechanism],
        log_factor: Array,
    ) -> Array:
        spent = cost(make(jnp.exp(log_factor)))
        return jnp.log(jnp.maximum(spent / self.epsilon, 1e-300)) + self._margin()

    def _margin(self) -> Array:
        return MARGIN + jnp.minimum(_COST_NOISE * self.compositions / self.epsilon, LARGEST_MARGIN)


class Pure(Guarantee):
    """Pure differential privacy."""

    def cost(self, mechanism: Mechanism) -> Array:
        return self.compositions * pure_epsilon(mechanism)

    def estimate(self, mechanism: Mechanism) -> Array:
        return self.compositions * mechanism.pair().estimated_loss()


class Renyi(Guarantee):
    """Rényi differential privacy of one order."""

    order: Array

    def cost(self, mechanism: Mechanism) -> Array:
        return self.compositions * accounting.rdp(mechanism, self.order)

    def estimate(self, mechanism: Mechanism) -> Array:
        return self.compositions * CostEstimate.of(mechanism, smooth=True).renyi(self.order - 1)


class Approximate(Guarantee):
    """(ε, δ)-DP: exact for ``one_use`` of one entry or of joint noise, else by Rényi DP."""

    delta: Array
    one_use: bool = eqx.field(static=True)

    def cost(self, mechanism: Mechanism) -> Array:
        if self.one_use:
            change = mechanism.sensitivity
            if isinstance(change, VectorSensitivity) and not isinstance(mechanism, JointNoise):
                # Its l0 is 1.
                mechanism = eqx.tree_at(lambda m: m.sensitivity, mechanism, largest_step(change))
            return accounting.epsilon(mechanism, delta=self.delta)
        return accounting.epsilon(
            mechanism, delta=self.delta, compositions=self.compositions, method="renyi"
        )

    def tightest_cost(self, mechanism: Mechanism, count: float) -> float:
        return float(accounting.epsilon(mechanism, self.delta, count))

    def estimate(self, mechanism: Mechanism) -> Array:
        losses = CostEstimate.of(mechanism, smooth=not self.one_use)
        if self.one_use:
            return losses.one_use(self.delta)
        return losses.many_uses(self.delta, self.compositions)


class Draft(Approximate):
    """(ε, δ)-DP for a first pass, after which `tighten` calibrates and checks every mechanism.

    Until then the estimate serves as the cost of a built-in law, and so that may be too low.
    """

    def cost(self, mechanism: Mechanism) -> Array:
        rough = isinstance(mechanism, R2DP | R2DPGaussian) and is_built_in(mechanism)
        return self.estimate(mechanism) if rough else super().cost(mechanism)
