"""Integrals over a cap of a sphere, whose integrand is about sin(θ)^power · e^(tilt · cos θ).

The variable is u = tan(θ/2), in which the sine and the cosine are rational and the integrand is
analytic. A cap reaches from u = 0 to its ``rim``, which is at most 1. In many dimensions nearly all
of the integral lies in a narrow band, so each rule covers only that.
"""

import math

from jax import Array

from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.types import Numeric

_NODES = 19
_DEPTH = 32.0
"""A band ends where the integrand has fallen to e^-this of its peak."""

_LEAST_BEND = 0.4
"""Toward the equator the log-integrand bends less, but on average by this share of its bend at the
peak. The least is 8/π² with no power, and 1/2 for a narrow peak."""


def gauss_panels(edges: Array, count: int = _NODES) -> tuple[Array, Array]:
    """Return Gauss nodes and weights between each two sorted edges, along a first axis."""
    nodes, weights = (leading(x, edges.ndim - 1) for x in gauss_legendre(count))
    start, width = edges[:-1, None], xp.diff(edges, axis=0)[:, None]
    shape = (count * (len(edges) - 1), *edges.shape[1:])
    return (start + width * nodes).reshape(shape), (width * weights).reshape(shape)


def peak_angle(power: Numeric, tilt: Numeric) -> Array:
    """Return the angle, above 0, at which the integrand is largest."""
    ratio = xp.clip(power / tilt, 1e-300, 1e150)
    return xp.arctan(xp.sqrt(ratio * (ratio / 2 + xp.sqrt(ratio**2 / 4 + 1))))


def inner_angle(power: Numeric, tilt: Numeric, angle: Array, depth: Numeric = _DEPTH) -> Array:
    """Return where the integrand has fallen by e^``depth``, from an angle at or before its peak.

    The logarithm bends ever more toward the pole, so it lies under its parabola at ``angle``.
    """
    slope = xp.maximum(power / xp.tan(angle) - tilt * xp.sin(angle), 0.0)
    spread = xp.sqrt(2 * depth * _bend(power, tilt, angle))
    return xp.maximum(angle - 2 * depth / (slope + xp.hypot(slope, spread)), 0.0)


def _outer_angle(power: Array, tilt: Array, peak: Array) -> Array:
    """Return where the band ends past its peak. A Newton step from outside it stays outside."""
    reach = xp.sqrt(2 * _DEPTH / (_LEAST_BEND * _bend(power, tilt, peak)))
    angle = xp.minimum(peak + reach, math.pi / 2)
    fall = 2 * tilt * xp.sin((angle + peak) / 2) * xp.sin((angle - peak) / 2)
    fall = fall - power * xp.log(xp.sin(angle) / xp.sin(peak))
    slope = tilt * xp.sin(angle) - power / xp.tan(angle)
    return angle - xp.where(fall > _DEPTH, (fall - _DEPTH) / slope, 0.0)


def _bend(power: Numeric, tilt: Numeric, angle: Array) -> Array:
    return power / xp.sin(angle) ** 2 + tilt * xp.cos(angle)


def cap_rule(power: Array, tilt: Array, rim: Array, steepness: Array) -> tuple[Array, ...]:
    """Return nodes, weights and the peak in u, for an integrand with one more factor.

    That is like 1 - e^(-``steepness`` · (cos θ - its value at the rim)).
    """
    power, tilt, end, steepness = stop_gradient(xp.broadcast_arrays(power, tilt, rim, steepness))
    peak = peak_angle(power, tilt)
    top = xp.minimum(peak, 2 * xp.arctan(end))
    angles = inner_angle(power, tilt, top), top, _outer_angle(power, tilt, peak)
    first, middle, last = (xp.minimum(xp.tan(angle / 2), end) for angle in angles)
    # Past this node the factor is 1, to rounding.
    versine = xp.maximum(2 * end**2 / (1 + end**2) - _DEPTH / steepness, 0.0)
    layer = xp.sqrt(versine / (2 - versine))
    layer = xp.where(layer > first, xp.minimum(layer, last), (first + middle) / 2)
    edges = xp.stack([first, xp.minimum(middle, layer), xp.maximum(middle, layer), last])
    return *gauss_panels(edges * rim / end), middle


def log_cap(power: Array, rim: Array) -> Array:
    """Return the log of the integral of sin(θ)^power over a cap, for a power of 1 or more."""
    exponent, end = stop_gradient(xp.broadcast_arrays(power, rim))
    start = xp.tan(inner_angle(exponent, 0.0, 2 * xp.arctan(end)) / 2) / end
    share, weights = gauss_panels(xp.stack([start, xp.ones_like(start)]))
    stretch = (1 + rim**2) / (1 + (share * rim) ** 2)
    total = (weights * stretch * xp.exp(power * xp.log(share * stretch))).sum(0)
    return (power + 1) * xp.log(2 * rim / (1 + rim**2)) + xp.log(total)
