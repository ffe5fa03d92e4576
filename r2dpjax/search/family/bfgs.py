"""Powell-damped BFGS as an optax transformation, for many small problems in lockstep."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_LONGEST_STEP = 2.0
_RESTART_RADIUS = 0.05  # at a minimum the radius collapses, and would take many steps to regrow
_ARMIJO = 1e-4  # a step must gain this share of what its slope promises
_DAMPING = 0.2  # the least curvature believed along a step, as a share of the model's


class BFGSState(NamedTuple):
    """The last accepted point, and the model of the objective around it."""

    point: Array
    value: Array
    gradient: Array
    inverse_hessian: Array
    expected_change: Array  # of the gradient, along the step that is being tried
    radius: Array


def bfgs(initial_scale: float = 3.0) -> optax.GradientTransformationExtraArgs:
    """Return BFGS with a step limit in place of a line search.

    A line search would make every problem in a batch wait for the slowest. Here each update
    costs one evaluation: a step that does not lower ``value`` is taken back and shortened, and
    still teaches the model its curvature. ``restart`` says that the objective has changed, so
    that the current point is accepted as it is.

    Parameters are one array. Its first axis runs over the coordinates, and any others over
    independent problems, which is the layout that XLA vectorizes.
    """

    def init(params: Any) -> BFGSState:
        size, batch = params.shape[0], params.shape[1:]
        identity = jnp.eye(size).reshape(size, size, *(1 for _ in batch))
        inverse = jnp.broadcast_to(initial_scale * identity, (size, *params.shape))
        zeros = jnp.zeros_like(params)
        return BFGSState(params, jnp.full(batch, jnp.inf), zeros, inverse, zeros, jnp.ones(batch))

    def update(
        gradient: Any, state: Any, params: Any, *, value: Array, restart: Array, **_: Any
    ) -> tuple[Array, BFGSState]:
        step = params - state.point
        finite = jnp.isfinite(value + _dot(gradient, gradient))
        lower = value <= state.value + _ARMIJO * _dot(state.gradient, step)
        accept = finite & (restart | lower)
        learn = finite & ~restart & (value < state.value + 1)
        # Outside a branch of its own, XLA would compute this again for each matrix entry.
        correction = jax.lax.cond(
            learn.any(),
            lambda: _correction(state, step, gradient - state.gradient, learn),
            lambda: jnp.zeros_like(step),
        )
        inverse = state.inverse_hessian + step[:, None] * correction + correction[:, None] * step

        length = _largest(step)
        radius = jnp.where(accept, jnp.maximum(state.radius, 2 * length), 0.3 * length)
        radius = jnp.where(restart, jnp.maximum(state.radius, _RESTART_RADIUS), radius)
        radius = jnp.clip(radius, 1e-8, _LONGEST_STEP)
        point = jnp.where(accept, params, state.point)
        gradient = jnp.where(accept, gradient, state.gradient)
        direction = -_apply(inverse, gradient)
        share = jnp.minimum(1.0, radius / _largest(direction))
        value = jnp.where(accept, value, state.value)
        state = BFGSState(point, value, gradient, inverse, -share * gradient, radius)
        return point + share * direction - params, state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(0)


def _largest(vector: Array) -> Array:
    return functools.reduce(jnp.maximum, jnp.abs(vector))


def _apply(matrix: Array, vector: Array) -> Array:
    """Multiply by a symmetric matrix. Written out, it stays in XLA's vectorized loops."""
    return functools.reduce(jnp.add, map(jnp.multiply, matrix, vector))


def _correction(state: BFGSState, step: Array, change: Array, allowed: Array) -> Array:
    """Return the v for which the inverse Hessian gains step · vᵀ + v · stepᵀ.

    Powell's damping blends the change in the gradient with the one that the model expected, so
    that the matrix stays positive definite where the objective is not convex.
    """
    expected, seen = _dot(step, state.expected_change), _dot(step, change)
    least = _DAMPING * expected
    blend = jnp.where(seen < least, (1 - _DAMPING) * expected / (expected - seen), 1.0)
    change = blend * change + (1 - blend) * state.expected_change
    scale = 1 / jnp.maximum(seen, least)
    mapped = _apply(state.inverse_hessian, change)
    correction = scale * ((1 + scale * _dot(change, mapped)) / 2 * step - mapped)
    return jnp.where(allowed & (expected > 1e-30), correction, 0.0)
