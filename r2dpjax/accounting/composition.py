"""The (ε, δ) of any number of uses of any mechanisms, by the tightest route that is valid."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting.checks import accountable, pair_form
from r2dpjax.accounting.conversion import EPSILONS, renyi_delta, renyi_epsilon
from r2dpjax.accounting.distribution import Composition
from r2dpjax.accounting.uses import Uses, add_up, basic_composition
from r2dpjax.mechanisms import AbstractMechanism, Gaussian
from r2dpjax.numerics.batches import member
from r2dpjax.numerics.checks import NON_NEGATIVE, PROBABILITY, Rule, check, nan_unless
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.precision import float64
from r2dpjax.numerics.tracing import is_concrete, is_traced
from r2dpjax.numerics.types import ArrayLike, Mask, Shape
from r2dpjax.pairs import Pair, profile
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST, refuse_nan

Mechanisms: TypeAlias = AbstractMechanism | Sequence[AbstractMechanism]
Method: TypeAlias = Literal["best", "basic", "renyi", "pld"]


@kernel()
def _exact_epsilon(mechanism: AbstractMechanism, delta: Array) -> Array:
    return profile.epsilon_at(mechanism.pair(), delta)


@kernel()
def _exact_delta(mechanism: AbstractMechanism, epsilon: Array) -> Array:
    return profile.delta_at(mechanism.pair(), epsilon)


class _Routes(NamedTuple):
    """The ways to get one of ε and δ from the other."""

    exact: Callable[[AbstractMechanism, Array], Array]
    renyi: Callable[[Uses, Array], Array]
    pld: Callable[[Composition, float], float]


_TO_EPSILON = _Routes(_exact_epsilon, renyi_epsilon, Composition.epsilon)
_TO_DELTA = _Routes(_exact_delta, renyi_delta, Composition.delta)


def _as_uses(mechanism: Mechanisms, compositions: ArrayLike, method: str) -> tuple[Uses, Mask]:
    """Check the arguments, and return the uses and which traced elements of them are valid."""
    if method not in ("best", "basic", "renyi", "pld"):
        raise ValueError(f'method must be "best", "basic", "renyi" or "pld", got {method!r}')
    mechanisms: list[Any] = [mechanism]
    counts: list[Any] = [compositions]
    if isinstance(mechanism, list | tuple):
        mechanisms = list(mechanism)
        each = isinstance(compositions, list | tuple) or np.ndim(counts[0]) > 0
        counts = list(counts[0]) if each else counts * len(mechanisms)
        if len(counts) != len(mechanisms):
            raise ValueError(
                f"compositions must be a number, or one for each of the {len(mechanisms)} "
                f"mechanisms, got {len(counts)}"
            )
    counts = [check("compositions", count, NON_NEGATIVE) for count in counts]
    uses = list(zip(mechanisms, counts, strict=True))
    valid: Mask = True
    for use in uses:
        valid = valid & accountable(*use)
    return uses, valid


def _is(value: Array, number: float) -> bool:
    """Say whether every element is known, without tracing, to be that number."""
    return not is_traced(value) and bool(np.all(value == number))


@kernel()
def _joint_distance(uses: Uses) -> Array:
    """Return the distance of the one Gaussian pair that Gaussian pairs compose to."""

    def square(pair: Pair) -> Array:
        return jnp.maximum(cast(GaussianPair, pair).shift ** 2, SMALLEST)

    return (1 + FEW_ULPS) * jnp.sqrt(jnp.maximum(add_up(uses, False, square), SMALLEST))


def _exactly(routes: _Routes, uses: Uses, given: Array) -> Array | None:
    """Return the exact answer, if a single pair of outputs describes all the uses."""
    if len(uses) == 1 and _is(uses[0][1], 1) and pair_form(uses[0][0]).has_tight_delta:
        return routes.exact(uses[0][0], given) * uses[0][1]
    if not all(pair_form(mechanism).is_gaussian for mechanism, _ in uses):
        return None
    unused = sum(count for _, count in uses) == 0
    joint = Gaussian(1.0, jnp.where(unused, 1.0, _joint_distance(uses)))
    return jnp.where(unused, 0.0, routes.exact(joint, given))


def _account(routes: _Routes, uses: Uses, given: Array, method: str, shape: Shape) -> Array:
    """Take the routes that ``method`` allows, for uses that have the batch shape ``shape``."""
    if method == "renyi":
        return routes.renyi(uses, given)
    if method == "best" and (exact := _exactly(routes, uses, given)) is not None:
        return exact
    if not is_concrete(uses, given):
        raise TypeError(
            "composing privacy loss distributions runs on the host, so it cannot be used under "
            'jit, grad or vmap. Pass method="renyi", which can.'
        )
    for _, count in uses:
        whole = count == count.round()
        Rule("compositions", count, whole, 'whole, or use method="renyi"').enforce()
    full = np.broadcast_shapes(shape, np.shape(given))
    result, givens = np.empty(full), np.broadcast_to(given, full)
    for index in np.ndindex(full):
        if shape or not any(index):
            total = Composition(member(uses, full, index))
        result[index] = routes.pld(total, float(givens[index]))
    if method == "pld":
        return jnp.asarray(result)
    return jnp.minimum(result, routes.renyi(uses, given))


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

    Args:
        mechanism: A mechanism, or a list of different ones that all see the same people.
        delta: In [0, 1]. At 0 the result is the pure ε, which is inf for Gaussian noise.
        compositions: How many times it is used. For a list, one number or one for each.
        method: ``"basic"`` adds up the pure ε, or for bounded noise its ε and δ. ``"renyi"`` adds
            up Rényi DP and converts it at the best order. ``"pld"`` convolves privacy loss
            distributions on the host.
            ``"best"`` is the least of them, and is exact for one use with a scalar sensitivity
            and for plain Gaussian noise.

    The exact cases, ``"basic"`` and ``"renyi"`` work under jit, grad and vmap, and the last two
    take any real ``compositions``.

    >>> import r2dpjax as r2
    >>> m = r2.R2DP(r2.Gamma(4.0, 0.02))
    >>> print(epsilon(m).round(6), epsilon(m, delta=1e-6, compositions=100).round(2))
    0.099013 3.73
    """
    uses, valid = _as_uses(mechanism, compositions, method)
    delta = check("delta", delta, PROBABILITY)
    largest, floor = map(refuse_nan, basic_composition(uses))
    result = jnp.where(delta < floor, jnp.inf, largest)
    if not (method == "basic" or _is(delta, 0) or not uses):
        found = _account(_TO_EPSILON, uses, delta, method, largest.shape)
        result = jnp.where(result < found, result, found)
    return refuse_nan(_masked(result, valid, largest, delta))


@float64
def delta(
    mechanism: Mechanisms, epsilon: ArrayLike, compositions: ArrayLike = 1, method: Method = "best"
) -> Array:
    """Return a δ for which all the uses together are (``epsilon``, δ)-DP, rounded up.

    For one use with a scalar sensitivity this is exactly ∫ max(0, P - e^ε · Q), over the
    outputs P and Q on the worst pair of neighbouring inputs. The other arguments are as in
    `epsilon`. With ``"basic"`` the result is 0 from the sum of the pure ε on, and 1 below it.

    >>> import r2dpjax as r2
    >>> print(delta(r2.R2DP(r2.Gamma(2.0, 1.0)), [0.0, 0.5, 3.0]).round(6))
    [0.555556 0.426336 0.      ]
    """
    uses, valid = _as_uses(mechanism, compositions, method)
    epsilon = check("epsilon", epsilon, EPSILONS)
    largest, floor = map(refuse_nan, basic_composition(uses))
    found = jnp.ones(())
    if method != "basic" and uses:
        found = _account(_TO_DELTA, uses, epsilon, method, largest.shape)
    return refuse_nan(_masked(jnp.where(epsilon >= largest, floor, found), valid, largest, epsilon))
