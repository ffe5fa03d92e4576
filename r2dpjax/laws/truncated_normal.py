"""The truncated normal law."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erf

from r2dpjax.laws.base import SMALLEST_RATE, Free, Law, WarmStart
from r2dpjax.numerics.gaussian import (
    FULL,
    ROUGH,
    Accuracy,
    gaussian_piece_log_mass,
    gaussian_piece_log_mgf,
)
from r2dpjax.numerics.roots import implicit
from r2dpjax.numerics.special import log_exprel
from r2dpjax.runtime.checks import FINITE, NON_NEGATIVE, POSITIVE, POSITIVE_OR_INF, Rule, parameter
from r2dpjax.runtime.derivatives import first_derivative_only, zero_with_derivatives_of
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape

_LEAST_CURVATURE = 1e-4
"""Keeps ``scale`` finite, at 100 widths, when the search asks for a linear log-density."""

_LEAST_WIDTH = 1e-12
"""Keeps ``scale`` positive when the search asks for a point mass."""


class TruncatedNormal(Law):
    """A normal law conditioned to lie in ``[low, high]``.

    The interval may lie any distance into the normal's tail.

    Attributes:
        loc: The mean of the normal before truncation.
        scale: Its standard deviation, above 0.
        low: The least rate, 0 or more.
        high: The largest rate, above 0 and at least ``low``. It alone may be inf.

    Raises:
        ValueError: If a parameter is out of range.

    Examples:
        >>> print(TruncatedNormal(loc=-30.0, scale=1.0, low=0.0, high=5.0).mean().round(6))
        0.03326
    """

    loc: Parameter = parameter("loc", FINITE)
    scale: Parameter = parameter("scale", POSITIVE)
    low: Parameter = parameter("low", NON_NEGATIVE)
    high: Parameter = parameter("high", POSITIVE_OR_INF)

    scale_fields: ClassVar = ("loc", "scale", "low", "high")
    _accuracy: ClassVar[Accuracy] = FULL

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule("high", self.high, self.high >= self.low, "at least low")

    def _standardized(self) -> tuple[Array, Array]:
        """Return the interval's start and width in standard deviations."""
        bounded = self.high < jnp.inf
        width = (jnp.where(bounded, self.high, 0.0) - self.low) / self.scale
        return (self.low - self.loc) / self.scale, jnp.where(bounded, width, jnp.inf)

    def log_mgf(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        alpha, width = self._standardized()
        excess = gaussian_piece_log_mgf(self.scale * t, alpha, width, accuracy=self._accuracy)
        return self.low * t + excess

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        # TFP's own truncated normal inverts the CDF, which collapses onto an end of the
        # interval in the far tails. So choose a side of the mode, then a distance from it.
        shape = shape + self.batch_shape
        side_key, distance_key = jax.random.split(key)
        loc, scale, low, high, alpha, width = jax.lax.stop_gradient(
            (self.loc, self.scale, self.low, self.high, *self._standardized())
        )
        left = jnp.clip(-alpha, 0.0, width)
        right = width - left
        mass_left, mass_right = erf(left / 2**0.5), erf(right / 2**0.5)
        uniform = _uniform(side_key, shape)
        leftward = uniform * (mass_left + mass_right) < mass_left
        room = jnp.where(leftward, left, right)
        distance = _normal_excess(distance_key, jnp.abs(alpha + left), room)
        mode = jnp.clip(loc, low, high)
        offset = scale * jnp.where(leftward, -distance, distance)
        rates = jnp.clip(mode + offset, jnp.maximum(low, SMALLEST_RATE), high)
        return rates + zero_with_derivatives_of(self._moving_offset(mode, offset, uniform))

    def _moving_offset(self, mode: Array, offset: Array, uniform: Array) -> Array:
        """Return something with the derivatives of the draw ``mode + offset``.

        Rejection has none, so the draw is moved at a fixed value of the CDF, which is implicit
        reparameterization. An interval that opens from width 0 is uniform to first order.
        """
        point, bounded = self.high == self.low, self.high < jnp.inf
        high = jnp.where(bounded, self.high, 0.0)

        def log_odds(offset: Array) -> Array:
            z = (mode - self.loc + offset) / self.scale
            below = jnp.where(point, 1.0, (mode - self.low + offset) / self.scale)
            above = jnp.where(point, 1.0, (high - mode - offset) / self.scale)
            above = jnp.where(bounded, above, jnp.inf)
            odds = gaussian_piece_log_mass(-z, below) - gaussian_piece_log_mass(z, above)
            return jnp.where(point, offset, odds)

        opening = first_derivative_only(jnp.where(point, high - self.low, 0.0))
        return jnp.where(point, self.low + uniform * opening, implicit(log_odds, offset))

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {
            "gap": Free(3.0, 30.0, point=0.0),
            "curvature": Free(0.1, 1.0, point=1.0),
            "tilt": Free(0.5, 3.0, point=1.0),
        }

    @classmethod
    def from_free(cls, **free: Numeric) -> Law:
        return _tilted(cls, free["gap"], free["tilt"], free["curvature"])

    @classmethod
    def search_surrogate(cls, linear: bool) -> type[Law]:
        """Search without quadrature if the problem is linear, and with a coarse one if not."""
        if cls is not TruncatedNormal:
            return cls
        return _TruncatedExponential if linear else _RoughTruncatedNormal

    def mgf_tail_index(self) -> Numeric:
        return jnp.where(self.low > 0, jnp.inf, 1.0)


def _tilted(cls: type[TruncatedNormal], gap: Numeric, tilt: Numeric, curvature: Numeric) -> Law:
    """Build a law that ends at 1 from its log-density's shape, in units of its width."""
    slope, curvature = tilt - 1 / tilt, curvature + _LEAST_CURVATURE
    low = 1 / (1 + gap)
    width = gap * low + _LEAST_WIDTH
    return cls(1 + width * (slope / curvature - 0.5), width / jnp.sqrt(curvature), low, 1.0)


class _RoughTruncatedNormal(TruncatedNormal):
    """The same law with fewer quadrature nodes, for the search alone."""

    _accuracy: ClassVar[Accuracy] = ROUGH

    def full_law(self) -> Law:
        return TruncatedNormal(self.loc, self.scale, self.low, self.high)


class _TruncatedExponential(Law):
    """The limit of curvature 0, which needs no quadrature.

    Among log-concave laws under one linear constraint, the extreme points have a linear
    log-density on an interval. So a linear objective gains nothing from curvature.
    """

    gap: Numeric
    tilt: Numeric

    def log_mgf(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        low, slope = 1 / (1 + self.gap), self.tilt - 1 / self.tilt
        return low * t + (log_exprel(slope + self.gap * low * t) - log_exprel(slope))

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        free = TruncatedNormal.free_parameters()
        return {"gap": free["gap"], "tilt": free["tilt"]}

    @classmethod
    def warm_start(cls, gap: Array, odds: Array) -> WarmStart:
        """Span the two rates, with densities at the ends that are in the same odds."""
        slope = -jnp.log(odds)
        return WarmStart(0.0, 1 + gap, {"gap": gap, "tilt": jnp.exp(jnp.arcsinh(slope / 2))})

    def full_law(self) -> Law:
        return _tilted(TruncatedNormal, self.gap, self.tilt, 0.0)

    def mgf_tail_index(self) -> Numeric:
        return jnp.inf


def _uniform(key: Array, shape: Shape) -> Array:
    return tfd().Uniform(jnp.zeros(()), jnp.ones(())).sample(shape, seed=key)


def _normal_excess(key: Array, start: Array, room: Array) -> Array:
    """Draw z - start for a standard normal z conditioned to lie in ``[start, start + room]``.

    This is rejection sampling from a truncated exponential. More than half of the proposals are
    accepted for every start >= 0.
    """
    peak = 2 / (start + jnp.hypot(start, 2.0))
    rate = start + peak

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, excess, pending = state
        key, draw_key = jax.random.split(key)
        position, test = _uniform(draw_key, (2, *room.shape))
        proposal = -jnp.log1p(position * jnp.expm1(-rate * room)) / rate
        rejected = test > jnp.exp(-((proposal - peak) ** 2) / 2)
        return key, jnp.where(pending, proposal, excess), pending & rejected

    state = (key, jnp.zeros(room.shape), jnp.ones(room.shape, bool))
    return jax.lax.while_loop(lambda state: state[2].any(), propose, state)[1]
