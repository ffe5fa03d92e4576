"""The best of all laws, by the common tangent of the curve (g, c), and its certificate.

For any multiplier λ >= 0 and any private law, weak duality gives

    E[c] >= E[c + λ · g] >= min over v of c(v) + λ · g(v).

The first λ is that of the tangent at Laplace noise, -c′(ε)/g′(ε), where g′(ε) = ε. Each round then
finds the minima `low` <= ε <= `high` of c + λ · g on the two sides of ε, and takes their chord:

    λ ← (c(low) - c(high)) / (g(high) - g(low)).

This is column generation on the linear program and Newton's method on its dual at once: the loss
never rises, and it converges quadratically. At the end the chord touches the curve at both rates,
and the law with the weight g(high)/(g(high) - g(low)) on `low` attains the bound.

For the duality and its picture, see Boyd and Vandenberghe, "Convex Optimization", sections 5.1 to
5.3. On the dual, the rounds are those of Kelley, "The cutting-plane method for solving convex
programs", 1960.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from r2dpjax.laws import TwoPoint
from r2dpjax.metrics.assumptions import has_two_basins, known_loss_kind
from r2dpjax.metrics.base import LossKind
from r2dpjax.numerics.roots import implicit
from r2dpjax.search.two_rate.basins import Basins
from r2dpjax.search.two_rate.curve import Curve, Rates
from r2dpjax.search.two_rate.lower_bound import BOUND_TOLERANCE, lagrangian_floor
from r2dpjax.search.two_rate.scan import Scan

_RATE_ROUNDING = 1e-13
"""The relative error that a rate picks up on its way into log c. Times c's elasticity, it is an
error of log c."""

_LOG_ROUNDING = 4e-15
"""The relative error of log c itself, which is a difference of two logarithms."""

# At a large ε, c and multiplier · g are huge at the low rate, and cancel. These relative changes
# to the multiplier settle the sign of their sum.
_KEEP_LOW_RATE = 1e-12
"""While searching the sum is made negative, so that the low rate stays in the pair."""
_CLEAR_LOW_RATE = -1e-9
"""For the bound it is made positive, so that its rounding error cannot set the minimum."""

_WEIGHT_ROUNDING = 1e-15
"""The low rate's weight is rounded up by this, which is toward more noise."""


class Tangent(NamedTuple):
    """Where the tangent touches the curve, and the bound that follows.

    The last two fields are proved only for a loss of a known kind.
    """

    low: Scalar
    high: Scalar
    multiplier: Scalar
    log_estimate: Scalar  # of the least loss, in the metric's own units
    log_bound: Scalar
    laplace_optimal: Scalar


class _TangentSearch(NamedTuple):
    multiplier: Scalar
    minima: Rates  # of c + multiplier · g, from which the next minimization starts
    support: Rates  # of the best law so far. Both are ε for Laplace noise.
    beaten: Scalar  # whether any round has found a law that is better than Laplace noise


def common_tangent(curve: Curve) -> Tangent:
    """Solve one problem in a fixed number of rounds, without derivatives."""
    epsilon = curve.epsilon
    oracle = Basins(curve) if has_two_basins(curve.metric) else Scan(curve)
    elasticity = -curve.log_loss_and_slope(epsilon)[1] * epsilon
    first = jnp.maximum(elasticity / epsilon**2, 0.0)  # the tangent at Laplace noise
    rounding = _RATE_ROUNDING * jnp.abs(elasticity) + _LOG_ROUNDING * jnp.abs(curve.log_unit)
    rounding += oracle.rounding

    def improve(rates: Rates, multiplier: Scalar, by: Scalar | float) -> Rates:
        """Keep each rate whose Lagrangian is more than ``by`` under Laplace's, else take ε."""
        low, high = (jnp.where(curve.excess(v, multiplier) < -by, v, epsilon) for v in rates)
        return low, high

    def advance(index: Scalar, state: _TangentSearch) -> _TangentSearch:
        multiplier, rates, (low, high), beaten = state
        last = index == oracle.rounds
        nudge = jnp.where(last, _CLEAR_LOW_RATE, _KEEP_LOW_RATE) * (
            1 - _low_weight(curve, low, high)
        )
        chord = jnp.maximum(curve.chord(low, high) * (1 + nudge), 0.0)
        multiplier = jnp.where(low < high, chord, multiplier)
        rates = oracle.refine(multiplier, rates)
        better = improve(rates, multiplier, jnp.where(low < high, 0.0, rounding))
        support = _choose(last, (low, high), better)  # the last round only tightens the bound
        return _TangentSearch(multiplier, rates, support, beaten | (low < high))

    rates = pair = epsilon, epsilon
    if isinstance(oracle, Basins):  # it has few rounds, so it starts from the metric's own guess
        rates = oracle.start(first)
        pair = improve(rates, first, rounding)
        guess = oracle.guess()
        better = _choose(
            pair[0] < pair[1], _try_guess(curve, pair, guess), improve(guess, first, rounding)
        )
        low, high = (jnp.where(x == y, v, x) for x, y, v in zip(better, pair, rates, strict=True))
        rates, pair = (low, high), better
    state = _TangentSearch(first, rates, pair, jnp.zeros((), bool))
    multiplier, rates, (low, high), beaten = jax.lax.fori_loop(0, oracle.rounds + 1, advance, state)
    floor = jnp.minimum(*(_log_lagrangian(curve, v, multiplier) for v in rates))
    estimate = floor = jnp.minimum(floor, 0.0)
    kind = known_loss_kind(curve.metric)
    if isinstance(oracle, Scan) and kind != LossKind.UNKNOWN:
        monotone = kind == LossKind.MONOTONE
        floor = jnp.log(lagrangian_floor(curve, multiplier, jnp.exp(estimate), monotone))
        beaten |= floor < -2 * (BOUND_TOLERANCE + rounding)
    log_estimate, log_bound = (curve.log_unit + x - rounding for x in (estimate, floor))
    return Tangent(
        low, high, multiplier, log_estimate, log_bound, ~beaten & jnp.isfinite(log_bound)
    )


