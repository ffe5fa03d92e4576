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
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.laws.base import Law
from r2dpjax.laws.characteristic import has_formula, tilted_log_characteristic
from r2dpjax.laws.linear_combination import LinearCombination
from r2dpjax.laws.mixture import Mixture
from r2dpjax.laws.point_mass import PointMass
from r2dpjax.laws.two_point import TwoPoint
from r2dpjax.numerics.mills import LOG_ROOT_TWO_PI, log_two_sided
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.roots import find_root
from r2dpjax.numerics.special import log_mix, value_and_slope

MOST_ALTERNATIVES = 256
_STEP = 0.25
_HEIGHTS = _STEP * (np.arange(36) + 0.5)
_FAR_SADDLE = 1e7
"""Past this m the logarithm is below -m²/2, and the integral only changes its last digits."""


class _Alternative(NamedTuple):
    """With probability ``prob``, the rate is ``constant`` plus the weighted ``terms``."""

    prob: Real
    constant: Real
    terms: tuple[tuple[Real, Law], ...]

    def log_mgf(self, t: Array) -> Array:
        return self.constant * t + sum(law.log_mgf(weight * t) for weight, law in self.terms)


def _expand(law: Law, weight: Real = 1.0) -> list[_Alternative]:
    """List the alternatives for the rate ``weight · u``."""
    if type(law) is PointMass:
        return [_Alternative(1.0, weight * law.value, ())]
    if type(law) is TwoPoint:
        pairs = ((law.p_low, law.low), (1 - law.p_low, law.high))
        return [_Alternative(prob, weight * rate, ()) for prob, rate in pairs]
    if type(law) is Mixture:
        choices = zip(law._shares(), law.laws, strict=True)
        found = [a._replace(prob=p * a.prob) for p, x in choices for a in _expand(x, weight)]
    elif type(law) is LinearCombination:
        parts = [_expand(x, weight * factor) for factor, x in law._terms()]
        found = [
            _Alternative(
                math.prod(a.prob for a in choice),
                sum(a.constant for a in choice),
                sum((a.terms for a in choice), ()),
            )
            for choice in itertools.islice(itertools.product(*parts), MOST_ALTERNATIVES + 1)
        ]
    else:
        return [_Alternative(1.0, 0.0, ((weight, law),))]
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

    return jnp.exp(find_root(residual, jnp.full(x.shape, 0.7), 0.69, 350.0, tolerance=1e-9))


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
    return result * jnp.where(jnp.abs(other - result) <= 1e-11 * (1 + jnp.abs(result)), 1, jnp.nan)


def _mix(law: Law, x: Real, *, tail: bool) -> Array:
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), law.batch_shape))
    rates, logs = _expand(law), []
    for rate in rates:
        if rate.terms:
            # The density is flat at 0, where its formula divides by x.
            floor = 0.0 if tail else 1e-100 / stop_gradient(law.mean())
            logs.append(_continuous(rate, jnp.where(x < floor, floor, x), tail=tail))
        elif tail:
            logs.append(log_two_sided(rate.constant * x))
        else:
            logs.append(jnp.log(rate.constant) - (rate.constant * x) ** 2 / 2 - LOG_ROOT_TWO_PI)
    return logs[0] if len(logs) == 1 else log_mix([rate.prob for rate in rates], logs)


def log_density(law: Law, x: Real) -> Array:
    """Return log E[u · φ(ux)] for x >= 0."""
    return _mix(law, x, tail=False)


def log_tail(law: Law, x: Real) -> Array:
    """Return log P(|Z| > ux) for x >= 0."""
    return _mix(law, x, tail=True)
