"""Run a large computation on a batch a few members at a time, so that memory stays flat.

That holds under the caller's own `jax.vmap` and `jax.grad` too. Reverse mode would keep every
member's intermediate values, so each member's gradient is finished before the next is begun.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from r2dpjax.runtime.arrays import on_numpy, xp
from r2dpjax.runtime.batches import map_members
from r2dpjax.runtime.derivatives import nan_derivative, times_slope, with_derivative
from r2dpjax.runtime.kernels import portable
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import Mask, Shape

T = TypeVar("T")

GPU_BLOCK = 16
"""A GPU works on this many members at once. One already fills a CPU core's cache."""


def _in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """Return a function of arrays that `jax.vmap` turns into a loop. It has no derivatives."""
    if jax.default_backend() == "cpu":
        return sequential_vmap(function)
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def in_blocks(_size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        def loop(*args: Any) -> Any:
            varying, shared = eqx.partition(args, tuple(batched))
            one = lambda member: function(*eqx.combine(member, shared))  # noqa: E731
            return jax.lax.map(one, varying, batch_size=GPU_BLOCK)

        result = sequential_vmap(loop)(*args)  # an outer vmap is a loop over this loop
        return result, jax.tree.map(lambda _: True, result)

    return mapped


def _if_needed(function: Callable[[Any], T], argument: Any, needed: Mask) -> T:
    compiled = jax.jit(function)  # so that it is traced once
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), compiled.eval_shape(argument))
    return _in_turn(lambda x, needed: jax.lax.cond(needed, compiled, lambda _: zeros, x))(
        argument, jnp.asarray(needed)
    )


def _on_arrays(problem: T) -> tuple[list[Array], Callable[[Sequence[Array]], T]]:
    """Return a pytree's arrays, and a function that puts others in their places."""
    arrays, rest = eqx.partition(problem, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    return leaves, lambda leaves: eqx.combine(jax.tree.unflatten(structure, leaves), rest)


def frozen_in_turn(solve: Callable[[T], Array], problem: T) -> Array:
    """Return what ``solve`` finds, with no derivatives. It may not close over a traced value."""
    if on_numpy():
        return solve(problem)
    leaves, rebuilt = _on_arrays(frozen(problem))
    return _if_needed(lambda leaves: solve(rebuilt(leaves)), leaves, True)


def solve_in_turn(
    solve: Callable[[T], tuple[Array, Any]],
    linear: Callable[[T, Any], Array],
    problem: T,
    needed: Mask = True,
) -> Array:
    """Return the number that ``solve`` finds, with first derivatives. Higher ones are NaN.

    ``solve`` also returns whatever ``linear(problem, that)`` needs in order to have the number's
    first derivatives in ``problem``. Neither may close over a traced value. A member that is not
    ``needed`` is skipped, and gives 0.
    """
    if on_numpy():
        return solve(problem)[0] if needed else xp.zeros(())
    leaves, rebuilt = _on_arrays(problem)
    value, found = _if_needed(lambda leaves: solve(rebuilt(leaves)), frozen(leaves), needed)
    found_leaves, found_structure = jax.tree.flatten(found)
    count = len(leaves)

    def gradient(moving: Sequence[int], inputs: Sequence[Array]) -> dict[int, Array]:
        def value(moved: dict[int, Array]) -> Array:
            now = [moved.get(i, x) for i, x in enumerate(inputs[:count])]
            return linear(rebuilt(now), jax.tree.unflatten(found_structure, inputs[count:]))

        return jax.grad(value)({i: inputs[i] for i in moving})

    def tangent(_: Array, inputs: Sequence[Array], tangents: dict[int, Array]) -> Array:
        *arguments, needed = frozen(inputs)
        slopes = _if_needed(functools.partial(gradient, tuple(tangents)), arguments, needed)
        moving = jnp.concatenate([inputs[i].ravel() for i in tangents])
        slope, moved = (
            jnp.concatenate([x[i].ravel() for i in tangents]) for x in (slopes, tangents)
        )
        first_order_only = nan_derivative(moving.sum() + jnp.zeros(moving.shape))
        return times_slope(slope, moved * first_order_only).sum()

    return with_derivative(value, tangent, *leaves, *found_leaves, needed)


@portable()
def each_in_turn(function: Callable[..., Array], arguments: tuple[Any, ...], shape: Shape) -> Array:
    """Apply a function to each member of a batch of this shape, as `solve_in_turn` would."""

    def one(arguments: tuple[Any, ...]) -> Array:
        return solve_in_turn(lambda x: (function(*x), ()), lambda x, _: function(*x), arguments)

    return map_members(one, arguments, shape)
