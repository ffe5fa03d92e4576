"""Rényi differential privacy.

With t = order - 1, a pair that looks the same swapped has the divergence log(1 + t·X)/t, where

    X = E[(e^(tL) - 1)/t · (1 - e^(-order·L))]    over the positive losses L.

Every factor is positive, so this is accurate for a tiny loss and at order 1, where X is the
Kullback-Leibler divergence. The functions here take t, which float64 holds better than 1 + t.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.accounting import integral
from r2dpjax.accounting.pairs import (
    Atom,
    Mixed,
    atom,
    check_mechanism,
    fullest_split,
    gaussian_distance,
    is_spread,
    largest_loss,
    refuse_nan,
    worst_atom,
)
from r2dpjax.accounting.pure import AnyMechanism, pure_epsilon
from r2dpjax.accounting.spread import worst_total
from r2dpjax.mechanisms import R2DP, Gaussian, Laplace, R2DPExponential, R2DPGaussian, Staircase
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.numerics.checks import Interval, check_type
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.special import expm1, horner, log_exprel

ORDERS = Interval(1, math.inf, "[]")
LARGEST_ORDER = 1e12
"""Higher orders are charged the pure ε, except for plain Gaussian noise."""

_ROUND_UP = 1 + 1e-13
_EXP_REMAINDER = [1 / math.factorial(n + 2) for n in range(15)]


def _log_weight(t: Array, loss: Array) -> Array:
    """Return the log of X's integrand, less t · loss."""
    return jnp.log(loss) + log_exprel(-t * loss) + jnp.log(-expm1(-(1 + t) * loss))


def _from_log_excess(t: Array, log_excess: Array) -> Array:
    """Return log(1 + t·X)/t from log X."""
    small = log_excess + jnp.log(stop_gradient(t)) < -9
    excess = jnp.exp(jnp.where(small, log_excess, 0.0))
    series = excess * horner((1, -1 / 2, 1 / 3, -1 / 4), t * excess)
    t = jnp.where(small, 1.0, t)
    return jnp.where(small, series, jnp.logaddexp(0.0, log_excess + jnp.log(t)) / t)


def _of_atom(pair: Atom, t: Array) -> Array:
    log_excess = jnp.log(pair.mass) + t * pair.loss + _log_weight(t, pair.loss)
    return _ROUND_UP * _from_log_excess(t, log_excess)


def _of_laplace(epsilon: Array, t: Array) -> Array:
    """Use (2t + 1)·X = order·ε²·(t·h(tε) + order·h(-order·ε)), for h(x) = (e^x - 1 - x)/x²."""

    def log_h(x: Array) -> Array:
        small = jnp.abs(x) < 0.5
        far = jnp.where(small, 1.0, x)
        rise = jnp.where(far > 0, far, 0.0)
        direct = rise + jnp.log(jnp.exp(far - rise) - (1 + far) * jnp.exp(-rise))
        series = jnp.log(horner(_EXP_REMAINDER, jnp.where(small, x, 0.0)))
        return jnp.where(small, series, direct - 2 * jnp.log(jnp.abs(far)))

    order, moved = 1 + t, epsilon > 0
    epsilon = jnp.where(moved, epsilon, 1.0)
    up, down = log_h(t * epsilon), log_h(-order * epsilon)
    log_excess = up + jnp.log((t + order * jnp.exp(down - up)) * order / (2 * t + 1))
    return jnp.where(moved, _ROUND_UP * _from_log_excess(t, log_excess + 2 * jnp.log(epsilon)), 0.0)


def _of_mixture(mechanism: Mixed, shift: Array, t: Array) -> Array:
    def integrand(t: Array) -> integral.Integrand:
        return integral.Integrand(t, lambda loss: _log_weight(t, loss))

    panels = integral.plan(mechanism, shift, integrand(stop_gradient(t)))
    log_excess = integral.integrate(mechanism, shift, integrand(t), panels)
    value = (1 + integral.ALLOWANCE) * _from_log_excess(t, log_excess)
    if isinstance(mechanism, R2DPGaussian):
        return value
    return jnp.minimum(value, _of_atom(worst_atom(largest_loss(mechanism, shift)), t))


