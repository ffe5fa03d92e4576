"""Tails of the discrete normal distribution, whose mass at k is proportional to e^(-k²/2σ²)."""

import math

import numpy as np
from jax import Array

from r2dpjax.numerics.mills import log_mills
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import EVEN_BERNOULLI
from r2dpjax.runtime.arrays import (
    xp,
)

_TERMS = 96
_WIDE, _STEEP = 10.0, 0.45
"""Below this σ, or where the log-mass falls faster than this, the last term is under e^-43."""

_MIDPOINT_SERIES = [
    (2.0 ** (1 - n) - 1) * b / math.factorial(n)
    for n, b in zip(range(2, 16, 2), EVEN_BERNOULLI, strict=False)
]
"""The Euler-Maclaurin coefficients of the midpoint rule. Elsewhere each term is under a hundredth
of the one before."""


def log_total(sigma: Array) -> Array:
    """Return the log of the sum of e^(-k²/2σ²) over all integers."""
    return xp.log1p(2 * xp.exp(_log_sum_from(sigma, xp.ones(()))))


def log_at_least(sigma: Array, k: Array) -> Array:
    """Return log P(X >= k) for a whole k, with relative accuracy in the right tail."""
    upper = _log_sum_from(sigma, xp.where(k > 0, k, 1 - k)) - log_total(sigma)
    return xp.where(k > 0, upper, xp.log1p(-xp.exp(upper)))


def _log_sum_from(sigma: Array, k: Array) -> Array:
    sigma, k = xp.broadcast_arrays(sigma, k)
    direct = (sigma < _WIDE) | (k / sigma > _STEEP * sigma)
    steps = leading(np.arange(1.0, _TERMS), k.ndim) / sigma
    summed = xp.log1p(xp.exp(-steps * (k / sigma + steps / 2)).sum(0)) - (k / sigma) ** 2 / 2

    sigma = xp.where(direct, _WIDE, sigma)
    z = xp.where(direct, 0.0, k - 0.5) / sigma
    # Hermite polynomials of degrees 2n and 2n + 1, each over that power of σ.
    even, odd, series = xp.ones_like(z), z / sigma, xp.zeros_like(z)
    for n, coefficient in enumerate(_MIDPOINT_SERIES):
        series = series + coefficient * odd
        even = (z * odd - (2 * n + 1) * even / sigma) / sigma
        odd = (z * even - (2 * n + 2) * odd / sigma) / sigma
    integrated = xp.log(sigma * xp.exp(log_mills(z)) + series) - z * z / 2
    return xp.where(direct, summed, integrated)
