"""Pure differential privacy.

R²DP's density M′(-|x|)/2 is log-convex in |x|, so a shift by Δ changes it most at x = 0:

    ε(Δ) = log K′(0) - log K′(-Δ) - K(-Δ).

This is concave in Δ. A change spread over l0 entries therefore costs most when it is spread
evenly, l0 · ε(l1/l0), and with no bound on l0 it costs l1 · ε′(0) = l1 · E[u²]/E[u].
"""

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Law, log_mgf_and_slope
from r2dpjax.mechanisms import (
    R2DP,
    Laplace,
    Mechanism,
    R2DPExponential,
    RandomizedResponse,
    Staircase,
    VectorSensitivity,
)
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.numerics.checks import check_type
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.precision import Real

AnyMechanism = Mechanism | R2DPExponential | RandomizedResponse

_ROUNDING = 1e-13
"""Bounds the error of ε, relative to 1 + ε. The tests hold every law to it against mpmath."""


def shift_epsilon(law: Law, shift: Real) -> Array:
    """Return ε(shift) for one entry as float64 computes it, with no allowance for rounding."""
    value, slope = log_mgf_and_slope(law, -shift)
    return jnp.log(law.mean() / slope) - value


def initial_slope(law: Law) -> Array:
    """Return ε′(0) = K′(0) + K″(0)/K′(0)."""
    zero = jnp.zeros(law.batch_shape)
    mean, variance = jax.jvp(lambda t: log_mgf_and_slope(law, t)[1], (zero,), (zero + 1,))
    return mean + variance / mean


def r2dp_epsilon(mechanism: R2DP, *, round_up: bool = True) -> Array:
    """Return R²DP's ε for a scalar or vector sensitivity."""
    law, (l0, _, l1) = mechanism.law, bounds(mechanism.sensitivity)
    entries = jnp.where(jnp.isinf(l0), 1.0, l0)
    epsilon = entries * shift_epsilon(law, l1 / entries)
    if not (round_up or isinstance(mechanism.sensitivity, VectorSensitivity)):
        return epsilon
    tangent = l1 * initial_slope(law)
    epsilon = jnp.where(jnp.isinf(l0), tangent, epsilon)
    if not round_up:
        return epsilon
    # The allowance would swamp a tiny ε. There the tangent is the tighter upper bound, and it
    # is trusted as far as it agrees with the formula.
    allowance = _ROUNDING * (entries + epsilon)
    tangent *= 1 + _ROUNDING
    tighter = jnp.abs(tangent - epsilon) < allowance
    raise_by = jnp.where(tighter, tangent - epsilon, allowance)
    return epsilon + jax.lax.stop_gradient(raise_by)


@kernel()
def pure_epsilon(mechanism: AnyMechanism) -> Array:
    """Return the least ε for which one use of the mechanism is ε-DP, rounded up."""
    kinds = (Mechanism, R2DPExponential, RandomizedResponse)
    check_type("mechanism", mechanism, kinds, "a mechanism such as r2.R2DP(law)")
    if isinstance(mechanism, R2DP):
        return r2dp_epsilon(mechanism)
    if isinstance(mechanism, R2DPExponential):
        return -2 * (1 + _ROUNDING) * mechanism.law.log_mgf(-mechanism.sensitivity)
    if isinstance(mechanism, Laplace | Staircase | RandomizedResponse):
        return jnp.broadcast_to(mechanism.epsilon, mechanism.batch_shape)
    return jnp.full(mechanism.batch_shape, jnp.inf)


@kernel()
def can_beat_laplace(mechanism: R2DP) -> Array:
    """Test the paper's necessary condition for more usefulness than Laplace: ε < K(Δ).

    False rules the law out at every γ, by Jensen's inequality. True promises nothing.

    >>> import r2dpjax as r2
    >>> print(can_beat_laplace(r2.R2DP(r2.Uniform(0.5, 9.0), sensitivity=1.2)))
    True
    """
    check_type("mechanism", mechanism, R2DP, "an r2.R2DP")
    return pure_epsilon(mechanism) < mechanism.law.log_mgf(bounds(mechanism.sensitivity).l1)
