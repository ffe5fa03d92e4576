"""Check the derivatives of a user's log-MGF against its own values.

A guard such as ``jnp.minimum(t, 0.0)`` or ``jnp.where(t == 0, 0.0, ...)`` leaves the values right,
but `jax.grad` differentiates the guard, and ε is then too low. So each derivative that the
accountants use must be matched by Richardson extrapolation of backward differences.

The steps shrink until one matches, since a law can have rates of any size. A short step might
stay inside the guard and match it, so on the way no chord may contradict the derivative: the
functions are convex, which puts it between the chords on its left and on its right.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.laws.moments import HasMGF, log_mgf_and_slope, mean_rate
from r2dpjax.numerics.quadrature import leading
from r2dpjax.runtime.checks import Rule
from r2dpjax.runtime.kernels import kernel

_SLOPE_TOLERANCE = 1e-8
_CURVATURE_TOLERANCE = 1e-6
_CONTRADICTION = 100
"""A chord counts against a derivative once it is this many tolerances on the wrong side."""

_VALUE_ROUNDING = 1e-14  # of K, relative to its size
_AT_ZERO = 1e-10  # how far K(0) may be from 0
_NEGLIGIBLE = -200.0  # a K below which a point of the grid has no bearing on δ

_RATIO = 1.9  # not a power of two, at which rounded values can look like a smooth function
_ORDER = 5
_MOST_STEPS = 200
_GRID = np.geomspace(0.03, 300, 5)  # in units of the noise's scale

_TRUE_DERIVATIVES = (
    "a log-MGF whose derivatives under jax.grad agree with its values. Either it is not that of a "
    "positive rate, or it loses digits, or a guard such as jnp.minimum(t, 0) or "
    "jnp.where(t == 0, ...) is being differentiated. Use log1p and expm1, and near a removable "
    "singularity a Taylor series of second order or more"
)


def _is_law(node: object) -> bool:
    return hasattr(node, "log_mgf")


def is_built_in(tree: object) -> bool:
    """Say whether every law in a pytree is one of the library's own, whose formulas are tested."""
    parts = jax.tree.leaves(tree, is_leaf=lambda node: _is_law(node) and node is not tree)
    own = not _is_law(tree) or type(tree).__module__.startswith("r2dpjax.")
    return own and all(is_built_in(part) for part in parts if _is_law(part))


def derivative_rules(
    law: HasMGF, shifts: list[Array], curvature_at_zero: bool = False
) -> Iterator[Rule]:
    """Yield the check of a law that is not built in, for a caller that uses it at ``shifts``."""
    if not is_built_in(law):
        agree = _derivatives_agree(law, shifts, curvature_at_zero)
        yield Rule("log_mgf", f"that of {type(law).__name__}", agree, _TRUE_DERIVATIVES)


class _Ladder(NamedTuple):
    taken: Array
    step: Array
    table: list[Array]  # the last row of Richardson's table
    matched: Array
    open: Array


def _matches(
    rise: Callable[[Array], Array],
    claimed: Array,
    x: Array,
    first: Array,
    noise: Array,
    tolerance: float,
) -> Array:
    """Say where ``claimed`` is the slope at -x of a convex function that rises by ``rise``."""

    def shrink(state: _Ladder) -> _Ladder:
        ahead = jnp.where(state.step < x, state.step, 0.0)
        behind, forward = rise(jnp.stack([-state.step, ahead]))
        row = [-behind / state.step]
        for order, earlier in enumerate(state.table[:-1], start=1):
            row.append(row[-1] + (row[-1] - earlier) / (_RATIO**order - 1))
        slack = tolerance * claimed + noise / state.step
        overshoot = jnp.fmax(row[0] - claimed, jnp.where(ahead > 0, claimed - forward / ahead, 0))
        refuted = overshoot > _CONTRADICTION * slack
        close = (jnp.abs(jnp.stack(row) - claimed) <= slack).any(0)
        matched = state.matched | (state.open & close & ~refuted)
        still_open = state.open & ~close & ~refuted
        return _Ladder(state.taken + 1, state.step / _RATIO, row, matched, still_open)

    table = [jnp.full_like(claimed, jnp.nan)] * (_ORDER + 1)
    start = _Ladder(jnp.zeros((), int), first, table, jnp.zeros(x.shape, bool), claimed > 0)
    return jax.lax.while_loop(
        lambda state: state.open.any() & (state.taken < _MOST_STEPS), shrink, start
    ).matched


@kernel()
def _derivatives_agree(law: HasMGF, shifts: list[Array], curvature_at_zero: bool) -> Array:
    """Say for each member of a batch whether K′ agrees with K, and K″ with K′.

    K′ is checked at 0, at the shifts and on a coarse grid. K″ is checked at the shifts, where it
    shows a guard that replaces K by its tangent, and at 0 if the caller uses it there.
    """
    batch = jnp.broadcast_shapes(law.batch_shape, *map(jnp.shape, shifts))
    grid = leading(_GRID, len(batch)) / mean_rate(law)
    points = [jnp.zeros(()), *shifts, *grid]
    x = stop_gradient(jnp.stack([jnp.broadcast_to(point, batch) for point in points]))

    def evaluate(t: Array) -> tuple[Array, Array]:
        return stop_gradient(log_mgf_and_slope(law, t))

    value, slope = evaluate(-x)
    first = jnp.maximum(1.0, 1e-3 * jnp.abs(value)) / slope
    noise = _VALUE_ROUNDING * jnp.abs(value)
    slopes_agree = _matches(
        lambda h: evaluate(h - x)[0] - value, slope, x, first, noise, _SLOPE_TOLERANCE
    )

    # M′ is convex too. It is taken in units of its value at -x, and t in units of 1/K′(-x).
    near = slice(0 if curvature_at_zero else 1, 1 + len(shifts))
    at, level, unit = x[near], value[near], slope[near]

    def relative_rise(h: Array) -> Array:
        there, steepness = evaluate(h / unit - at)
        return jnp.exp(there - level) * steepness / unit - 1

    bend = stop_gradient(jax.jvp(lambda t: log_mgf_and_slope(law, t)[1], (-at,), (1 / unit,))[1])
    curvatures_agree = _matches(
        relative_rise,
        1 + bend / unit,
        at * unit,
        jnp.ones_like(at),
        noise[near],
        _CURVATURE_TOLERANCE,
    )

    # Where K or K′ has left float64's range, ε is inf or NaN, which is not too low.
    idle = ~jnp.isfinite(value) | (slope == 0)
    idle = idle.at[0].set(False).at[-len(_GRID) :].max(value[-len(_GRID) :] < _NEGLIGIBLE)
    agree = (slopes_agree | idle).all(0) & (curvatures_agree | idle[near]).all(0)
    agree &= jnp.abs(value[0]) <= _AT_ZERO
    scalar = len(shifts) == 1
    return agree | jnp.isnan(value[1]) if scalar else agree  # a NaN there makes ε NaN by itself
