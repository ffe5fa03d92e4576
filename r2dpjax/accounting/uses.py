"""Costs that add up over the uses of several mechanisms."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.pairs import Pair
from r2dpjax.pairs.base import larger
from r2dpjax.pairs.pieces import times
from r2dpjax.pairs.spread import any_infinite
from r2dpjax.runtime.arrays import (
    on_numpy,
    using_numpy,
    xp,
)
from r2dpjax.runtime.kernels import portable, trusted
from r2dpjax.runtime.types import Numeric, Shape

T = TypeVar("T")

Use: TypeAlias = tuple[AbstractMechanism, Array]
"""A mechanism, and the number of times that it is used."""

Uses: TypeAlias = Sequence[Use]

_MOST_EXACT_USES = 1000
"""The digits of an exact product grow with the count."""


def batch_shape_of(uses: Uses) -> Shape:
    """Broadcast the shapes of all the mechanisms and counts."""
    return np.broadcast_shapes(*(m.batch_shape for m, _ in uses), *(np.shape(k) for _, k in uses))


def groups(uses: Uses) -> list[list[Use]]:
    """Gather the uses of one structure and shape, so that a long list compiles only once."""
    if on_numpy():
        return [[use] for use in uses]
    groups = defaultdict(list)
    for use in uses:
        leaves, structure = jax.tree.flatten(use)
        groups[structure, *(x.shape if eqx.is_array(x) else x for x in leaves)].append(use)
    return list(groups.values())


def stacked(function: Callable[[Use], T], group: Uses, *, in_turn: bool = False) -> T:
    """Apply a function to each use in a group, along a new first axis: at once, or in turn."""
    if len(group) == 1:
        return jax.tree.map(lambda x: xp.asarray(x)[None], function(group[0]))
    stack = jax.tree.map(lambda *x: xp.stack(x) if eqx.is_array(x[0]) else x[0], *group)
    if not in_turn:
        return eqx.filter_vmap(function)(stack)
    arrays, rest = eqx.partition(stack, eqx.is_array)
    return jax.lax.map(jax.checkpoint(lambda use: function(eqx.combine(use, rest))), arrays)


class _WithPair(NamedTuple):
    """All that the costs here ask of a mechanism, with its pair made already."""

    made: Pair
    batch_shape: Shape

    def pair(self) -> Pair:
        return self.made


def for_many_orders(uses: Uses) -> Uses:
    """Make each pair once for a loop in NumPy. In JAX the loop's body is traced only once."""
    if not on_numpy():
        return uses
    return cast(Uses, [(_WithPair(m.pair().for_many_orders(), m.batch_shape), k) for m, k in uses])


def has_two_directions(uses: Uses, *, in_renyi: bool = False) -> bool:
    """Say whether adding a record can cost more than removing one, in all or only ``in_renyi``."""
    pairs = [group[0][0].pair() for group in groups(uses)]
    return any(x.swapped() is not x and not (in_renyi and x.removal_is_worse) for x in pairs)


def worse_direction(uses: Uses, cost: Callable[[bool], Array], *, in_renyi: bool = False) -> Array:
    """Return the larger of ``cost(swap)`` for removing a record and for adding one.

    Every use sees the same two inputs, so either all of the pairs are swapped or none is.
    """
    two = has_two_directions(uses, in_renyi=in_renyi)
    return larger(cost(False), cost(True)) if two else cost(False)


def add_up(uses: Uses, swap: bool, cost: Callable[[Pair], Numeric]) -> Array:
    """Sum count · cost over the uses' pairs, which are swapped if ``swap``."""

    def charge(use: Use) -> Array:
        mechanism, count = use
        pair = mechanism.pair()
        each = cost(pair.swapped() if swap else pair)
        return times(count, each + xp.zeros(mechanism.batch_shape))

    return sum((stacked(charge, group).sum(0) for group in groups(uses)), xp.zeros(()))


def largest_loss(uses: Uses, swap: bool) -> Array:
    """Bound the total privacy loss, where it is finite."""
    return add_up(uses, swap, lambda pair: pair.largest_loss())


def infinite_mass(uses: Uses, swap: bool) -> Array:
    """Bound the probability that the total privacy loss is infinite."""
    total = add_up(uses, swap, lambda pair: pair.infinite_mass())
    log_finite = -add_up(uses, swap, lambda pair: -xp.log1p(-pair.infinite_mass()))
    return any_infinite(total, log_finite)


@portable()
def basic_composition(uses: Uses) -> tuple[Array, Array]:
    """Return the sum of the largest losses and the δ at which it holds: for pure DP, 0."""
    costs = (functools.partial(cost, uses) for cost in (largest_loss, infinite_mass))
    epsilon, delta = (worse_direction(uses, cost) for cost in costs)
    return xp.where(xp.isnan(delta), xp.nan, epsilon), delta


def pays_for_infinite_losses(uses: Uses, delta: float) -> bool:
    """Say in exact arithmetic whether ``delta`` covers `infinite_mass`, for single mechanisms.

    That bound is rounded up, so it refuses the very δ that a user adds up from the steps.
    """
    counts = [float(count) for _, count in uses]
    if sum(counts) > _MOST_EXACT_USES or not all(count.is_integer() for count in counts):
        return False
    with using_numpy(), trusted():
        pairs, exact = [mechanism.pair() for mechanism, _ in uses], []
        for way in (pairs, [pair.swapped() for pair in pairs]):
            each = zip(way, counts, strict=True)
            exact.append(1 - math.prod((1 - x.exact_infinite_mass()) ** int(k) for x, k in each))
    # The routes will be given the rounded bound, and the other direction must not feel that.
    return max(exact) <= delta and (exact[0] == exact[1] or 2 * min(exact) <= delta)
