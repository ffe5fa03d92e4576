"""Composition by privacy loss distributions, under jit, grad and vmap.

Each function takes one problem. It finds the answer in each direction without derivatives, and
differentiates only the direction that decides, along the contour that was chosen for it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.accounting.contour import Plan, plan_for_delta, plan_for_epsilon
from r2dpjax.accounting.losses import Losses
from r2dpjax.accounting.spectrum import log_finite_delta, spectrum
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.roots import find_root
from r2dpjax.pairs.profile import adding_decides
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST

_AIM_BELOW = 1e-9
"""The search aims this far below log δ, so that the check passes despite rounding."""

_DEEPEST_SEARCH = 25.0
"""ε is sought up to this many times 1/tilt below its estimate. Rounding hides what is lower."""


class Found(NamedTuple):
    """An answer, and what is needed to differentiate it."""

    value: Array
    plan: Plan
    direction: Array


_Directed: TypeAlias = Callable[[Losses, Array], tuple[Array, Plan]]


def _worse(directed: _Directed, losses: Losses, given: Array) -> Found:
    values, plans = jax.lax.map(lambda one: directed(one, given), losses)
    direction = adding_decides(values[0], values[-1]).astype(int) * (len(values) - 1)
    return Found(values.max(), jax.tree.map(lambda x: x[direction], plans), direction)


def _parts(losses: Losses, plan: Plan) -> tuple[Array, Callable[[Array], Array]]:
    """Return the probability of an infinite loss, and the log of the rest of δ at any ε."""
    losses = losses.cut_at(plan.ceiling)
    sampled = spectrum(losses, plan.contour)
    return losses.infinite(), lambda epsilon: log_finite_delta(sampled, epsilon)


def _deciding_parts(losses: Losses, found: Found) -> tuple[Array, Callable[[Array], Array]]:
    return _parts(jax.tree.map(lambda x: x[found.direction], losses), found.plan)


@kernel()
def find_epsilon(losses: Losses, delta: Array) -> Found:
    """Return an ε that holds at ``delta``: inf if this method cannot give one."""

    def directed(losses: Losses, delta: Array) -> tuple[Array, Plan]:
        plan, estimate = plan_for_epsilon(losses, delta)
        infinite, log_finite = _parts(losses, plan)
        goal, tilt = jnp.log(delta * (1 - FEW_ULPS) - infinite), plan.contour.tilt

        def from_depth(depth: Array) -> Array:
            return jnp.maximum(estimate - depth / tilt, 0.0)

        def excess(depth: Array) -> Array:
            value = log_finite(from_depth(depth)) - goal + _AIM_BELOW
            return jnp.where((value < 0) & (from_depth(depth) == 0), 0.0, value)

        depth = find_root(excess, jnp.zeros(()), -_DEEPEST_SEARCH, _DEEPEST_SEARCH, 1e-11)
        # Where ε is large, its own last digit moves δ by more than the search aims below.
        epsilon = from_depth(depth) * (1 + 4 * FEW_ULPS)
        holds = (log_finite(epsilon) <= goal) & (delta - infinite >= SMALLEST)
        return jnp.where(holds, epsilon, jnp.inf), plan

    return _worse(directed, losses, delta)


def linear_epsilon(losses: Losses, delta: Array, found: Found) -> Array:
    """Return a number with the first derivatives of `find_epsilon`, by implicit differentiation."""
    infinite, log_finite = _deciding_parts(losses, found)
    value, slope = jax.jvp(log_finite, (found.value,), (jnp.ones(()),))
    change = (jnp.log(delta - infinite) - value) / stop_gradient(slope)
    return jnp.where(found.value > 0, change, 0.0)


def _delta(infinite: Array, log_finite: Array) -> Array:
    return (infinite + jnp.exp(jnp.minimum(log_finite, 1.0))) * (1 + FEW_ULPS)


@kernel()
def find_delta(losses: Losses, epsilon: Array) -> Found:
    """Return a δ that holds at ``epsilon``: 1 if this method cannot give one."""

    def directed(losses: Losses, epsilon: Array) -> tuple[Array, Plan]:
        plan = plan_for_delta(losses, epsilon)
        infinite, log_finite = _parts(losses, plan)
        delta = _delta(infinite, log_finite(epsilon))
        return jnp.where(delta < 1, jnp.maximum(delta, SMALLEST), 1.0), plan

    return _worse(directed, losses, epsilon)


def linear_delta(losses: Losses, epsilon: Array, found: Found) -> Array:
    """Return a number with the first derivatives of `find_delta`."""
    infinite, log_finite = _deciding_parts(losses, found)
    return jnp.where(found.value < 1, _delta(infinite, log_finite(epsilon)), 1.0)
