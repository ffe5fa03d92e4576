"""Extend a cost from whole numbers of uses to real ones, which gives it a derivative in the count.

A fractional power of a transform is no distribution, and for a few uses its derivative can even
have the wrong sign. So the cost is found at whole counts only, and joined by monotone cubics. At
a whole count k the slope is (cost(k + 1) - cost(k - 1))/2.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import Array

from r2dpjax.accounting.uses import Uses
from r2dpjax.runtime.arrays import (
    map_rows,
    on_numpy,
    stop_gradient,
    xp,
)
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
    steps = xp.diff(
        xp.stack([around[:, 0], xp.broadcast_to(start, part.shape), around[:, 1], around[:, 2]]),
        axis=0,
    )
    ends = ~xp.isfinite(steps[1])  # one more use has no guarantee
    step = xp.where(ends, 0.0, steps[1])
    before = xp.where((floor > 0) & xp.isfinite(steps[0]), steps[0], step)
    after = xp.where(xp.isfinite(steps[2]), steps[2], step)

    def slope(one: Array, other: Array) -> Array:
        # Up to three times the smaller step, a cubic stays between its ends.
        return xp.clip((one + other) / 2, 0.0, 3 * xp.maximum(xp.minimum(one, other), 0.0))

    left, right = slope(before, step) - step, slope(step, after) - step
    rise = part * (step + (1 - part) * ((1 - part) * left - part * right))
    return xp.where(ends & (part > 0), xp.inf, rise).sum()


def interpolate(cost: Callable[[Uses, Array], Array], uses: Uses, axes: Axes) -> Array:
    """Return the cost of single mechanisms at their real counts.

    ``cost(uses, needed)`` takes whole counts. It may return 0 at once unless ``needed``.
    """
    real = sorted({axis for axis in axes if axis is not None})
    if not real:
        return cost(uses, xp.asarray(True))
    counts = xp.stack([uses[i][1] for i in real])
    floor = xp.floor(stop_gradient(counts))
    moves = np.kron(np.eye(len(real)), _NEIGHBOURS[:, None])
    points = xp.maximum(floor + np.vstack([np.zeros(len(real)), moves]), 0.0)

    def costs(uses: Uses, needed: Array) -> tuple[Array, Array]:
        def at(row: tuple[Array, Array]) -> Array:
            point, needed = row
            placed = zip(uses, axes, strict=True)
            whole = [(m, k if i is None else point[real.index(i)]) for (m, k), i in placed]
            return cost(whole, needed)

        found = map_rows(at, (points, needed), at_once=True)
        return found[0], found[1:].reshape(len(real), len(_NEIGHBOURS))

    # At a whole count the neighbours matter only to the derivative in the count, and they are
    # not computed unless that is asked for.
    part = stop_gradient(counts) - floor
    start, around = costs(uses, xp.append(True, xp.repeat(part > 0, len(_NEIGHBOURS))))
    value = start + _rise(start, around, floor, part)
    if on_numpy():
        return value
    slopes = frozen(costs(frozen(uses), xp.ones(len(points), bool)))
    moving = _rise(*slopes, floor, first_derivative_only(counts) - floor)
    return value + zero_with_derivatives_of(moving)
