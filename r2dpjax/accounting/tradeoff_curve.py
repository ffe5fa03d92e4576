"""Privacy as hypothesis testing: the trade-off curve of f-DP."""

import math
from typing import cast

import equinox as eqx
import numpy as np
from jax import Array

from r2dpjax.accounting.checks import pair_form
from r2dpjax.accounting.composition import Mechanisms, as_uses, delta, gaussian_shift
from r2dpjax.accounting.members import solve_members
from r2dpjax.accounting.profile import Profile, is_one_exact_use, profile_of
from r2dpjax.accounting.uses import Uses, batch_shape_of
from r2dpjax.mechanisms import AbstractMechanism, Gaussian
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.pairs import Pair
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST, refuse_nan
from r2dpjax.pairs.table import LossTable
from r2dpjax.runtime.arrays import (
    map_rows,
    stop_gradient,
    using_numpy,
    xp,
)
from r2dpjax.runtime.batches import member
from r2dpjax.runtime.checks import PROBABILITY, Checked, check, magnitude_rule, nan_unless, validate
from r2dpjax.runtime.derivatives import nan_derivative, zero_with_derivatives_of
from r2dpjax.runtime.kernels import portable, trusted, widen
from r2dpjax.runtime.precision import float64, to_jax, to_numpy
from r2dpjax.runtime.tracing import array_module, is_concrete, is_known, is_traced
from r2dpjax.runtime.types import ArrayLike

_FINENESS = 2


@portable(alpha=PROBABILITY)
def _exact(mechanism: AbstractMechanism, alpha: ArrayLike) -> Array:
    return mechanism.pair().tradeoff(xp.asarray(alpha) + xp.zeros(mechanism.batch_shape))


class _TablePair(Pair):
    """The pair of a single table, which is known to leak no more than ``floor`` past ``cap``."""

    table: LossTable
    cap: Array
    floor: Array

    def largest_loss(self) -> Array:
        return self.cap

    def infinite_mass(self) -> Array:
        return self.floor

    def delta(self, epsilon: Array) -> Array:
        return self.table.delta(epsilon)

    def swapped(self) -> Pair:
        return _TablePair(self.table.swapped(), self.cap, self.floor)


def _from_table(mechanism: AbstractMechanism, alpha: Array) -> Array:
    """Return the curve of concrete vectors in NumPy, with one table for each mechanism."""
    if not (batch := mechanism.batch_shape):
        table = mechanism.pair().loss_table(fineness=_FINENESS)
        return _TablePair(table, *basic_guarantee(mechanism)).tradeoff(alpha)
    shape = np.broadcast_shapes(batch, alpha.shape)
    owners = np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), shape)
    alpha, result = xp.broadcast_to(alpha, shape), xp.empty(shape)
    for number, index in enumerate(np.ndindex(batch)):
        own = owners == number
        result[own] = _from_table(member(mechanism, batch, index), alpha[own])
    return result


class _Alphas(Checked):
    """All the false-positive rates that one member of a batch is asked about."""

    alpha: Array = eqx.field(metadata={"event_ndim": 1})


def power(slope: Array, delta: Array, alpha: Array) -> Array:
    """Bound a test's true-positive rate under (ε, δ)-DP, by the steep or the shallow line.

    ``slope`` is ε for the first and -ε for the second.
    """
    steep = delta + xp.exp(slope) * alpha
    return xp.where(slope >= 0, steep, 1 - xp.exp(slope) * (1 - delta - alpha))


def tangents(profile: Profile, sampled: tuple[Array, Array], alpha: Array) -> tuple[Array, Array]:
    """Return the slope and the δ of the line with the least `power` at each ``alpha``."""
    epsilons, deltas = sampled
    slopes, deltas = xp.append(-epsilons[:0:-1], epsilons), xp.append(deltas[:0:-1], deltas)

    def touch(alpha: Array) -> tuple[Array, Array]:
        # A parabola through the best three lines finds the tangent between them.
        heights = power(slopes, deltas, alpha)
        best = heights.argmin()
        inner = xp.clip(best, 1, len(slopes) - 2)
        left, middle, right = (heights[inner + i] for i in (-1, 0, 1))
        bend = left + right - 2 * middle
        move = xp.clip((left - right) / xp.where(bend > 0, 2 * bend, xp.inf), -1.0, 1.0)
        root = (inner + move) / (len(epsilons) - 1) - 1
        return best, profile.span * root * xp.abs(root)

    best, slope = map_rows(touch, alpha)
    delta = profile.delta(xp.abs(slope))
    better = power(slope, delta, alpha) < power(slopes[best], deltas[best], alpha)
    return xp.where(better, slope, slopes[best]), xp.where(better, delta, deltas[best])


