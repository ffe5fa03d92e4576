"""The staircase mechanism."""

import dataclasses
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from r2dpjax.exact.additive import Stairs
from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.finite_laws import rational
from r2dpjax.mechanisms.base import PANEL_NODES, Mechanism
from r2dpjax.mechanisms.laplace import standard_laplace
from r2dpjax.mechanisms.sensitivity import (
    SensitivityField,
    SensitivityLike,
    VectorSensitivity,
    as_sensitivity,
    bounds,
    exact_bounds,
    finite_l0_rules,
    sensitivity_field,
)
from r2dpjax.numerics.quadrature import leading, panels
from r2dpjax.numerics.special import log_exprel
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.pairs.three_point import ThreePointPair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import POSITIVE, PROBABILITY, Rule, as_real, parameter
from r2dpjax.runtime.derivatives import first_derivative_only
from r2dpjax.runtime.tracing import array_module
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape

_EXACT_STAIRS = 200
"""Expectations follow this many stairs exactly, and a smooth envelope beyond them."""


class _Geometry(NamedTuple):
    """The geometry of one entry's noise. Lengths other than ``period`` are in periods."""

    epsilon: Array  # the fall of the log-density in one period
    period: Array
    step: Array
    ratio: Array  # e^-epsilon
    area: Array  # under one period whose upper level is 1