def _try_guess(curve: Curve, pair: Rates, guess: Rates) -> Rates:
    """Swap in each guessed rate that lies under the chord of a pair of distinct rates."""
    low, high = pair
    lower = curve.chord(guess[0], high) < curve.chord(low, high)
    low = jnp.where(lower, guess[0], low)
    lower = curve.chord(low, guess[1]) > curve.chord(low, high)
    return low, jnp.where(lower, guess[1], high)


def _choose(condition: Scalar, yes: Rates, no: Rates) -> Rates:
    return jnp.where(condition, yes[0], no[0]), jnp.where(condition, yes[1], no[1])


def _low_weight(curve: Curve, low: Scalar, high: Scalar) -> Scalar:
    """Return the weight on the low rate that makes E[g] = 0."""
    return curve.cost(high) / (curve.cost(high) - curve.cost(low))


def _log_lagrangian(curve: Curve, v: Scalar, multiplier: Scalar) -> Scalar:
    """Return log(c + multiplier · g), accurately both near 1 and near 0."""
    excess = curve.excess(v, multiplier)
    whole = jnp.exp(curve.log_loss(v)) + multiplier * curve.cost(v)
    return jnp.where(excess > -0.5, jnp.log1p(excess), jnp.log(jnp.maximum(whole, 0.0)))


def tangent_law(curve: Curve, tangent: Tangent, spend: Scalar, slack: Scalar) -> TwoPoint:
    """Return the law that a tangent describes, differentiable in everything in ``curve``.

    It spends ``spend``, a little under the curve's ε, and ``slack`` less if it has two rates.
    """
    epsilon = curve.epsilon
    fixed = jax.lax.stop_gradient(epsilon)
    idle = (tangent.multiplier == 0) & (tangent.low < fixed)  # less noise would not help
    pair = (tangent.low < fixed) & (tangent.high > fixed) & ~idle
    # Where there is no pair, these stand-ins keep NaN out of the gradients.
    low = jnp.where(pair | idle, tangent.low, fixed * (1 - 1e-4))
    high = jnp.where(pair, tangent.high, fixed * (1 + 1e-4))

    def stationarity(rates: Float[Array, "2"]) -> Float[Array, "2"]:
        # c′ + λ · g′ = 0 at both rates, where λ is their chord. At the solution λ is stationary in
        # both, so the Jacobian is diagonal, as `implicit` requires.
        multiplier = jnp.where(idle, 0.0, curve.chord(*rates))
        (c_low, g_low), (c_high, g_high) = map(curve.slopes, rates)
        return jnp.stack(
            [
                jnp.where(pair | idle, c_low + multiplier * g_low, rates[0]),
                jnp.where(pair, c_high + multiplier * g_high, rates[1]),
            ]
        )

    low, high = implicit(stationarity, jnp.stack([low, high]))
    p_low = _low_weight(curve._replace(epsilon=spend - slack), low, high) * (1 + _WEIGHT_ROUNDING)
    pair &= p_low < 1
    single = jnp.where(idle & (low < spend), low, spend)
    low, high = (jnp.where(pair, v, single) / curve.shift for v in (low, high))
    return TwoPoint(low, high, jnp.where(pair, p_low, 1.0))
