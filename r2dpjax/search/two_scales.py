"""A short quadrature rule on (0, ∞), for an integrand whose features lie near two lengths.

It is the trapezoid rule in a variable t. Around both lengths log x is t plus a constant. Toward 0
and ∞ it runs away double-exponentially, and it crosses a wide gap between the two in a few
smooth strides. Its error is not bounded, so it only steers a search.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading

_STEP = 0.4
_T = _STEP * np.arange(64) - 5.0  # the shorter length is at t = 0

_EVEN_GAP = 11.0
"""Lengths whose logarithms differ by less than this are covered by even steps."""

_LEFT, _RIGHT = np.exp(-2.0 - _T), np.exp(_T - 15.5)
_STRIDE_WIDTH = 0.6
_STRIDE = 1 / (1 + np.exp((6.5 - _T) / _STRIDE_WIDTH))


def two_scale_rule(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the logarithms of the nodes along a new first axis, and their weights in log x."""
    logs = jax.lax.stop_gradient((jnp.log(first), jnp.log(second)))
    start, gap = jnp.minimum(*logs), jax.nn.softplus(jnp.abs(logs[0] - logs[1]) - _EVEN_GAP)
    places, slopes, stride = (
        leading(x, start.ndim) for x in (_T - _LEFT + _RIGHT, 1 + _LEFT + _RIGHT, _STRIDE)
    )
    weights = _STEP * (slopes + gap * (stride * (1 - stride) / _STRIDE_WIDTH))
    return start + places + gap * stride, weights
