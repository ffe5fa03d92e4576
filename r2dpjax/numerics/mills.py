"""The Mills ratio R(z) = P(Z > z) / φ(z) of the standard normal law, at real and complex z.

Far from 0 everything comes from Laplace's continued fraction
1/R(z) = z + 1/(z + 2/(z + 3/...)), which gives the small difference 1/R(z) - z with no subtraction.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, wofz

from r2dpjax.numerics.special import elementwise
from r2dpjax.runtime.arrays import xp

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FAR = 12.0
_DEPTH = 12


def _fraction(z: Array) -> Array:
    """Return 1/R(z) - z for |z| >= _FAR."""
    rest = xp.zeros_like(z)
    for n in range(_DEPTH, 0, -1):
        rest = n / (z + rest)
    return rest


def log_survival(z: Array) -> Array:
    """Return log P(Z > z) for any real z."""
    far = z > _FAR
    large = xp.where(far, z, _FAR)
    tail = -large * large / 2 - LOG_ROOT_TWO_PI - xp.log(large + _fraction(large))
    return xp.where(far, tail, xp.log(xp.erfc(xp.where(far, 0.0, z) / math.sqrt(2)) / 2))


def log_two_sided(z: Array) -> Array:
    """Return log P(|Z| > z) for z >= 0, with relative accuracy near 0 as well."""
    small = z < 0.7
    near = xp.log1p(-xp.erf(xp.where(small, z, 0.0) / math.sqrt(2)))
    return xp.where(small, near, math.log(2) + log_survival(z))


def log_mills(z: Array) -> Array:
    """Return log R(z) for any real z."""
    far = z > _FAR
    large, rest = xp.where(far, z, _FAR), xp.where(far, 0.0, z)
    direct = xp.log(xp.erfc(rest / math.sqrt(2)) / 2) + rest * rest / 2 + LOG_ROOT_TWO_PI
    return xp.where(far, -xp.log(large + _fraction(large)), direct)


@elementwise
def log_mills_deficit(z: Array) -> Array:
    """Return log(1 - z · R(z)) for z >= 0."""
    far = z > _FAR
    large, rest = jnp.where(far, z, _FAR), jnp.where(far, 0.0, z)
    ratio = math.sqrt(math.pi / 2) * jnp.exp(rest * rest / 2) * erfc(rest / math.sqrt(2))
    return jnp.where(far, -jnp.log1p(large / _fraction(large)), jnp.log1p(-rest * ratio))


def mills_and_excess(z: Array) -> tuple[Array, Array]:
    """Return R(z) and 1/R(z) - z for complex z in the right half-plane."""
    far = jnp.abs(z) > _FAR
    large, rest = jnp.where(far, z, _FAR), jnp.where(far, 0.0, z)
    excess = _fraction(large)
    ratio = math.sqrt(math.pi / 2) * wofz(1j * rest / math.sqrt(2))
    return jnp.where(far, 1 / (large + excess), ratio), jnp.where(far, excess, 1 / ratio - rest)
