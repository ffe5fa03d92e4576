"""Laplace noise that is cut off, for (ε, δ)-DP with a bounded error."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaln

from r2dpjax.exact.additive import Additive, signs
from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.computable import Computable
from r2dpjax.exact.finite_laws import rational
from r2dpjax.exact.rounding import directed
from r2dpjax.exact.standard import magnitudes
from r2dpjax.exact.uniform import Lazy
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.laplace import standard_laplace
from r2dpjax.mechanisms.sensitivity import (
    SensitivityField,
    bounds,
    exact_bounds,
    finite_l0_rules,
    sensitivity_field,
)
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.special import expm1
from r2dpjax.pairs.base import Pair, SymmetricPair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, LOGARITHM_ROUNDING, SMALLEST
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import POSITIVE, Interval, Rule, parameter
from r2dpjax.runtime.types import Exact, Numeric, Parameter, Shape

_DIGITS = 700
"""Enough to tell e^x from 1 for the smallest x that float64 parameters can make."""

_BOUND_DIGITS = 30


class TruncatedLaplace(Mechanism):
    """Laplace noise of scale sensitivity/epsilon, conditioned to lie within ±a bound.

    The bound is scale · log(1 + (e^ε - 1)/(2δ)), which leaves the probability δ to the outputs
    that a neighbour cannot give. The noise is (``epsilon``, ``delta``)-DP, with no pure ε and no
    finite Rényi DP. For a vector both numbers are totals, which l0 entries share equally.

    Source: Geng, Ding, Guo and Kumar, arXiv 1810.00877, as diffprivlib cites and implements it.

    Attributes:
        epsilon: The ε of one use, above 0.
        delta: The δ of one use, in (0, 0.5].
        sensitivity: A positive number, by default 1, or a `VectorSensitivity` with a finite ``l0``.

    Raises:
        ValueError: If a number is out of range, or ``l0`` is not finite.
        TypeError: If ``sensitivity`` is an `L2Sensitivity`.

    Examples:
        >>> import r2dpjax as r2
        >>> m = TruncatedLaplace(epsilon=1.0, delta=1e-6)
        >>> print(m.quantile(1.0).round(4), r2.epsilon(m, delta=1e-6), r2.epsilon(m))
        13.6637 1.0 inf
    """

    epsilon: Parameter = parameter("epsilon", POSITIVE)
    delta: Parameter = parameter("delta", Interval(0, 0.5, "(]"))
    sensitivity: SensitivityField = sensitivity_field()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from finite_l0_rules(self.sensitivity, "each changed entry takes a share of delta")

    def _shape(self) -> tuple[Array, Array, Array]:
        """Return the Laplace scale, the bound in units of it, and the log of the mass within."""
        l0, linf, _ = bounds(self.sensitivity)
        epsilon = self.epsilon / l0
        log_odds = epsilon + jnp.log(-expm1(-epsilon)) - jnp.log(2 * self.delta / l0)
        return linf / epsilon, jnp.logaddexp(0.0, log_odds), -jnp.logaddexp(0.0, -log_odds)

    def noise_scale(self) -> Array:
        scale, _, log_mass = self._shape()
        return scale * jnp.exp(log_mass)

    def largest_noise(self) -> Array:
        scale, reach, _ = self._shape()
        return scale * reach

    def log_density(self, x: Array) -> Array:
        inside = -x / self._shape()[0] - jnp.log(2 * self.noise_scale())
        return jnp.where(x <= self.largest_noise(), inside, -jnp.inf)

    def log_tail(self, x: Array) -> Array:
        scale, reach, log_mass = self._shape()
        inside = x / scale < reach
        z = jnp.where(inside, x / scale, 0.0)
        passed = -expm1(-z) * jnp.exp(-log_mass)
        early = passed < 0.5  # later on, what is left is the smaller and more accurate number
        left = jnp.log(-expm1(z - reach)) - z - log_mass
        value = jnp.where(early, jnp.log1p(-jnp.where(early, passed, 0.0)), left)
        return jnp.where(inside, value, -jnp.inf)

    def inverse_tail(self, log_tail: Array) -> Array:
        scale, reach, log_mass = self._shape()
        passed = -expm1(log_tail) * jnp.exp(log_mass)
        early = passed < 0.5
        near = jnp.log1p(-jnp.where(early, passed, 0.0))
        return -scale * jnp.where(early, near, jnp.logaddexp(log_tail + log_mass, -reach))

    def log_moment(self, p: Array) -> Array:
        scale, reach, log_mass = self._shape()
        return p * jnp.log(scale) + gammaln(p + 1) + jnp.log(gammainc(p + 1, reach)) - log_mass

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        draws = standard_laplace(key, shape + self.batch_shape)
        return jnp.sign(draws) * jnp.minimum(
            self.inverse_tail(-jnp.abs(draws)), self.largest_noise()
        )

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array, Array]:
        batch = jnp.broadcast_shapes(self.batch_shape, breakpoints.shape[1:])
        parts = leading(breakpoints, len(batch)), self.largest_noise()[None]
        edges = [jnp.broadcast_to(leading(x, len(batch)), (len(x), *batch)) for x in parts]
        x, weights, log_density = super().quadrature_rule(jnp.concatenate(edges))
        outside = x >= self.largest_noise()
        return x, jnp.where(outside, 0.0, weights), log_density

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, epsilon=self.epsilon * factor)

    def entry_pair(self, shift: Array) -> Pair:
        l0, linf, _ = bounds(self.sensitivity)
        widest = self.epsilon / l0
        loss = widest * xp.where(shift == linf, 1.0, shift / linf)
        # The outputs that a neighbour cannot give have a mass in proportion to e^loss - 1.
        share = xp.exp(loss - widest) * expm1(-loss) / expm1(-widest)
        share = xp.where(shift == linf, 1.0, share * (1 + LOGARITHM_ROUNDING))
        # A mass that XLA flushed to 0 would pass for pure DP.
        return _TruncatedPair(loss, xp.maximum(self.delta / l0 * share, np.finfo(float).tiny))

    def vector_pair(self, change: Change) -> Pair:
        return _TruncatedVector(self, change, self.epsilon)

    def exact_sampler(self) -> Sampler:
        l0, linf, _ = exact_bounds(self.sensitivity)
        return _TruncatedNoise(linf, *(rational(x) / int(l0) for x in (self.epsilon, self.delta)))

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        assert isinstance(sampler, _TruncatedNoise)
        return PrivacyMap("approximate", sampler.cost)


class _TruncatedPair(SymmetricPair):
    """The shift is ``loss`` times the Laplace scale, and ``mass`` lies past the other's bound."""

    loss: Array
    mass: Array

    table_kind: ClassVar = "dots"

    def largest_loss(self) -> Array:
        return self.loss

    def infinite_mass(self) -> Array:
        return self.mass

    def delta(self, epsilon: Array) -> Array:
        # The loss falls with the output, so the best test is a threshold. In terms of the δ of
        # plain Laplace noise, what it gains is a sum with no cancellation.
        laplace = -expm1((epsilon - self.loss) / 2)
        gain = laplace * (1 - 2 * self.mass + self.mass * laplace / -expm1(-self.loss))
        return (1 + FORMULA_ROUNDING) * (self.mass + gain)


