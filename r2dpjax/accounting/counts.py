"""Extend a cost from whole numbers of uses to real ones, which gives it a derivative in the count.

A fractional power of a transform is no distribution, and for a few uses its derivative can even
have the wrong sign. So the cost is found at whole counts only, and joined by monotone cubics. At
a whole count k the slope is (cost(k + 1) - cost(k - 1))/2.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.accounting.uses import Uses
from r2dpjax.runtime.derivatives import first_derivative_only, zero_with_derivatives_of
from r2dpjax.runtime.tracing import frozen, is_traced

Axes: TypeAlias = tuple[int | None, ...]
"""For each use, the position of the first one that shares its count, or None if that is whole."""

_NEIGHBOURS = np.array([-1.0, 1.0, 2.0])


def real_axes(uses: Uses) -> Axes:
    """Find the counts that are not known to be whole."""
    first: dict[int, int] = {}
    return tuple(
        first.setdefault(id(count), i) if is_traced(count) or np.any(count % 1) else None
        for i, (_, count) in enumerate(uses)
    )


def _rise(start: Array, around: Array, floor: Array, part: Array) -> Array:
    """Return what each count's fractional ``part`` adds, given the costs at its `_NEIGHBOURS`."""
    steps = jnp.diff(
        jnp.stack([around[:, 0], jnp.broadcast_to(start, part.shape), around[:, 1], around[:, 2]]),
        axis=0,
    )
    ends = ~jnp.isfinite(steps[1])  # one more use has no guarantee
    step = jnp.where(ends, 0.0, steps[1])
    before = jnp.where((floor > 0) & jnp.isfinite(steps[0]), steps[0], step)
    after = jnp.where(jnp.isfinite(steps[2]), steps[2], step)

    def slope(one: Array, other: Array) -> Array:
        # Up to three times the smaller step, a cubic stays between its ends.
        return jnp.clip((one + other) / 2, 0.0, 3 * jnp.maximum(jnp.minimum(one, other), 0.0))

    left, right = slope(before, step) - step, slope(step, after) - step
    rise = part * (step + (1 - part) * ((1 - part) * left - part * right))
    return jnp.where(ends & (part > 0), jnp.inf, rise).sum()


def interpolate(cost: Callable[[Uses, Array], Array], uses: Uses, axes: Axes) -> Array:
    """Return the cost of single mechanisms at their real counts.

    ``cost(uses, needed)`` takes whole counts. It may return 0 at once unless ``needed``.
    """
    real = sorted({axis for axis in axes if axis is not None})
    if not real:
        return cost(uses, jnp.asarray(True))
    counts = jnp.stack([uses[i][1] for i in real])
    floor = jnp.floor(stop_gradient(counts))
    moves = np.kron(np.eye(len(real)), _NEIGHBOURS[:, None])
    points = jnp.maximum(floor + np.vstack([np.zeros(len(real)), moves]), 0.0)

    def costs(uses: Uses, needed: Array) -> tuple[Array, Array]:
        def at(point: Array, needed: Array) -> Array:
            placed = zip(uses, axes, strict=True)
            whole = [(m, k if i is None else point[real.index(i)]) for (m, k), i in placed]
            return cost(whole, needed)

        found = jax.vmap(at)(points, needed)
        return found[0], found[1:].reshape(len(real), len(_NEIGHBOURS))

    # At a whole count the neighbours matter only to the derivative in the count, and they are
    # not computed unless that is asked for.
    part = stop_gradient(counts) - floor
    start, around = costs(uses, jnp.append(True, jnp.repeat(part > 0, len(_NEIGHBOURS))))
    slopes = frozen(costs(frozen(uses), jnp.ones(len(points), bool)))
    moving = _rise(*slopes, floor, first_derivative_only(counts) - floor)
    return start + _rise(start, around, floor, part) + zero_with_derivatives_of(moving)
