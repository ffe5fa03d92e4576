"""Gaussian differential privacy: one number μ for a whole trade-off curve."""

from typing import cast

import numpy as np
from jax import Array

from r2dpjax.accounting.composition import Mechanisms, as_uses, gaussian_shift
from r2dpjax.accounting.members import solve_members
from r2dpjax.accounting.profile import is_one_exact_use, profile_of
from r2dpjax.accounting.tradeoff_curve import delta_of_run, power, tangents
from r2dpjax.accounting.uses import Uses, batch_shape_of
from r2dpjax.pairs.rounding import FEW_ULPS, refuse_nan
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import Interval, check, nan_unless, validate
from r2dpjax.runtime.derivatives import (
    first_derivative_only,
    nan_derivative,
    zero_with_derivatives_of,
)
from r2dpjax.runtime.precision import float64, to_jax, to_numpy
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import ArrayLike

_FLOORS = Interval(1e-18, 0.5, "[)")

_DEPTH = 1e-6
"""The profile is followed to this share of the floor, where a test's rate is well below that."""

_SHARES = np.linspace(0.0, 1.0, 1025) ** 1.5
"""The rates at which tangents are taken, as shares of the way to the floor in logarithms."""

_QUANTILE_ROUNDING = 1e-13


def _distance(alpha: Array, hits: Array) -> Array:
    """Return the μ of the Gaussian trade-off curve through a false- and a true-positive rate."""
    return xp.ndtri(xp.minimum(hits * (1 + FEW_ULPS), 1.0)) - xp.ndtri(alpha)


def _largest_distance(problem: tuple[Uses, bool, Array]) -> Array:
    """Return μ, and the ε and the false-positive rate that decide it.

    The curve is its own mirror image, so the half with the smaller false-positive rate is enough.
    There a test's power is at most δ + e^ε · α at every ε. A Gaussian curve that is above such a
    line at both ends of a range is above it throughout. So it is enough to take the tangents at
    many rates, and check each where it crosses the two beside it.
    """
    uses, once, floor = problem
    profile = profile_of(uses, once, floor * _DEPTH)
    sampled = profile.sampled()
    middle = (1 - sampled[1][0]) / 2
    rates = middle * (floor / xp.maximum(middle, floor)) ** _SHARES
    slopes, deltas = tangents(profile, sampled, rates)
    epsilons = xp.abs(slopes)
    steeper = xp.exp(epsilons[:-1]) * xp.expm1(xp.diff(epsilons))
    crossings = -xp.diff(deltas) / xp.where(steeper > 0, steeper, xp.inf)
    crossings = xp.clip(crossings, rates[1:], rates[:-1])
    ends = xp.stack([xp.append(middle, crossings), xp.append(crossings, rates[-1])])
    distances = _distance(ends, power(epsilons, deltas, ends))
    mu = xp.where(middle > floor, xp.maximum(distances.max(), 0.0), xp.inf)
    end, best = xp.unravel_index(distances.argmax(), distances.shape)
    deciding = xp.where(ends[end, best] == middle, 0.0, epsilons[best]), ends[end, best]
    return xp.stack([mu + _QUANTILE_ROUNDING * (1 + mu), *deciding])


@float64
def gdp(mechanism: Mechanisms, compositions: ArrayLike = 1, *, floor: ArrayLike = 1e-10) -> Array:
    """Return a μ for which no attack on all the uses beats the best one on μ-Gaussian DP.

    That is, telling the neighbours apart is as hard as telling N(0, 1) from N(μ, 1). It covers the
    tests whose two error rates are both at least ``floor``. A sampled step has rare large losses,
    so with no floor its μ would be that of the noise without sampling.

    Args:
        mechanism: A mechanism, a batch of them, or a list of different ones.
        compositions: How many times it is used. For a list, one number or one for each. A fraction
            is rounded up, except for plain Gaussian noise.
        floor: The least error rate that is covered, from 1e-18 to below 0.5. Derivatives in it
            are NaN.

    Returns:
        μ, rounded up, with first derivatives. It is exact for plain Gaussian noise. Otherwise it
            is inf if some test may have both rates below the floor, as from μ = 12.7 by default.

    Raises:
        ValueError: If a number is out of range. A traced one gives NaN instead.
        TypeError: If ``mechanism`` has no privacy guarantee.

    Examples:
        >>> import r2dpjax as r2
        >>> step = r2.Subsampled(r2.Gaussian(9.4), probability=2**14 / 50_000)
        >>> print(gdp(r2.Gaussian(2.0), 4).round(6), gdp(step, compositions=2000).round(3))
        1.0 1.567
    """
    uses, valid = as_uses(mechanism, compositions, "best")
    floor, valid = check("floor", floor, _FLOORS), valid & validate(uses)
    if not uses:
        return to_jax(0 * floor)
    if (shift := gaussian_shift(uses)) is not None:
        return refuse_nan(nan_unless(to_jax(shift + 0 * floor), valid))
    shape, once = np.broadcast_shapes(batch_shape_of(uses), floor.shape), is_one_exact_use(uses)
    if 0 in shape:
        return to_jax(cast(Array, np.zeros(shape)))
    found = to_numpy(solve_members(_largest_distance, (uses, once, floor), shape))
    mu, epsilon, alpha = (found[..., i] for i in range(3))
    if is_traced(uses, floor):
        delta = delta_of_run(uses, epsilon, once)
        # At ε = 0 the deciding test has equal error rates, which move together.
        alpha = xp.where(epsilon == 0, (1 - delta) / 2, alpha)
        moving = first_derivative_only(_distance(alpha, power(epsilon, delta, alpha)))
        mu = (mu + zero_with_derivatives_of(moving)) * nan_derivative(floor)
    return refuse_nan(nan_unless(to_jax(mu), valid))
