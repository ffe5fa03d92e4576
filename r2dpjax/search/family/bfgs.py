"""Powell-damped BFGS as an optax transformation, for many small problems in lockstep.

H approximates the inverse Hessian, and B is its inverse. At a point with gradient g, the trial
step is s = -t · H g, where t <= 1 keeps every coordinate of s within a radius. It is accepted if
f(x + s) <= f(x) + c₁ · gᵀs, which is Armijo's condition. With y the change in the gradient along s,

    r = θ · y + (1 - θ) · B s,   θ = 1 if sᵀy >= 0.2 · sᵀBs, else 0.8 · sᵀBs / (sᵀBs - sᵀy),
    H ← (I - ρ s rᵀ) H (I - ρ r sᵀ) + ρ s sᵀ,   ρ = 1 / sᵀr.

The damping θ makes sᵀr >= 0.2 · sᵀBs > 0, so H stays positive definite where f is not convex.
B is never formed, since B s = -t · g.

See Nocedal and Wright, "Numerical Optimization", 2nd edition: (6.17) for the update, and
Procedure 18.2 for the damping, which is from Powell, "A fast algorithm for nonlinearly constrained
optimization calculations", 1978.

In the shapes, ``n`` is over the coordinates and ``runs`` over independent problems. Those come
last because XLA vectorizes the last axis.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

_Vector: TypeAlias = Float[Array, "n *runs"]
_Matrix: TypeAlias = Float[Array, "n n *runs"]
_Number: TypeAlias = Float[Array, " *runs"]
_Flag: TypeAlias = Bool[Array, " *runs"]

_LONGEST_STEP = 2.0
_RESTART_RADIUS = 0.05  # at a minimum the radius collapses, and would take many steps to regrow
_ARMIJO = 1e-4  # c₁
_DAMPING = 0.2  # the least sᵀr, as a share of sᵀBs


class BFGSState(NamedTuple):
    """The last accepted point, and the model of the objective around it."""

    point: _Vector
    value: _Number
    gradient: _Vector
    inverse_hessian: _Matrix
    expected_change: _Vector  # B s, for the step s that is being tried
    radius: _Number


def bfgs(initial_scale: float = 3.0) -> optax.GradientTransformationExtraArgs:
    """Return BFGS with a step limit in place of a line search.

    A line search would make every problem in a batch wait for the slowest. Here each update
    costs one evaluation: a step that does not lower ``value`` is taken back and shortened, and
    still teaches the model its curvature. ``restart`` says that the objective has changed, so
    that the current point is accepted as it is. H starts as ``initial_scale`` times I.
    """

    def init(params: Any) -> BFGSState:
        size, batch = params.shape[0], params.shape[1:]
        identity = jnp.eye(size).reshape(size, size, *(1 for _ in batch))
        inverse = jnp.broadcast_to(initial_scale * identity, (size, *params.shape))
        zeros = jnp.zeros_like(params)
        return BFGSState(params, jnp.full(batch, jnp.inf), zeros, inverse, zeros, jnp.ones(batch))

    def update(
        gradient: Any, state: Any, params: Any, *, value: _Number, restart: _Flag, **_: Any
    ) -> tuple[_Vector, BFGSState]:
        step = params - state.point
        finite = jnp.isfinite(value + _dot(gradient, gradient))
        lower = value <= state.value + _ARMIJO * _dot(state.gradient, step)
        accept = finite & (restart | lower)
        # A step that lands far uphill says nothing of the curvature near the accepted point.
        learn = finite & ~restart & (value < state.value + 1)
        # The cond stops XLA from fusing v into the outer products, and computing it for each entry.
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


def _dot(left: _Vector, right: _Vector) -> _Number:
    return (left * right).sum(0)


def _largest(vector: _Vector) -> _Number:
    return functools.reduce(jnp.maximum, jnp.abs(vector))


def _apply(matrix: _Matrix, vector: _Vector) -> _Vector:
    """Multiply by a symmetric matrix. Written out, it stays in XLA's vectorized loops."""
    return functools.reduce(jnp.add, map(jnp.multiply, matrix, vector))


def _correction(state: BFGSState, step: _Vector, change: _Vector, allowed: _Flag) -> _Vector:
    """Return v = ρ · ((1 + ρ · rᵀHr) · s/2 - H r), with which the update is H + s vᵀ + v sᵀ."""
    expected, seen = _dot(step, state.expected_change), _dot(step, change)
    least = _DAMPING * expected
    blend = jnp.where(seen < least, (1 - _DAMPING) * expected / (expected - seen), 1.0)
    change = blend * change + (1 - blend) * state.expected_change
    scale = 1 / jnp.maximum(seen, least)
    mapped = _apply(state.inverse_hessian, change)
    correction = scale * ((1 + scale * _dot(change, mapped)) / 2 * step - mapped)
    return jnp.where(allowed & (expected > 1e-30), correction, 0.0)
