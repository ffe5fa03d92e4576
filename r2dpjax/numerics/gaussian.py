"""The log-MGF of a piece of a Gaussian, by Gauss-Legendre quadrature around its mode.

The closed forms subtract nearly equal error functions in the far tails and on narrow intervals,
and their derivatives cancel worse still. Here the value and every derivative are averages with
positive weights, so nothing cancels at any degenerate end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.runtime.derivatives import with_derivative
from r2dpjax.runtime.types import Numeric


class Accuracy(NamedTuple):
    """A rule's number of nodes, and how far the log-density falls before it is cut off."""

    nodes: int
    depth: float


FULL = Accuracy(nodes=48, depth=43.0)
ROUGH = Accuracy(nodes=16, depth=16.0)

MODE_SLOPE_ROUNDING = 0.1
"""The largest slope that is kept at an interior mode. The true one is 0, and the computed one is
the rounding error of the mode, which is large if the mode is huge."""


class _Window(NamedTuple):
    mode: Array
    slope: Array  # of the log-density at the mode
    start: Array  # measured from the mode
    length: Array
    whole: Array


def _window(tilt: Array, alpha: Numeric, width: Numeric, depth: float) -> _Window:
    """Find where exp((tilt - alpha) y - y²/2) on [0, width] is within e^-depth of its peak."""
    mode = stop_gradient(jnp.clip(tilt - alpha, 0.0, width))
    slope = tilt - (alpha + mode)
    interior = (mode > 0) & (mode < width)
    kept = jnp.clip(slope, -MODE_SLOPE_ROUNDING, MODE_SLOPE_ROUNDING)
    slope -= stop_gradient(jnp.where(interior, slope - kept, 0.0))
    fall = stop_gradient(jnp.abs(slope))
    root = jnp.where(fall < 1e100, jnp.sqrt(fall * fall + 2 * depth), fall)
    reach = 2 * depth / (fall + root)
    to_start, to_end = mode < reach, width - mode < reach
    start = -jnp.where(to_start, mode, reach)
    whole = to_start & to_end
    length = jnp.where(whole, width, jnp.where(to_end, width - mode, reach) - start)
    return _Window(mode, slope, start, length, whole)


def gaussian_piece_log_mgf(
    t: Numeric,
    alpha: Numeric,
    width: Numeric,
    *,
    size_biased: bool = False,
    accuracy: Accuracy = FULL,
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

    def rule(window: _Window) -> tuple[Array, Array | np.ndarray]:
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


def gaussian_piece_log_mass(alpha: Array, width: Array) -> Array:
    """Return the log of the integral of exp(-alpha · y - y²/2) over [0, width].

    The arguments have one shape. It and its first derivatives need no memory for the nodes.
    """
    value = _log_mass_and_mean(*stop_gradient((alpha, width)))[0]
    return with_derivative(value, _log_mass_tangent, alpha, width)


def _log_mass_tangent(
    log_mass: Array, inputs: Sequence[Array], tangents: dict[int, Array]
) -> Array:
    alpha, width = inputs
    end = jnp.where(width < jnp.inf, width, 0.0)
    log_density_at_end = jnp.where(width < jnp.inf, -end * (alpha + end / 2) - log_mass, -jnp.inf)
    partials = -_log_mass_and_mean(alpha, width)[1], jnp.exp(log_density_at_end)
    return jnp.asarray(sum(partials[i] * tangent for i, tangent in tangents.items()))


def _log_mass_and_mean(alpha: Array, width: Array) -> tuple[Array, Array]:
    window = _window(jnp.zeros(()), alpha, width, FULL.depth)

    def add(sums: tuple[Array, Array], rule: Sequence[Array]) -> tuple[tuple[Array, Array], None]:
        node, weight = rule
        offset = window.start + window.length * node
        mass = weight * jnp.exp(offset * (window.slope - offset / 2))
        return (sums[0] + mass, sums[1] + mass * (window.mode + offset)), None

    zero = jnp.zeros_like(window.length)
    nodes_and_weights = tuple(map(jnp.asarray, gauss_legendre(FULL.nodes)))
    (mass, moment), _ = jax.lax.scan(add, (zero, zero), nodes_and_weights)
    log_peak = -window.mode * (alpha + window.mode / 2)
    return log_peak + jnp.log(window.length * mass), moment / mass
