"""Integrals over a radius r of about r^power · e^(-rate · r), and sums over evenly spaced radii.

A rule covers the radii beyond some x. Its nodes are their offsets r - x, along a first axis, which
keep their digits however large x is.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.sphere import gauss_panels
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.types import Numeric

_NODES = 28
_DEPTH = 40.0
"""A band ends where the integrand has fallen to about e^-this of its peak."""

_SUMMED = 64
"""So many terms are added one by one. If more of them matter, they vary slowly enough for an
integral to stand for the rest, to about 1e-9."""

_GREGORY = (1 / 2, -1 / 12, 1 / 24, -19 / 720, 3 / 160, -863 / 60480, 275 / 24192, -33953 / 3628800)
"""A sum from k on, less the integral from k on, is these times the forward differences at k."""

_WEIGHTS = np.append(
    np.ones(_SUMMED),
    [
        sum(g * (-1) ** (n - j) * math.comb(n, j) for n, g in enumerate(_GREGORY))
        for j in range(len(_GREGORY))
    ],
)


class Band(NamedTuple):
    """The offsets between which an integrand matters, and that of its peak."""

    first: Array
    peak: Array
    last: Array

    @classmethod
    def of_power(cls, power: Array, rate: Array, x: Numeric) -> "Band":
        """Return the band of r^power · e^(-rate · r)."""
        start = rate * x
        spread, peak = xp.sqrt(2 * _DEPTH * power), xp.maximum(power - start, 0.0)
        slope = xp.maximum(1 - power / xp.maximum(start, power), 1e-300)
        reach = xp.minimum(_DEPTH + spread, _DEPTH / slope)
        return cls._scaled(rate, peak - spread, peak, peak + reach)

    @classmethod
    def of_chord(cls, power: Array, rate: Array, x: Numeric) -> "Band":
        """Return the band of √(r² - x²)^power · e^(-rate · r)."""
        start, half = rate * x, power / 2
        spread, peak = xp.sqrt(2 * _DEPTH * power), half + half**2 / (xp.hypot(half, start) + start)
        return cls._scaled(rate, peak - spread, peak, peak + _DEPTH + spread)

    @classmethod
    def _scaled(cls, rate: Array, *offsets: Array) -> "Band":
        return cls(*(stop_gradient(xp.maximum(offset, 0.0) / rate) for offset in offsets))

    def integral(self) -> tuple[Array, Array]:
        """Return nodes and weights that are even in √offset, in which a chord is smooth."""
        first, peak, last = xp.sqrt(xp.stack(xp.broadcast_arrays(*self)))
        middle = xp.maximum(peak, first + (last - first) / 3)
        roots, weights = gauss_panels(xp.stack([first, middle, last]), _NODES)
        return roots**2, 2 * roots * weights

    def sum(self, nearest: Array, smooth: Array | bool = False) -> tuple[Array, Array]:
        """Return nodes and weights for a sum over the offsets ``nearest``, ``nearest`` + 1, …

        Where ``smooth`` holds they are those of the `integral` instead.
        """
        nearest, smooth, *band = xp.broadcast_arrays(xp.where(smooth, 0.0, nearest), smooth, *self)
        fixed = stop_gradient(nearest)
        skipped = xp.floor(xp.maximum(band[0] - fixed, 0.0))
        terms = skipped + leading(np.arange(len(_WEIGHTS), dtype=float), fixed.ndim)
        start = xp.where(smooth, 0.0, fixed + skipped + _SUMMED)
        rest, weights = Band(*(xp.maximum(x, start) for x in band)).integral()
        offsets = xp.concatenate([xp.where(smooth, rest[:1], terms), rest - fixed])
        each = xp.where(smooth, 0.0, leading(_WEIGHTS, fixed.ndim))
        return nearest + offsets, xp.concatenate([each, weights])


def log_total(logs: Array, weights: Array) -> Array:
    """Return log Σ weights · e^logs over the first axis."""
    top = stop_gradient(logs.max(0))
    return top + xp.log((weights * xp.exp(logs - top)).sum(0))


def log_power_sum(power: Array, rate: Array, step: Array) -> Array:
    """Return log Σ r^power · e^(-rate · r) over r = step, step + 1, and so on."""
    radii, weights = Band.of_power(power, rate, 0.0).sum(step)
    return log_total(power * xp.log(radii) - rate * radii, weights)
