"""The density and tail of Z/u, for a standard normal Z and a rate u from any law.

A law is first expanded into alternatives, each a constant plus independent continuous terms.
A constant alone gives normal noise. For the others, with w = m + is and any m > 0,

    x · density(x) = (1/2π) ∫ w · e^(w²/2) · M(-xw) ds,
    P(Z/u > x)     = (1/2π) ∫ (1/w) · e^(w²/2) · M(-xw) ds.

The integrands fall like e^(-s²/2), so the trapezoid rule converges geometrically. With m at the
saddle point they do not oscillate either, and the result keeps its relative accuracy however
far out x is.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.laws.base import Law
from r2dpjax.laws.characteristic import has_formula, tilted_log_characteristic
from r2dpjax.laws.moments import mean_rate
from r2dpjax.laws.structure import Fold
from r2dpjax.numerics.mills import LOG_ROOT_TWO_PI, log_two_sided
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.roots import find_root
from r2dpjax.numerics.special import log_mix, value_and_slope
from r2dpjax.runtime.types import Numeric

MOST_ALTERNATIVES = 256
_STEP = 0.25
_HEIGHTS = _STEP * (np.arange(36) + 0.5)
_FAR_SADDLE = 1e7
"""Past this m the logarithm is below -m²/2, and the integral only changes its last digits."""

_SADDLE_TOLERANCE = 1e-9
"""Every contour gives the same integral, so the saddle point need not be exact."""

_AGREEMENT = 1e-11
"""Two contours give the same logarithm to this, relatively, unless the formula is unfit."""


class _Alternative(NamedTuple):
    """With probability ``prob``, the rate is ``constant`` plus the weighted ``terms``."""

    prob: Numeric
    constant: Numeric
    terms: tuple[tuple[Numeric, Law], ...]

    def times(self, factor: Array) -> "_Alternative":
        terms = tuple((factor * weight, law) for weight, law in self.terms)
        return _Alternative(self.prob, factor * self.constant, terms)

    def log_mgf(self, t: Array) -> Array:
        return self.constant * t + sum(law.log_mgf(weight * t) for weight, law in self.terms)


class _Alternatives(Fold[Array, list[_Alternative]]):
    """Expands a law into its alternatives."""

    def constant(self, rate: Array) -> list[_Alternative]:
        return [_Alternative(1.0, rate, ())]

    def other(self, law: Law) -> list[_Alternative]:
        return [_Alternative(1.0, 0.0, ((1.0, law),))]

    def mixture(self, parts: list[tuple[Array, list[_Alternative]]]) -> list[_Alternative]:
        total = sum(weight for weight, _ in parts)
        return _few(a._replace(prob=p / total * a.prob) for p, part in parts for a in part)

    def combination(self, parts: list[tuple[Array, list[_Alternative]]]) -> list[_Alternative]:
        weighted = [[a.times(weight) for a in part] for weight, part in parts]
        return _few(
            _Alternative(
                math.prod(a.prob for a in choice),
                sum(a.constant for a in choice),
                sum((a.terms for a in choice), ()),
            )
            for choice in itertools.product(*weighted)
        )


def _few(alternatives: Iterable[_Alternative]) -> list[_Alternative]:
    found = list(itertools.islice(alternatives, MOST_ALTERNATIVES + 1))
    if len(found) > MOST_ALTERNATIVES:
        raise ValueError(
            f"R2DPGaussian takes a law with at most {MOST_ALTERNATIVES} discrete alternatives: "
            "use fewer Mixture and TwoPoint parts"
        )
    return found


def _saddle(rate: _Alternative, x: Array) -> Array:
    """Solve m = x · K′(-xm) + 4/m. The last term keeps m at least 2 away from the pole at 0."""
    rate, x = stop_gradient(rate), stop_gradient(x)

    def residual(log_m: Array) -> Array:
        m = jnp.exp(log_m)
        return log_m - jnp.log(x * value_and_slope(rate.log_mgf, -x * m)[1] + 4 / m)

    return jnp.exp(find_root(residual, jnp.full(x.shape, 0.7), 0.69, 350.0, _SADDLE_TOLERANCE))


def _along(rate: _Alternative, x: Array, m: Array, *, tail: bool) -> Array:
    """Return the log of the tail, or of the density, from the line with real part m."""
    far = m > _FAR_SADDLE
    s = leading(_HEIGHTS, x.ndim)
    w, tau = m + 1j * s, jnp.where(far, 0.0, x) * s
    level = rate.log_mgf(-x * m)
    turn = -1j * rate.constant * tau
    turn += sum(tilted_log_characteristic(law, k * x * m, k * tau) for k, law in rate.terms)
    kernel = _STEP / math.pi * jnp.exp(1j * m * s - s * s / 2)
    # Near x = 0, M is almost constant along the line. That part's integral is known exactly.
    near = (m < 4) & ((level > -0.5) | (not tail))
    values = jnp.where(near, jnp.expm1(turn + jnp.where(near & tail, level, 0.0)), jnp.exp(turn))
    total = (kernel * values * (2 / w if tail else w)).real.sum(0)
    near_one = near & tail
    result = m * m / 2 + level + jnp.log(jnp.where(far | near_one, 1.0, total))
    if not tail:
        return result - jnp.log(x)
    change = jnp.exp(jnp.where(near_one, m * m / 2, 0.0)) * jnp.where(near_one, total, 0.0)
    return jnp.where(near_one, jnp.log1p(change), result)


def _continuous(rate: _Alternative, x: Array, *, tail: bool) -> Array:
    m = _saddle(rate, x)
    result = _along(rate, x, m, tail=tail)
    if all(has_formula(law) for _, law in rate.terms):
        return result
    # A user's formula may not be analytic, or its law may have no single saddle. Either shows
    # as a dependence on the line chosen.
    other = stop_gradient(_along(rate, x, m + 0.4, tail=tail))
    return result * jnp.where(
        jnp.abs(other - result) <= _AGREEMENT * (1 + jnp.abs(result)), 1, jnp.nan
    )


def _mix(law: Law, x: Array, *, tail: bool) -> Array:
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), law.batch_shape))
    rates, logs = _Alternatives()(law), []
    for rate in rates:
        if rate.terms:
            # The density is flat at 0, where its formula divides by x.
            floor = 0.0 if tail else 1e-100 / stop_gradient(mean_rate(law))
            logs.append(_continuous(rate, jnp.where(x < floor, floor, x), tail=tail))
        elif tail:
            logs.append(log_two_sided(rate.constant * x))
        else:
            logs.append(jnp.log(rate.constant) - (rate.constant * x) ** 2 / 2 - LOG_ROOT_TWO_PI)
    return logs[0] if len(logs) == 1 else log_mix([rate.prob for rate in rates], logs)


def log_density(law: Law, x: Array) -> Array:
    """Return log E[u · φ(ux)] for x >= 0."""
    return _mix(law, x, tail=False)


def log_tail(law: Law, x: Array) -> Array:
    """Return log P(|Z| > ux) for x >= 0."""
    return _mix(law, x, tail=True)
