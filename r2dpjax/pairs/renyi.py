"""The formulas for Rényi divergence, and for its conversion to (ε, δ).

They take t = order - 1, which float64 holds better than the order. A pair that looks the same
swapped has the divergence log(1 + t·X)/t, where the *excess* is

    X = E[(e^(tL) - 1)/t · (1 - e^(-order·L))]    over the positive privacy losses L.

Every factor is positive, so this is accurate for a tiny loss and at order 1, where X is the
Kullback-Leibler divergence.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.numerics.special import expm1, horner, log_exprel

RENYI_ROUNDING = 1e-13
"""Bounds the relative error of a closed form here: a few dozen roundings, of logarithms that
can be several hundred in size."""


def log_weight(t: Array, loss: Array) -> Array:
    """Return the log of X's integrand, less t · loss."""
    return jnp.log(loss) + log_exprel(-t * loss) + jnp.log(-expm1(-(1 + t) * loss))


def from_log_excess(t: Array, log_excess: Array) -> Array:
    """Return the divergence log(1 + t·X)/t from log X."""
    small = log_excess + jnp.log(stop_gradient(t)) < -9
    excess = jnp.exp(jnp.where(small, log_excess, 0.0))
    series = excess * horner((1, -1 / 2, 1 / 3, -1 / 4), t * excess)
    t = jnp.where(small, 1.0, t)
    return jnp.where(small, series, jnp.logaddexp(0.0, log_excess + jnp.log(t)) / t)


def log_delta_at_order(t: Array, rdp: Array, epsilon: Array) -> Array:
    """Return a log δ that follows from Rényi DP of order 1 + t.

    For every loss L, max(0, 1 - e^(ε - L)) <= e^(t(L - ε)) · t^t / (1 + t)^(1 + t). This is the
    expectation of that inequality.
    """
    return t * (rdp - epsilon - jnp.log1p(1 / t)) - jnp.log1p(t)


def epsilon_at_order(t: Array, rdp: Array, log_delta: Array) -> Array:
    """Invert `log_delta_at_order`."""
    return rdp - jnp.log1p(1 / t) - (log_delta + jnp.log1p(t)) / t