class Staircase(Mechanism):
    """Piecewise constant noise, optimal for one query under pure ε when ``step`` is tuned.

    The density falls by the factor e^-epsilon at |x| = (k + step) · sensitivity, for k = 0, 1
    and so on. For a vector, each changed entry costs a whole stair, so the stairs are ``linf``
    long and fall by epsilon/l0.

    The mechanism is Geng and Viswanath's, and the R²DP paper's main baseline.

    Args:
        epsilon: The pure ε of one use, above 0. For a vector it is the total.
        sensitivity: A positive number, or a `VectorSensitivity` with a finite ``l0``.
        step: Where in each stair the density falls, in [0, 1]. The default minimizes the mean
            absolute error, and is 1/(1 + e^(ε/2)) for one entry's ε. `compare` tunes it to any
            metric.

    Raises:
        ValueError: If a number is out of range, or ``l0`` is not finite.
        TypeError: If ``sensitivity`` is an `L2Sensitivity`.

    Examples:
        >>> import r2dpjax as r2
        >>> print(r2.Usefulness(0.1)(Staircase(epsilon=5.0, step=0.1)).round(4))
        0.9365
    """

    epsilon: Parameter = parameter("epsilon", POSITIVE)
    sensitivity: SensitivityField = sensitivity_field()
    step: Parameter = parameter("step", PROBABILITY)

    def __init__(
        self, epsilon: ArrayLike, sensitivity: SensitivityLike = 1.0, step: ArrayLike | None = None
    ) -> None:
        self.epsilon = epsilon = as_real("epsilon", epsilon)
        self.sensitivity = sensitivity = as_sensitivity(sensitivity)
        if step is None:
            entries = sensitivity.l0 if isinstance(sensitivity, VectorSensitivity) else 1.0
            odds = array_module(epsilon, entries).exp(-abs(epsilon) / entries / 2)
            step = odds / (1 + odds)
        self.step = step

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from finite_l0_rules(self.sensitivity, "each changed entry costs a stair")

    def _geometry(self) -> _Geometry:
        l0, period, _ = bounds(self.sensitivity)
        epsilon = self.epsilon / l0
        ratio = xp.exp(-epsilon)
        step = xp.where(self.step == 0, 1.0, self.step)  # the same density
        return _Geometry(epsilon, period, step, ratio, step + (1 - step) * ratio)

    def log_density(self, x: Array) -> Array:
        s = self._geometry()
        falls = jnp.floor(x / s.period)
        falls += jnp.where(x / s.period - falls >= s.step, 1.0, 0.0)
        return jnp.log(-jnp.expm1(-s.epsilon) / (2 * s.period * s.area)) - falls * s.epsilon

    def log_tail(self, x: Array) -> Array:
        s = self._geometry()
        whole = jnp.floor(x / s.period)
        part = x / s.period - whole
        upper = part < s.step
        share = -jnp.expm1(-s.epsilon) / s.area
        passed = share * jnp.where(upper, part, s.step + (part - s.step) * s.ratio)
        # Once most of a period's mass is passed, add up what is left instead of subtracting.
        early = passed < 0.5
        lower_left = jnp.where(upper, 1 - s.step, 1 - part)
        left = jnp.log1p(share * lower_left) - s.epsilon
        ahead = ~early & upper
        on_upper = jnp.where(ahead, share * (s.step - part) + jnp.exp(left), 1.0)
        late = jnp.where(upper, jnp.log(on_upper), left)
        return jnp.where(early, jnp.log1p(-jnp.where(early, passed, 0.0)), late) - whole * s.epsilon

    def inverse_tail(self, log_tail: Array) -> Array:
        s = self._geometry()
        whole = jnp.floor(-log_tail / s.epsilon)
        rest = log_tail + whole * s.epsilon
        share = -jnp.expm1(-s.epsilon) / s.area
        from_start = -jnp.expm1(rest) / share
        from_end = jnp.expm1(jnp.minimum(rest + s.epsilon, 700.0)) / share
        upper = from_end > 1 - s.step
        return s.period * (whole + jnp.where(upper, from_start, 1 - from_end))

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        draws = standard_laplace(key, shape + self.batch_shape)
        # The quantile's kinks move with the parameters, which a second derivative would miss.
        smooth = jax.tree.map(first_derivative_only, self)
        return jnp.sign(draws) * smooth.inverse_tail(-jnp.abs(draws))

    def noise_entropy(self) -> Array:
        s = self._geometry()
        falls = 1 / jnp.expm1(s.epsilon) + (1 - s.step) * s.ratio / s.area
        return s.epsilon * falls - self.log_density(jnp.zeros(()))

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array, Array]:
        s = self._geometry()
        batch = jnp.broadcast_shapes(self.batch_shape, breakpoints.shape[1:])
        whole = leading(np.arange(_EXACT_STAIRS + 1.0), len(batch))
        parts = ((whole + s.step) * s.period, whole * s.period, leading(breakpoints, len(batch)))
        corners = jnp.concatenate([jnp.broadcast_to(x, (len(x), *batch)) for x in parts])
        x, weights = panels(self._edges(corners), PANEL_NODES)
        # The envelope is Laplace noise with the same mass in each period. Moving its nodes
        # gives it the same mean there too.
        far = x > _EXACT_STAIRS * s.period
        envelope = jnp.log(s.epsilon / s.period) - s.epsilon * x / s.period
        mean = (s.step**2 + (1 - s.step**2) * s.ratio) / (2 * s.area)
        envelope_mean = jax.grad(lambda t: log_exprel(t).sum())(-s.epsilon)
        log_density = jnp.where(far, envelope, math.log(2) + self.log_density(x))
        return x + jnp.where(far, (mean - envelope_mean) * s.period, 0.0), weights, log_density

    def log_moment(self, p: Array) -> Array:
        x, weights, log_density = self.quadrature_rule(jnp.zeros((0, *jnp.shape(p))))
        logs = jnp.where(weights > 0, p * jnp.log(jnp.where(x > 0, x, 1.0)) + log_density, -jnp.inf)
        return logsumexp(logs, axis=0, b=weights)

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, epsilon=self.epsilon * factor)

    def entry_pair(self, shift: Array) -> Pair:
        # The loss is positive within one shift of each fall, or on the whole top stair if shorter.
        s = self._geometry()
        part = shift / s.period
        top = xp.where(2 * s.step < part, 2 * s.step, part)
        mass = (top * -xp.expm1(-s.epsilon) + part * s.ratio) / (2 * s.area)
        return ThreePointPair(mass, s.epsilon)

    def vector_pair(self, change: Change) -> Pair:
        return _SpreadStairs(self, change, self.epsilon)

    def exact_sampler(self) -> Sampler:
        l0, linf, _ = exact_bounds(self.sensitivity)
        return Stairs(rational(self.epsilon) / int(l0), linf, rational(self.step) or Fraction(1))

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        if entries == math.inf:
            raise ValueError(
                "a Staircase costs a stair for each entry that changes, so input_domain must have "
                "a size: pass dp.vector_domain(dp.atom_domain(T=float, nan=False), size=...)"
            )
        l0, period, _ = exact_bounds(self.sensitivity)
        fall = rational(self.epsilon) / int(l0)
        # Each entry can cross one stair with as little of the distance as it likes.
        return PrivacyMap(
            "pure", lambda distance: (int(entries) - 1 + math.ceil(distance / period)) * fall
        )


class _SpreadStairs(SpreadPair):
    """Staircase noise on every entry of a vector, whose whole change costs ``loss``."""

    loss: Array

    def largest_loss(self) -> Array:
        return self.loss

    def renyi(self, t: Array) -> Array:
        l0, _, l1 = self.change  # the divergence is concave in the shift
        return l0 * xp.maximum(self.noise.entry_pair(l1 / l0).renyi(t), SMALLEST)