def divergence(mechanism: AnyMechanism, t: Array) -> Array:
    """Return the Rényi DP at the finite order 1 + t."""
    if isinstance(mechanism, Gaussian):
        return _ROUND_UP * (1 + t) * gaussian_distance(mechanism) ** 2 / 2
    if isinstance(mechanism, Laplace):  # convex in the shift
        count, shift, rest = fullest_split(mechanism)
        value = count * _of_laplace(largest_loss(mechanism, shift), t)
        if not is_spread(mechanism):
            return value
        return value + _of_laplace(largest_loss(mechanism, rest), t)
    if isinstance(mechanism, Staircase) and is_spread(mechanism):  # concave in the shift
        l0, _, l1 = bounds(mechanism.sensitivity)
        return l0 * _of_atom(atom(mechanism, l1 / l0), t)
    if isinstance(mechanism, R2DP | R2DPGaussian):
        if is_spread(mechanism):
            return worst_total(mechanism, t, lambda shift: _of_mixture(mechanism, shift, t))
        return _of_mixture(mechanism, jnp.asarray(mechanism.sensitivity), t)
    pair = atom(mechanism)  # type: ignore[arg-type]
    if isinstance(mechanism, R2DPExponential):  # its losses lie in an interval of length ε
        return jnp.minimum(_of_atom(pair, t), _ROUND_UP * (1 + t) * pair.loss**2 / 8)
    return _of_atom(pair, t)


def _closed_bound(mechanism: R2DP, t: Array) -> Array:
    def one_entry(shift: Array) -> Array:
        small = jnp.where(t > 0, t, t + 1e-100)
        up, down = (mechanism.law.log_mgf(x * shift) for x in (small, -1 - t))
        infinite = ~((up >= 0) & (up < jnp.inf))
        up = jnp.where(infinite, 1.0, up)
        # With both terms divided by e^up: their first-order parts cancel, hence the allowance.
        rising = (1 + t) * (1 + 2e-13) * -expm1(-up) / small
        excess = (rising + expm1(down) * jnp.exp(-up)) / (2 * t + 1)
        value = _from_log_excess(t, up + jnp.log(jnp.where(shift > 0, excess, 1.0)))
        return jnp.where(infinite, jnp.inf, jnp.where(shift > 0, _ROUND_UP * value, 0.0))

    count, shift, rest = fullest_split(mechanism)  # the bound is convex in the shift
    return count * one_entry(shift) + (one_entry(rest) if is_spread(mechanism) else 0.0)


@kernel(order=ORDERS)
def _rdp(mechanism: AnyMechanism, order: Real) -> Array:
    beyond = jnp.isinf(order) if isinstance(mechanism, Gaussian) else order > LARGEST_ORDER
    t, epsilon = jnp.where(beyond, 1.0, order - 1), pure_epsilon(mechanism)
    value = divergence(mechanism, t)
    if isinstance(mechanism, R2DP):
        # Close to a point mass the bound is tight, and is below the allowance for quadrature.
        bound = stop_gradient(_closed_bound(stop_gradient(mechanism), stop_gradient(t)))
        # It is trusted no further, as a user's MGF may be finite and wrong past its pole.
        tight = (bound < value) & (value - bound < 1e-9 * value + 1e-11 * epsilon)
        value = jnp.where(tight, bound + (value - stop_gradient(value)), value)
    return jnp.where(beyond | (epsilon < value), epsilon, value)


def rdp(mechanism: AnyMechanism, order: Real) -> Array:
    """Return the Rényi DP of one use: log E_P[(P/Q)^(order - 1)] / (order - 1), rounded up.

    P and Q are the outputs on the worst pair of neighbouring inputs. Order 1 gives the
    Kullback-Leibler divergence and order inf the pure ε. The value is exact for a scalar
    sensitivity, and covers every way to spread the change for a `VectorSensitivity`.

    >>> import r2dpjax as r2
    >>> print(rdp(r2.R2DP(r2.Gamma(2.0, 1.0)), [1, 2, float("inf")]).round(6))
    [0.848392 1.293013 2.079442]
    """
    check_mechanism(mechanism)
    return refuse_nan(_rdp(mechanism, order))


@kernel(order=ORDERS)
def _rdp_bound(mechanism: R2DP | Laplace, order: Real) -> Array:
    if isinstance(mechanism, Laplace):
        return _rdp(mechanism, order)
    beyond = order > LARGEST_ORDER
    return jnp.where(beyond, jnp.inf, _closed_bound(mechanism, jnp.where(beyond, 1.0, order - 1)))


def rdp_bound(mechanism: R2DP | Laplace, order: Real) -> Array:
    """Return the R²DP paper's closed-form upper bound on `rdp`, which is inf past M's pole.

    At order α and sensitivity Δ it is

        log[(α · M((α - 1)Δ) + (α - 1) · M(-αΔ)) / (2α - 1)] / (α - 1),

    and Δ · E[u] + M(-Δ) - 1 at order 1. This is the cost if the rate were made public, so it is
    tight only for a point mass.

    >>> import r2dpjax as r2
    >>> print(rdp_bound(r2.R2DP(r2.Gamma(2.0, 1.0)), [1, 2]).round(6))
    [1.25  inf]
    """
    check_type("mechanism", mechanism, (R2DP, Laplace), "an r2.R2DP or r2.Laplace")
    return refuse_nan(_rdp_bound(mechanism, order))