class _TruncatedVector(SpreadPair):
    """The entries' shares of ε add up to ``loss`` exactly, which a float product may miss."""

    loss: Array

    def largest_loss(self) -> Array:
        return self.loss


class _TruncatedNoise(Additive):
    """An exponential draw is memoryless, so its remainder modulo the bound is the noise's size."""

    def __init__(self, shift: Fraction, epsilon: Fraction, delta: Fraction) -> None:
        self.scale, self.epsilon, self.delta = shift / epsilon, epsilon, delta
        # With e^ε taken out of the logarithm, so that it cannot overflow. A bound that is rounded
        # up gives a lower δ at every ε.
        fall = Computable.of(-epsilon).apply("exp")
        odds = fall + (Computable.of(1) - fall) * (1 / (2 * delta))
        excess = directed(_BOUND_DIGITS, up=True).plus(odds.apply("ln").ends(_DIGITS)[1])
        self.reach = epsilon + Fraction(excess)
        super().__init__(self.scale * min(self.reach, Fraction(1)))

    def __call__(self, values: Sequence[Exact]) -> np.ndarray:
        starts, reals = [], []
        draws = magnitudes(False, len(values))
        for value, negative, drawn in zip(values, signs(len(values)), draws, strict=True):
            real = Lazy(*drawn)
            while len(laps := {end // self.reach for end in real.ends()}) > 1:
                real.refine()
            passed = laps.pop() * self.reach * self.scale
            starts.append(Fraction(value) + (passed if negative else -passed))
            reals.append((~real.digits if negative else real.digits, real.bits))
        width = (self.scale / self.step).as_integer_ratio()
        return self.rounded(starts, [width] * len(values), reals)

    def cost(self, distance: Fraction) -> tuple[Fraction, Fraction | float]:
        """Return (ε, δ) for an L1 distance. The mass is convex in it, so no spread costs more."""
        loss = distance / self.scale
        if loss == self.epsilon:
            return loss, self.delta
        if loss > self.reach:
            return loss, 1.0
        ratio = math.expm1(-loss) / math.expm1(-self.epsilon) * math.exp(loss - self.epsilon)
        return loss, min(max(self.delta * ratio * (1 + LOGARITHM_ROUNDING), SMALLEST), 1.0)
