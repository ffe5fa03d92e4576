"""The characteristic function of a law after an exponential tilt.

For c >= 0 this is the ratio M(-c - iτ) / M(-c), so it needs the MGF off the real axis.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from r2dpjax.laws.base import Law
from r2dpjax.laws.gamma import Gamma
from r2dpjax.laws.noncentral_chi2 import NoncentralChi2
from r2dpjax.laws.rayleigh import Rayleigh
from r2dpjax.laws.truncated_normal import TruncatedNormal
from r2dpjax.laws.uniform import Uniform
from r2dpjax.numerics.gaussian import MODE_SLOPE_ROUNDING
from r2dpjax.numerics.mills import mills_and_excess
from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.numerics.special import horner

_DEPTH = 40.0
_EXPREL = [1 / math.factorial(n + 2) for n in range(15)]

_CANCELLED = 1e-15
"""A sum of order 1 that cancels to less than this is rounding error. It is kept off 0, whose
logarithm has no derivative."""


def _gamma(law: Gamma, c: Array, tau: Array) -> Array:
    return -law.shape * jnp.log1p(1j * (law.scale * tau / (1 + law.scale * c)))


def _noncentral_chi2(law: NoncentralChi2, c: Array, tau: Array) -> Array:
    z = 1j * (2 * tau / (1 + 2 * c))
    return -law.df / 2 * jnp.log1p(z) - law.noncentrality / (2 + 4 * c) * z / (1 + z)


def _uniform(law: Uniform, c: Array, tau: Array) -> Array:
    def log_mean(z: Array) -> Array:  # of e^(-zy) over y in [0, 1]
        small = jnp.abs(z) < 0.5
        near, far = jnp.where(small, z, 0.0), jnp.where(small, 1.0, z)
        series = jnp.log1p(-near * horner(_EXPREL, -near))
        return jnp.where(small, series, jnp.log1p(-jnp.exp(-far)) - jnp.log(far))

    width = law.high - law.low
    return log_mean(width * (c + 1j * tau)) - log_mean(width * c) - 1j * law.low * tau


def _rayleigh(law: Rayleigh, c: Array, tau: Array) -> Array:
    def log_mgf(z: Array) -> Array:  # M(-z) = 1 - z R(z)
        ratio, excess = mills_and_excess(z)
        small = jnp.abs(z) < 0.5
        near = jnp.log1p(-jnp.where(small, z * ratio, 0.0))
        return jnp.where(small, near, jnp.log(ratio) + jnp.log(excess))

    return log_mgf(law.scale * (c + 1j * tau)) - log_mgf(law.scale * c + 0j)


def _truncated_normal(law: TruncatedNormal, c: Array, tau: Array) -> Array:
    # In standard deviations y from its mode, the tilted density is exp(-slope · y - y²/2).
    alpha, width = law._standardized()
    mode = stop_gradient(jnp.clip(-alpha - law.scale * c, 0.0, width))
    slope, frequency = alpha + law.scale * c + mode, law.scale * tau
    interior = (mode > 0) & (mode < width)
    kept = jnp.clip(slope, -MODE_SLOPE_ROUNDING, MODE_SLOPE_ROUNDING)
    slope -= stop_gradient(jnp.where(interior, slope - kept, 0.0))
    fall = stop_gradient(jnp.abs(slope))
    reach = 2 * _DEPTH / (fall + jnp.hypot(fall, math.sqrt(2 * _DEPTH)))
    start = -jnp.minimum(mode, reach)
    end = jnp.where(width - mode < reach, width - mode, reach)
    length = end - start

    nodes, weights = (leading(x, jnp.ndim(frequency * length)) for x in gauss_legendre(48))
    y = start + length * nodes
    masses = weights * jnp.exp(-y * (slope + y / 2))
    total = masses.sum(0)
    sine, cosine = jnp.sin(frequency * y / 2), jnp.cos(frequency * y / 2)
    change = -2 * ((masses * sine * sine).sum(0) + 1j * (masses * sine * cosine).sum(0)) / total

    # Where the nodes cannot follow the oscillation, the closed form has nothing to cancel.
    fast = frequency * length > 30
    p = slope + 1j * frequency

    def outside(edge: Array) -> tuple[Array, Array]:
        side = jnp.where(slope + edge < 0, -1.0, 1.0)
        ratio, _ = mills_and_excess(side * (p + edge))
        return side, side * jnp.exp(-edge * (p + edge / 2)) * ratio

    (first, beyond_start), (last, beyond_end) = outside(start), outside(end)
    whole = math.sqrt(2 * math.pi) * jnp.exp(jnp.where(first < last, p, 0.0) ** 2 / 2)
    integral = beyond_start - beyond_end + jnp.where(first < last, whole, 0.0)
    closed = integral / (total * jnp.where(fast, length, 1.0))
    closed = jnp.log(jnp.where(fast & (jnp.abs(closed) > 1e-100), closed, 1e-100))
    slow = jnp.log1p(jnp.where(fast | (jnp.abs(1 + change) < _CANCELLED), _CANCELLED - 1, change))
    return jnp.where(fast, closed, slow) - 1j * tau * (law.low + law.scale * mode)


def _from_own_formula(law: Law, c: Array, tau: Array) -> Array:
    formula = inspect.unwrap(type(law).log_mgf)
    try:
        return formula(law, -c - 1j * tau) - law.log_mgf(-c)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"R2DPGaussian needs {type(law).__name__}.log_mgf at complex t, which failed "
            f"({error}). Write it with exp, log, log1p and arithmetic, or describe the law as a "
            "Mixture or LinearCombination of the built-in ones."
        ) from error


_FORMULAS: dict[type, Callable[[Any, Array, Array], Array]] = {
    Gamma: _gamma,
    NoncentralChi2: _noncentral_chi2,
    Rayleigh: _rayleigh,
    TruncatedNormal: _truncated_normal,
    Uniform: _uniform,
}


def has_formula(law: Law) -> bool:
    """Say whether the law's characteristic function is known, and not read off `log_mgf`."""
    return type(law) in _FORMULAS


def tilted_log_characteristic(law: Law, c: Array, tau: Array) -> Array:
    """Return K(-c - iτ) - K(-c) for c, τ >= 0, up to a multiple of 2πi."""
    return _FORMULAS.get(type(law), _from_own_formula)(law, c, tau)
