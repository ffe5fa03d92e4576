"""Minimize c + multiplier · g on each side of ε, for a loss that gives at most two basins.

A minimum solves log(-c′) - log(g′) = log(multiplier). The left side is convex along the lower
basin's branch and concave along the upper one's, so Newton's method, started from outside,
approaches each outermost root without passing it. See docs/mathematics.md.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from r2dpjax.metrics.base import TwoBasinMetric
from r2dpjax.search.two_rate.curve import Curve, Rates

_LEAST_RISE = 1e-9
"""Where the upper basin has vanished, this turns Newton's step into a long one toward ε."""


class Basins:
    """Newton's method in both basins, which carries on from its last iterates."""

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self.metric = cast(TwoBasinMetric, curve.metric)
        self.rounds = self.metric.tangent_rounds
        self.rounding = 0.0  # the error that a quadrature would add to log c
        # Converts the curve's log(-c′) to the metric's own units.
        self.offset = curve.log_unit + jnp.log(curve.shift)

    def start(self, multiplier: Scalar) -> Rates:
        """Return the two minima for a first multiplier."""
        rates = jnp.minimum(self.curve.epsilon, 1.0), self._rate(jnp.log(multiplier))
        return self.refine(multiplier, rates, steps=self.rounds + 2)

    def guess(self) -> Rates:
        """Return rates that are close to optimal where the rounds alone would be slow."""
        epsilon = self.curve.epsilon
        low, high = self.metric.guess_rates(epsilon, self.curve.shift)
        return jnp.where((low > 0) & (low < epsilon), low, epsilon), jnp.fmax(high, epsilon)

    def refine(self, multiplier: Scalar, rates: Rates, steps: int = 2) -> Rates:
        """Return the two minima, given those for a nearby multiplier."""
        level = jnp.log(multiplier)

        def step(_: int, rates: Rates) -> Rates:
            return self._step_low(rates[0], level), self._step_high(rates[1], level)

        return jax.lax.fori_loop(0, steps, step, rates)

    def _rate(self, log_slope: Scalar) -> Scalar:
        """Return the rate of at least ε at which log(-c′) has this value."""
        rate = self.metric.rate_at_slope(log_slope + self.offset) * self.curve.shift
        return jnp.maximum(rate, self.curve.epsilon)

    def _log_slope(self, v: Scalar) -> tuple[Scalar, Scalar]:
        """Return log(-c′(v)) and its derivative."""

        def log_slope(v: Scalar) -> Scalar:
            log_loss, slope = self.curve.log_loss_and_slope(v)
            return log_loss + jnp.log(-slope)

        return jax.jvp(log_slope, (v,), (jnp.ones_like(v),))

    def _step_low(self, v: Scalar, level: Scalar) -> Scalar:
        """Take a Newton step toward the minimum below ε, where gain = price:

            gain = e^(v - ε) · -c′(v)/multiplier,   price = e^(v - ε) · g′(v) = expm1(v - ε) + v.

        A step on log(gain) - log(price) is longer, but is singular where g′ = 0. So it is used only
        where gain > price > 0, and a step on gain - price elsewhere.
        """
        epsilon = self.curve.epsilon
        log_slope, bend = self._log_slope(v)
        log_gain = v - epsilon + log_slope - level
        gain = jnp.exp(jnp.minimum(log_gain, 600.0))
        growth = jnp.expm1(v - epsilon)
        price = growth + v
        descent = growth + 2 - gain * (1 + bend)
        plain = jnp.where(descent > 0, (gain - price) / descent, jnp.sign(gain - price))
        plain = jnp.minimum(plain, jnp.maximum(2 - v, 0.0))  # g is convex only up to 2
        descent = (growth + 2) / price - 1 - bend
        logarithmic = jnp.where(descent > 0, (log_gain - jnp.log(price)) / descent, epsilon)
        move = jnp.where((gain > price) & (price > 0), jnp.maximum(plain, logarithmic), plain)
        return jnp.clip(v + move, jnp.maximum(0.4 * jnp.minimum(epsilon, 1.0), v / 4), epsilon)

    def _step_high(self, v: Scalar, level: Scalar) -> Scalar:
        """Take a Newton step toward the minimum above ε, where log(-c′) - log(g′) = ``level``.

        The variable is log(-c′), in which that is nearly linear. Beyond v = 1, g′ > 1, so at a root
        log(-c′) is at least ``level``, the log of the multiplier.
        """
        log_slope, bend = self._log_slope(v)
        decay = jnp.exp(self.curve.epsilon - v)
        cost_slope = 1 + decay * (v - 1)
        residual = log_slope - level - jnp.log(cost_slope)
        rise = 1 + decay * (v - 2) / (cost_slope * bend)
        move = -residual / jnp.maximum(rise, _LEAST_RISE)
        return self._rate(jnp.maximum(log_slope + move, level))
