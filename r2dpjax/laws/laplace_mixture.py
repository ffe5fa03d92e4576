"""The density of L/u, for standard Laplace noise L and a rate u from any law.

`jax.grad` supplies the derivatives of the MGF. Two rates are what most searches return, and
their closed forms compile to a fraction of that code.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Law
from r2dpjax.laws.moments import log_mgf_and_slope, mean_rate
from r2dpjax.laws.two_point import TwoPoint
from r2dpjax.numerics.special import inverse_power_of_two


def log_density(law: Law, x: Array) -> Array:
    """Return log(M′(-x)/2) for x >= 0."""
    value, slope = _two_rates(law, x) if type(law) is TwoPoint else log_mgf_and_slope(law, -x)
    return jnp.where(value == -jnp.inf, value, value + jnp.log(slope) - math.log(2))


def log_density_fall(law: Law, x: Array) -> tuple[Array, Array]:
    """Return how far the log-density falls from 0 to x, and the mean rate."""
    if type(law) is TwoPoint:
        rate, (value, slope) = mean(law), _two_rates(law, x)
    else:  # one evaluation at both points, so that the law's code is compiled once
        t = jnp.broadcast_to(-x, jnp.broadcast_shapes(jnp.shape(x), law.batch_shape))
        (_, value), (rate, slope) = log_mgf_and_slope(law, jnp.stack([jnp.zeros_like(t), t]))
    return jnp.log(rate / slope) - value, rate


def initial_fall(law: Law, rate: Array) -> Array:
    """Return the slope of that fall at 0, K′(0) + K″(0)/K′(0), given the mean ``rate`` K′(0)."""
    if type(law) is TwoPoint:
        low, high = law.p_low * law.low / rate, (1 - law.p_low) * law.high / rate
        return low * law.low + high * law.high
    # K″ is taken in units of the mean, since the square of a small rate underflows.
    zero, factor = jnp.zeros_like(rate), inverse_power_of_two(rate)
    scaled_variance = jax.jvp(lambda t: log_mgf_and_slope(law, t)[1], (zero,), (factor,))[1]
    return rate + scaled_variance / (rate * factor)


def mean(law: Law) -> Array:
    """Return E[u]."""
    if type(law) is TwoPoint:
        return law.p_low * law.low + (1 - law.p_low) * law.high
    return mean_rate(law)


def _two_rates(law: TwoPoint, x: Array) -> tuple[Array, Array]:
    """Return K(-x), with absolute accuracy only, and K′(-x)."""
    least = jax.lax.stop_gradient(jnp.where(law.p_low > 0, law.low, law.high))
    # The cap matters only to a low rate of probability 0, whose term must not be 0 · inf.
    low = law.p_low * jnp.exp(jnp.minimum((least - law.low) * x, 700.0))
    high = (1 - law.p_low) * jnp.exp((least - law.high) * x)
    total = low + high
    return jnp.log(total) - least * x, low / total * law.low + high / total * law.high
