"""Composition by privacy loss distributions, under jit, grad and vmap.

Each function takes one problem. It finds the answer in each direction without derivatives, and
differentiates only the direction that decides, along the contour that was chosen for it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.accounting.contour import Plan, plan_for_delta, plan_for_epsilon
from r2dpjax.accounting.losses import Losses
from r2dpjax.accounting.spectrum import Contour, log_finite_delta, spectrum
from r2dpjax.numerics.roots import find_root
from r2dpjax.pairs.profile import adding_decides
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.runtime.kernels import kernel

_AIM_BELOW = 1e-9
"""The search aims this far below log δ, so that the check passes despite rounding."""

_AIM_ABOVE = 1e-10
"""Its ε is then raised by this share. Where ε is large, its last digits alone move δ by more."""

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


def _deciding(losses: Losses, found: Found) -> Losses:
    return jax.tree.map(lambda x: x[found.direction], losses).cut_at(found.plan.ceiling)


@kernel()
def find_epsilon(losses: Losses, delta: Array) -> Found:
    """Return an ε that holds at ``delta``: inf if this method cannot give one."""

    def directed(losses: Losses, delta: Array) -> tuple[Array, Plan]:
        plan, estimate = plan_for_epsilon(losses, delta)
        losses = losses.cut_at(plan.ceiling)
        sampled, spare = spectrum(losses, plan.contour), delta * (1 - FEW_ULPS) - losses.infinite()

        def from_depth(depth: Array) -> Array:
            return jnp.maximum(estimate - depth / plan.contour.tilt, 0.0)

        def excess(depth: Array) -> Array:
            value = log_finite_delta(sampled, from_depth(depth)) - jnp.log(spare) + _AIM_BELOW
            return jnp.where((value < 0) & (from_depth(depth) == 0), 0.0, value)

        depth = find_root(excess, jnp.zeros(()), -_DEEPEST_SEARCH, _DEEPEST_SEARCH, 1e-11)
        epsilon = from_depth(depth) * (1 + _AIM_ABOVE)
        holds = log_finite_delta(sampled, epsilon) <= jnp.log(spare)
        epsilon = jnp.fmin(jnp.where(holds, epsilon, jnp.inf), losses.largest())
        return jnp.where(spare >= SMALLEST, epsilon, jnp.inf), plan

    return _worse(directed, losses, delta)


def linear_epsilon(losses: Losses, delta: Array, found: Found) -> Array:
    """Return a number with the first derivatives of `find_epsilon`, by implicit differentiation."""
    losses = _deciding(losses, found)

    def at_the_root() -> Array:
        log_finite = functools.partial(log_finite_delta, spectrum(losses, found.plan.contour))
        value, slope = jax.jvp(log_finite, (found.value,), (jnp.ones(()),))
        return (jnp.log(delta - losses.infinite()) - value) / stop_gradient(slope)

    at_the_top = found.value >= losses.largest() * (1 - LOGARITHM_ROUNDING)
    case = jnp.where(found.value == 0, 0, jnp.where(at_the_top, 1, 2))
    return jax.lax.switch(case, [lambda: jnp.zeros(()), losses.largest, at_the_root])


def _delta(losses: Losses, contour: Contour, epsilon: Array) -> Array:
    def finite() -> Array:
        return jnp.exp(jnp.minimum(log_finite_delta(spectrum(losses, contour), epsilon), 1.0))

    rest = jax.lax.cond(epsilon >= losses.largest(), lambda: jnp.zeros(()), finite)
    return (losses.infinite() + rest) * (1 + FEW_ULPS)


@kernel()
def find_delta(losses: Losses, epsilon: Array) -> Found:
    """Return a δ that holds at ``epsilon``: 1 if this method cannot give one."""

    def directed(losses: Losses, epsilon: Array) -> tuple[Array, Plan]:
        plan = plan_for_delta(losses, epsilon)
        delta = _delta(losses.cut_at(plan.ceiling), plan.contour, epsilon)
        return jnp.where(delta < 1, jnp.maximum(delta, SMALLEST), 1.0), plan

    return _worse(directed, losses, epsilon)


def linear_delta(losses: Losses, epsilon: Array, found: Found) -> Array:
    """Return a number with the first derivatives of `find_delta`."""
    delta = _delta(_deciding(losses, found), found.plan.contour, epsilon)
    return jnp.where(found.value < 1, delta, 1.0)
