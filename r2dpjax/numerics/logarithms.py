"""Logarithms that XLA can vectorize on a CPU.

For a float64 log it calls a scalar routine, which unvectorizes the whole loop around it. These
split off the exponent and sum the series of 2 · atanh((m - 1)/(m + 1)) instead, which is five times
as fast and right to a few roundings. Each is one primitive, so that tracing and differentiating
cost no more, and it becomes XLA's own logarithm wherever the series would not pay for its code.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from r2dpjax.runtime.compilation import is_compiling_lightly
from r2dpjax.runtime.types import Numeric

_TWO_ATANH = [2 / (2 * n + 1) for n in range(1, 11)]
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # of √½ as a float64
_SMALLEST_NORMAL = 2.0**-1022

_LEAST_SIZE = 16
"""A shorter array gains nothing from vector instructions."""


def _split(x: Array) -> tuple[Array, Array]:
    """Write a positive, normal x as 2^exponent · m with m in [√½, √2), and return both."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    return exponent.astype(jnp.int32), mantissa


def _series(exponent: Array, excess: Array) -> Array:
    """Return log(2^exponent · (1 + excess)), for an excess from √½ - 1 to √2 - 1."""
    s = excess / (2 + excess)
    square, total = s * s, jnp.asarray(_TWO_ATANH[-1])
    for coefficient in reversed(_TWO_ATANH[:-1]):
        total = total * square + coefficient
    # 2s is excess - s · excess, and so the leading term is exact.
    return exponent * math.log(2) + (excess - s * (excess - square * total))


def _with_limits(x: Array, series: Array) -> Array:
    """Make the series infinite at 0 and inf, and NaN at NaN and at negative numbers.

    It ends in a division because XLA copies cheaper operations into each of their uses.
    """
    ordinary = (x >= _SMALLEST_NORMAL) & (x < jnp.inf)  # XLA flushes a subnormal number to 0
    return series / jnp.where(ordinary, 1.0, jnp.where(x >= 0, 0.0, jnp.nan))


def series_log(x: Array) -> Array:
    """Return log x by the series, with no derivative."""
    exponent, mantissa = _split(jnp.abs(x))
    return _with_limits(x, _series(exponent, mantissa - 1))


def series_log1p(x: Array) -> Array:
    """Return log(1 + x) by the series, with no derivative."""
    exponent, mantissa = _split(jnp.abs(1 + x))
    return _with_limits(1 + x, _series(exponent, jnp.where(exponent == 0, x, mantissa - 1)))


def _primitive(
    own: Callable[[Array], Array], series: Callable[[Array], Array], offset: float
) -> Primitive:
    def lower_for_cpu(context: Any, x: Any) -> Any:
        (aval,) = context.avals_in
        pays = aval.dtype == jnp.float64 and aval.size >= _LEAST_SIZE
        function = series if pays and not is_compiling_lightly() else own
        return mlir.lower_fun(function, multiple_results=False)(context, x)

    primitive = Primitive(f"r2dpjax_{own.__name__}")
    primitive.def_impl(own)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(own, multiple_results=False))
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu")
    ad.defjvp(primitive, lambda tangent, x: tangent / (x + offset if offset else x))
    batching.defvectorized(primitive)
    return primitive


_log = _primitive(jax.lax.log, series_log, 0.0)
_log1p = _primitive(jax.lax.log1p, series_log1p, 1.0)


def log(x: Numeric) -> Array:
    """Do as `jax.numpy.log`, for floating-point numbers."""
    return _log.bind(jnp.asarray(x))


def log1p(x: Numeric) -> Array:
    """Do as `jax.numpy.log1p`, for floating-point numbers."""
    return _log1p.bind(jnp.asarray(x))