def _of_run(problem: tuple[Uses, _Alphas]) -> Array:
    profile, alpha = profile_of(problem[0], once=False), problem[1].alpha
    slope, delta = tangents(profile, profile.sampled(), alpha)
    return xp.stack([xp.maximum(1 - power(slope, delta, alpha) - FEW_ULPS, 0.0), slope])


def _composed(uses: Uses, alpha: Array) -> Array:
    """Return the curve of a run, with one profile for each member of its batch."""
    shape = np.broadcast_shapes(batch_shape_of(uses), np.shape(alpha))
    if not math.prod(shape):
        return cast(Array, np.zeros(shape))
    batch = np.broadcast_shapes(batch_shape_of(uses), (1,) * len(shape))
    shared = [axis for axis, size in enumerate(batch) if size == 1]
    last = list(range(-len(shared), 0))
    library = array_module(alpha)
    moved = library.moveaxis(library.broadcast_to(alpha, shape), shared, last)
    found = solve_members(_of_run, (uses, _Alphas(moved.reshape(*batch, -1))), batch)
    library = array_module(found)
    value, slope = (
        library.moveaxis(to_numpy(found)[..., i, :].reshape(moved.shape), last, shared)
        for i in range(2)
    )
    if not is_traced(uses, alpha):
        return value
    moving = xp.where(value > 0, -power(slope, delta_of_run(uses, xp.abs(slope)), alpha), 0.0)
    return value + zero_with_derivatives_of(moving)


def delta_of_run(uses: Uses, epsilon: Array, once: bool = False) -> Array:
    """Return the δ of a `Profile`, with its derivatives, which by the envelope theorem suffice."""
    mechanisms, counts = [m for m, _ in uses], [count for _, count in uses]
    if once:
        return delta(mechanisms, epsilon)

    def rounded_up(count: Array) -> Array:
        if not is_traced(count):
            return cast(Array, np.ceil(count))
        whole = stop_gradient(xp.ceil(count))
        return whole + zero_with_derivatives_of(count * nan_derivative(count, count != whole))

    shared = all(count is counts[0] and not np.ndim(count) for count in counts)
    return delta(
        mechanisms, epsilon, rounded_up(counts[0]) if shared else [*map(rounded_up, counts)], "pld"
    )


@float64
def tradeoff(mechanism: Mechanisms, alpha: ArrayLike, compositions: ArrayLike = 1) -> Array:
    """Return the least false-negative rate of a test with the false-positive rate ``alpha``.

    The test tries to tell two neighbouring inputs apart from the outputs of all the uses, as a
    membership attack does. Perfect privacy gives 1 - alpha. The result is rounded down. It is exact
    for one use with a scalar sensitivity and for plain Gaussian noise. Elsewhere it comes from
    composed distributions, and many ``alpha`` take hardly longer than one.

    Args:
        mechanism: A mechanism, a batch of them, or a list of different ones.
        alpha: False-positive rates in [0, 1], which broadcast against the batch.
        compositions: How many times it is used. For a list, one number or one for each. A fraction
            is rounded up, except for plain Gaussian noise.

    Returns:
        The false-negative rate at each ``alpha``.

    Raises:
        ValueError: If a number is out of range. A traced one gives NaN instead.
        TypeError: If ``mechanism`` has no privacy guarantee.

    Examples:
        >>> import r2dpjax as r2
        >>> print(tradeoff(r2.Laplace(1.0), [0.1, 0.5]).round(6))
        [0.728172 0.18394 ]
        >>> step = r2.Subsampled(r2.Gaussian(1.0), probability=0.01)
        >>> print(tradeoff(step, 0.01, compositions=1000).round(3))
        0.971
    """
    uses, valid = as_uses(mechanism, compositions, "best")
    alpha = check("alpha", alpha, PROBABILITY)
    valid = valid & validate(uses) & magnitude_rule("alpha", alpha, 1 / SMALLEST).enforce()
    if not uses:
        return to_jax(1 - alpha)
    single = len(uses) == 1 and is_known(uses[0][1], 1) and not np.ndim(uses[0][1])
    if single and is_one_exact_use(uses):
        found = _exact(uses[0][0], alpha)
    elif (shift := gaussian_shift(uses)) is not None:
        found = _exact(Gaussian(1.0, shift), alpha)
    elif single and is_concrete(uses, alpha) and not pair_form(uses[0][0]).has_costly_renyi:
        with using_numpy(), trusted():  # one table keeps its corners, which composing would smooth
            found = _from_table(to_numpy(widen(uses[0][0])), alpha)
    else:
        found = _composed(uses, alpha)
    return refuse_nan(nan_unless(to_jax(found), valid))
