"""The log-MGF of a piece of a Gaussian, by quadrature around its mode.

The closed forms subtract nearly equal error functions in the far tails and on narrow intervals,
and their derivatives cancel worse still. Here the value and every derivative are averages with
positive weights, so nothing cancels at any degenerate end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.quadrature import gauss_legendre, leading


class Accuracy(NamedTuple):
    """A rule's number of nodes, and how far the log-density falls before it is cut off."""

    nodes: int
    depth: float


FULL = Accuracy(nodes=48, depth=43.0)
ROUGH = Accuracy(nodes=16, depth=16.0)


class _Window(NamedTuple):
    mode: Array
    slope: Array  # of the log-density at the mode
    start: Array  # measured from the mode
    length: Array
    whole: Array


def _window(tilt: Array, alpha: Array, width: Array, depth: float) -> _Window:
    """Find where exp((tilt - alpha) y - y²/2) on [0, width] is within e^-depth of its peak."""
    mode = stop_gradient(jnp.clip(tilt - alpha, 0.0, width))
    slope = tilt - (alpha + mode)
    interior = (mode > 0) & (mode < width)
    # At an interior mode the slope is a rounding error, which is large if the mode is huge.
    slope -= stop_gradient(jnp.where(interior, slope - jnp.clip(slope, -0.1, 0.1), 0.0))
    fall = stop_gradient(jnp.abs(slope))
    root = jnp.where(fall < 1e100, jnp.sqrt(fall * fall + 2 * depth), fall)
    reach = 2 * depth / (fall + root)
    to_start, to_end = mode < reach, width - mode < reach
    start = -jnp.where(to_start, mode, reach)
    whole = to_start & to_end
    length = jnp.where(whole, width, jnp.where(to_end, width - mode, reach) - start)
    return _Window(mode, slope, start, length, whole)


def gaussian_piece_log_mgf(
    t: Real, alpha: Real, width: Real, *, size_biased: bool = False, accuracy: Accuracy = FULL
) -> Array:
    """Return log E[e^(ty)] for the density proportional to exp(-(y + alpha)²/2) on [0, width].

    With ``size_biased`` the density has a further factor y.
    """
    ndim = len(jnp.broadcast_shapes(*map(jnp.shape, (t, alpha, width))))
    nodes, weights = (leading(x, ndim) for x in gauss_legendre(accuracy.nodes))
    base = _window(jnp.zeros(()), alpha, width, accuracy.depth)
    # A weak tilt reuses the untilted nodes, which keeps the relative accuracy as t goes to 0.
    weak = jnp.abs(t) * base.length < 0.5
    tilted = _window(jnp.where(weak, 0.0, t), alpha, width, accuracy.depth)

    def rule(window: _Window) -> tuple[Array, Real]:
        offset = window.start + window.length * nodes
        if size_biased:
            return offset, weights * ((window.mode + window.start) / window.length + nodes)
        return offset, weights

    offset, base_weights = rule(base)
    masses = base_weights * jnp.exp(offset * (base.slope - offset / 2))
    total = masses.sum(0)
    offset, tilted_weights = rule(tilted)
    growth = jnp.expm1(offset * jnp.where(weak, t, tilted.slope - offset / 2))
    ratio = jnp.where(weak, masses * growth, tilted_weights * (1 + growth)).sum(0) / total

    same = weak | (base.whole & tilted.whole)
    stretch = jnp.where(same, 1.0, tilted.length) / jnp.where(same, 1.0, base.length)
    moved = tilted.mode - base.mode
    peak = t * tilted.mode - moved * (alpha + base.mode + moved / 2)
    rest = jnp.log1p(jnp.where(weak, ratio, ratio - 1))
    return peak + rest + (2 if size_biased else 1) * jnp.log(stretch)
