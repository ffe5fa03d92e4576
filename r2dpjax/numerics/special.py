"""Special functions whose values and derivatives survive their degenerate ends.

Each branch is fed a harmless argument where it is not selected, so that it cannot put NaN into
a gradient.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.runtime.arrays import on_numpy, stop_gradient, xp
from r2dpjax.runtime.derivatives import with_derivative
from r2dpjax.runtime.types import Numeric

# log(sinh(x/2) / (x/2)) = sum over n of B(2n) x^(2n) / (2n (2n)!), with B the Bernoulli numbers.
EVEN_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_LOG_SINHC = [b / (2 * n * math.factorial(2 * n)) for n, b in enumerate(EVEN_BERNOULLI, start=1)]

_STEEPEST = 700.0  # whose exponential is still well inside float64


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Evaluate an elementwise function and its derivative. ``x`` has the result's shape."""

    def total(x: Array) -> tuple[Array, Array]:
        value = function(x)
        return value.sum(), value

    slope, value = jax.grad(total, has_aux=True)(x)
    return value, slope


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule. The coefficients start with the constant term."""
    total: Numeric = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return xp.asarray(total)


def elementwise(function: Callable[[Array], Array], orders: int = 2) -> Callable[[Numeric], Array]:
    """Differentiate a function of one number in forward mode, whatever mode its caller uses.

    The derivatives are the same, and reverse over reverse mode compiles to much less code.
    Where a scan drops the rule, ``function`` itself is differentiated, which is as right.
    """
    if orders == 0:
        return lambda x: function(jnp.asarray(x))
    wrapped = jax.custom_jvp(function)
    slope = elementwise(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], orders - 1)
    wrapped.defjvp(lambda xs, tangents: (wrapped(xs[0]), tangents[0] * slope(xs[0])))
    return lambda x: function(xp.asarray(x)) if on_numpy() else wrapped(x)


@elementwise
def log_exprel(x: Array) -> Array:
    """Return log((e^x - 1) / x), the log-MGF of the uniform law on [0, 1]."""
    small = xp.abs(x) < 0.7
    near = xp.where(small, x, 0.0)
    far = xp.where(small, 1.0, xp.abs(x))
    series = near / 2 + near * near * horner(_LOG_SINHC, near * near)
    direct = xp.where(x > 0, x, 0.0) + xp.log1p(-xp.exp(-far)) - xp.log(far)
    return xp.where(small, series, direct)


def log_sinhc(x: Array) -> Array:
    """Return log(sinh(x) / x) for x >= 0, with relative accuracy near 0."""
    small = x < 0.35
    square, far = xp.where(small, 2 * x, 0.0) ** 2, xp.where(small, 1.0, x)
    direct = far + xp.log1p(-xp.exp(-2 * far)) - xp.log(2 * far)
    return xp.where(small, square * horner(_LOG_SINHC, square), direct)


def computed_once(x: Array) -> Array:
    """Return x, by way of a division. XLA would copy cheaper operations into each of x's uses."""
    return x / jax.lax.stop_gradient(jnp.where(jnp.isnan(x), 2.0, 1.0))


def expm1(x: Numeric) -> Array:
    """Return e^x - 1. JAX derives its own as 1 + expm1(x), which is 0 below x = -37."""
    return with_derivative(xp.expm1(stop_gradient(x)), _expm1_tangent, x)


def _expm1_tangent(_: Array, inputs: Sequence[Array], tangents: dict[int, Array]) -> Array:
    return tangents[0] * jnp.exp(inputs[0])


def amplified(loss: Array, q: Array) -> Array:
    """Return log(1 - q + q · e^loss), to a few roundings, for q in (0, 1] and a finite loss."""
    huge = loss > _STEEPEST
    change = q * expm1(xp.where(huge, 0.0, loss))
    steep = change < -0.5  # 1 + change would cancel, and 1 - q is exact
    far = xp.where(steep, loss, 0.0)
    low = xp.where(far < -_STEEPEST, -_STEEPEST, far)
    fallen = xp.log(1 - q + q * xp.exp(low)) + xp.where(q == 1, far - low, 0.0)
    value = xp.where(steep, fallen, xp.log1p(xp.where(steep, 0.0, change)))
    return xp.where(huge, xp.logaddexp(loss + xp.log(q), 0.0), value)


def inverse_power_of_two(x: Array) -> Array:
    """Return the power of two that takes a positive x into [1, 2), with no derivatives.

    Scaling by it rounds nothing. It is made from x's exponent bits, as XLA would not fuse a
    division with what follows.
    """
    exponent = jax.lax.stop_gradient(x).view(jnp.int64) >> 52
    return ((2 * 1023 - exponent) << 52).view(jnp.float64)


def log_mix(probs: Sequence[Numeric], logs: Sequence[Numeric]) -> Array:
    """Return log(sum of p * e^l) for probabilities that add up to 1.

    A result near 0 keeps its relative accuracy, and a term of probability 0 has no effect on
    the value even if it is infinite.
    """
    terms = [
        (p, jnp.where((p == 0) & jnp.isinf(x), 0.0, x)) for p, x in zip(probs, logs, strict=True)
    ]
    top = functools.reduce(jnp.maximum, (jnp.where(p > 0, x, -jnp.inf) for p, x in terms))
    top = jax.lax.stop_gradient(top)
    finite = jnp.isfinite(top)
    shift = jnp.where(finite, top, 0.0)
    excess = sum(p * expm1(jnp.minimum(x, 700.0)) for p, x in terms)
    small = (jnp.abs(excess) < 0.5) & (top < 700)
    total = sum(p * jnp.exp(jnp.minimum(x - shift, 700.0)) for p, x in terms)
    result = jnp.where(
        small,
        jnp.log1p(jnp.where(small, excess, 0.0)),
        shift + jnp.log(jnp.where(finite, total, 1.0)),
    )
    return jnp.where(finite, result, top)
