"""The (ε, δ) of any number of uses of any mechanisms, by the tightest route that is valid."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting.by_distributions import (
    DELTA_BY_DISTRIBUTIONS,
    EPSILON_BY_DISTRIBUTIONS,
    Distributions,
    compose,
)
from r2dpjax.accounting.by_renyi import EPSILONS, renyi_delta, renyi_epsilon
from r2dpjax.accounting.checks import accountable, pair_form
from r2dpjax.accounting.uses import (
    Uses,
    add_up,
    basic_composition,
    groups,
    pays_for_infinite_losses,
)
from r2dpjax.mechanisms import AbstractMechanism, Gaussian, VectorSensitivity
from r2dpjax.mechanisms.abstract import shared_relation
from r2dpjax.mechanisms.sensitivity import largest_step
from r2dpjax.mechanisms.subsampled import without_sure_sampling
from r2dpjax.pairs import Pair
from r2dpjax.pairs.base import delta_at, epsilon_at
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.rounding import FEW_ULPS, LOGARITHM_ROUNDING, SMALLEST, refuse_nan
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.batches import member
from r2dpjax.runtime.checks import NON_NEGATIVE, PROBABILITY, check, nan_unless
from r2dpjax.runtime.kernels import is_library_class, portable, widen
from r2dpjax.runtime.precision import float64, to_jax, to_numpy
from r2dpjax.runtime.sequential import each_in_turn
from r2dpjax.runtime.tracing import array_module, is_concrete, is_known, is_traced
from r2dpjax.runtime.types import ArrayLike, Mask, Numeric, Shape

Mechanisms: TypeAlias = AbstractMechanism | Sequence[AbstractMechanism]
Method: TypeAlias = Literal["best", "basic", "renyi", "pld"]

_MOST_TIGHT_USES = 1e9
"""Past this many uses, the rounding of a transform may cost more than the Rényi route loses."""


@portable()
def _exact_epsilon(mechanism: AbstractMechanism, delta: Array) -> Array:
    return epsilon_at(mechanism.pair(), delta)


@portable()
def _exact_delta(mechanism: AbstractMechanism, epsilon: Array) -> Array:
    return delta_at(mechanism.pair(), epsilon)


class _Routes(NamedTuple):
    """The ways to get one of ε and δ from the other."""

    exact: Callable[[AbstractMechanism, Array], Array]
    renyi: Callable[[Uses, Array], Array]
    pld: Distributions


_TO_EPSILON = _Routes(_exact_epsilon, renyi_epsilon, EPSILON_BY_DISTRIBUTIONS)
_TO_DELTA = _Routes(_exact_delta, renyi_delta, DELTA_BY_DISTRIBUTIONS)


def as_uses(mechanism: Mechanisms, compositions: ArrayLike, method: str) -> tuple[Uses, Mask]:
    """Check the arguments, and return the uses and which traced elements of them are valid."""
    if method not in ("best", "basic", "renyi", "pld"):
        raise ValueError(f'method must be "best", "basic", "renyi" or "pld", got {method!r}')
    mechanisms: list[Any] = [mechanism]
    counts: list[Any] = [compositions]
    if isinstance(mechanism, list | tuple):
        mechanisms = list(mechanism)
        if isinstance(compositions, list | tuple) or np.ndim(counts[0]) > 0:
            counts = list(counts[0])
            if len(counts) != len(mechanisms):
                raise ValueError(
                    f"compositions must be a number, or one for each of the {len(mechanisms)} "
                    f"mechanisms, got {len(counts)}"
                )
    counts = [check("compositions", count, NON_NEGATIVE) for count in counts]
    if len(counts) == 1:  # the same object for each, by which `real_axes` knows that it is shared
        counts *= len(mechanisms)
    valid: Mask = True
    for use in zip(mechanisms, counts, strict=True):
        valid = valid & accountable(*use)
    shared_relation(mechanisms)
    return list(zip(map(without_sure_sampling, mechanisms), counts, strict=True)), valid


@portable()
def _joint_distance(uses: Uses) -> Array:
    """Return the distance of the one Gaussian pair that Gaussian pairs compose to."""

    def square(pair: Pair) -> Array:
        return xp.maximum(cast(GaussianPair, pair).shift ** 2, SMALLEST)

    return (1 + FEW_ULPS) * xp.sqrt(xp.maximum(add_up(uses, False, square), SMALLEST))


def gaussian_shift(uses: Uses) -> Array | None:
    """Return the μ of Gaussian DP if all the uses are plain Gaussian noise, and else None."""
    gaussian = all(pair_form(group[0][0]).is_gaussian for group in groups(uses))
    return to_numpy(_joint_distance(uses)) if gaussian else None


def _single_entry(mechanism: AbstractMechanism) -> AbstractMechanism | None:
    """Return the same noise with a scalar sensitivity, if only one entry of a vector can change."""
    change = getattr(mechanism, "sensitivity", None)
    built_in = is_library_class(type(mechanism))  # others may read it in any way
    if not (built_in and isinstance(change, VectorSensitivity) and is_known(change.l0, 1)):
        return None
    linf = largest_step(change) * change.l0  # which keeps the batch's shape
    return eqx.tree_at(lambda noise: noise.sensitivity, mechanism, linf)


def _where(condition: Any, if_true: Any, if_false: Any) -> Array:
    """Select in NumPy unless something is traced, since each eager JAX operation compiles."""
    return array_module(condition, if_true, if_false).where(condition, if_true, if_false)


def _exactly(routes: _Routes, uses: Uses, given: Array) -> Array | None:
    """Return the exact answer, if a single pair of outputs describes all the uses."""
    if len(uses) == 1 and is_known(uses[0][1], 1):
        mechanism, ones = uses[0]
        exact = mechanism if pair_form(mechanism).has_tight_delta else _single_entry(mechanism)
        if exact is not None:
            return to_numpy(routes.exact(exact, given)) * ones  # which keeps the counts' shape
    if (shift := gaussian_shift(uses)) is None:
        return None
    unused = sum(count for _, count in uses) == 0
    joint = Gaussian(1.0, _where(unused, 1.0, shift))
    return _where(unused, 0.0, routes.exact(joint, given))


def _account(routes: _Routes, uses: Uses, given: Array, method: str, shape: Shape) -> Array:
    """Take the routes that ``method`` allows, for uses that have the batch shape ``shape``."""
    if method == "renyi":
        if any(pair_form(group[0][0]).has_wide_renyi for group in groups(uses)):
            shape = np.broadcast_shapes(shape, given.shape)
            return each_in_turn(routes.renyi, (uses, given), shape)
        return routes.renyi(uses, given)
    if method == "best" and (exact := _exactly(routes, uses, given)) is not None:
        return exact
    if method == "pld" or not _renyi_may_help(uses):
        found = compose(routes.pld, None, uses, given, shape)
        if method == "pld" or is_traced(found) or not np.isinf(found).any():
            return found
    return compose(routes.pld, routes.renyi, uses, given, shape)


def _renyi_may_help(uses: Uses) -> bool:
    """Say whether the Rényi route is cheap, or has a chance against the distributions."""
    forms = [pair_form(group[0][0]) for group in groups(uses)]
    if not any(x.has_costly_renyi for x in forms) or not all(x.has_tight_table for x in forms):
        return True
    return any(not is_traced(count) and np.max(count) > _MOST_TIGHT_USES for _, count in uses)


def _raised_to_floor(uses: Uses, delta: Array, floor: Array) -> Array:
    """Return ``floor`` in place of each concrete δ that is below it only by its rounding."""
    if not is_concrete(uses, delta):
        return delta
    close = (delta < floor) & (delta >= floor * (1 - LOGARITHM_ROUNDING))
    if not close.any():
        return delta
    exact = np.zeros(close.shape, bool)
    for index in map(tuple, np.argwhere(close)):
        one, given = member(to_numpy(widen((uses, delta))), close.shape, index)
        exact[index] = pays_for_infinite_losses(one, float(given))
    return _where(exact, floor, delta)


def _masked(result: Array, valid: Mask, largest: Array, given: Array) -> Array:
    """Make the elements with a bad traced argument NaN, which a comparison may have dropped."""
    if not is_traced(result, valid):
        return result
    return nan_unless(result, valid & ~jnp.isnan(largest) & ~jnp.isnan(given))


@float64
def epsilon(
    mechanism: Mechanisms,
    delta: ArrayLike = 0.0,
    compositions: ArrayLike = 1,
    method: Method = "best",
) -> Array:
    """Return an ε for which all the uses together are (ε, ``delta``)-DP, rounded up.

    Arrays broadcast. Every method works under jit, grad and vmap, with derivatives in the
    mechanism's parameters, ``delta`` and ``compositions``. Where distributions are composed there
    are only first derivatives, and higher ones are NaN.

    Args:
        mechanism: A mechanism, or a list of different ones that all see the same people.
        delta: In [0, 1]. At 0 the result is the pure ε, which is inf for Gaussian noise.
        compositions: How many times it is used. For a list, one number or one for each.
        method: ``"basic"`` adds up the pure ε, or for bounded noise its ε and δ. ``"renyi"`` adds
            up Rényi DP and converts it at the best order. ``"pld"`` composes privacy loss
            distributions. ``"best"`` is the least of them, and is exact for one use with a scalar
            sensitivity and for plain Gaussian noise.

    Returns:
        ε, in the broadcast shape of the arguments. It is inf if no finite ε can be shown.

    Raises:
        ValueError: If a number is out of range, ``method`` is unknown, a list of counts does not
            match the list of mechanisms, or that mixes neighbouring relations. A traced number out
            of range gives NaN instead.
        TypeError: If ``mechanism`` is not a mechanism, or has no privacy guarantee.

    Examples:
        >>> import r2dpjax as r2
        >>> m = r2.R2DP(r2.Gamma(4.0, 0.02))
        >>> print(epsilon(m).round(6), epsilon(m, delta=1e-6, compositions=100).round(2))
        0.099013 3.73
    """
    uses, valid = as_uses(mechanism, compositions, method)
    delta = check("delta", delta, PROBABILITY)
    largest, floor = map(refuse_nan, to_numpy(basic_composition(uses)))
    delta = _raised_to_floor(uses, delta, floor)
    result = _where(delta < floor, np.inf, largest)
    if not (method == "basic" or is_known(delta, 0) or not uses):
        found = to_numpy(_account(_TO_EPSILON, uses, delta, method, largest.shape))
        result = _where(result < found, result, found)
    return refuse_nan(_masked(to_jax(result), valid, largest, delta))


@float64
def delta(
    mechanism: Mechanisms, epsilon: ArrayLike, compositions: ArrayLike = 1, method: Method = "best"
) -> Array:
    """Return a δ for which all the uses together are (``epsilon``, δ)-DP, rounded up.

    For one use with a scalar sensitivity this is exactly ∫ max(0, P - e^ε · Q), over the
    outputs P and Q on the worst pair of neighbouring inputs. Arrays broadcast.

    Args:
        mechanism: A mechanism, or a list of different ones that all see the same people.
        epsilon: 0 or more.
        compositions: How many times it is used. For a list, one number or one for each.
        method: ``"best"``, ``"basic"``, ``"renyi"`` or ``"pld"``, as in `epsilon`. With
            ``"basic"`` the result is 1 below the sum of the uses' ε. From there on it is 0, or
            for bounded noise the δ of the uses together.

    Returns:
        δ, in the broadcast shape of the arguments.

    Raises:
        ValueError: If a number is out of range, ``method`` is unknown, a list of counts does not
            match the list of mechanisms, or that mixes neighbouring relations. A traced number out
            of range gives NaN instead.
        TypeError: If ``mechanism`` is not a mechanism, or has no privacy guarantee.

    Examples:
        >>> import r2dpjax as r2
        >>> print(delta(r2.R2DP(r2.Gamma(2.0, 1.0)), [0.0, 0.5, 3.0]).round(6))
        [0.555556 0.426336 0.      ]
    """
    uses, valid = as_uses(mechanism, compositions, method)
    epsilon = check("epsilon", epsilon, EPSILONS)
    largest, floor = map(refuse_nan, to_numpy(basic_composition(uses)))
    found: Numeric = 1.0
    if method != "basic" and uses:
        found = _account(_TO_DELTA, uses, epsilon, method, largest.shape)
    result = _where(epsilon >= largest, floor, found)
    return refuse_nan(_masked(to_jax(result), valid, largest, epsilon))
