"""The route by privacy loss distributions: mechanisms become tables, one problem at a time.

A few concrete problems run in NumPy, and a traced or a large batch in JAX. Two kinds of concrete
problem always go to NumPy, since their tables have no fixed number or length: a change that can be
spread over a vector in many ways, and a tiny δ.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax import Array

from r2dpjax.accounting.checks import pair_form
from r2dpjax.accounting.counts import Axes, interpolate, real_axes
from r2dpjax.accounting.distributions import inversion
from r2dpjax.accounting.distributions.inversion import Answer
from r2dpjax.accounting.distributions.losses import CoarseLosses, FineLosses, Losses, Term, as_term
from r2dpjax.accounting.uses import Use, Uses, groups, has_two_directions, stacked
from r2dpjax.pairs.concentrated import with_concentrated_table
from r2dpjax.pairs.pieces import Detail, Pieces
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.runtime.arrays import using_numpy, xp
from r2dpjax.runtime.batches import map_members, member
from r2dpjax.runtime.compilation import job
from r2dpjax.runtime.kernels import kernel, suits_numpy, trusted, widen
from r2dpjax.runtime.precision import to_numpy
from r2dpjax.runtime.sequential import each_in_turn, solve_in_turn
from r2dpjax.runtime.threads import in_threads
from r2dpjax.runtime.tracing import is_concrete
from r2dpjax.runtime.types import Shape

TINY_DELTA = 1e-25
"""Below this, the tails that a `LossTable` cuts off by default can matter."""

_TAIL_SHARE = 1e-20
"""Tails with this share of δ are negligible even after 1e12 uses."""

_DEFAULT_DETAIL = Detail()

Route: TypeAlias = Callable[[Uses, Array], Array]
Problem: TypeAlias = tuple[Uses, Array]
"""Uses of single mechanisms, and whichever of ε and δ is given."""


class Distributions(NamedTuple):
    """How distributions give one of ε and δ from the other."""

    find: Callable[[Losses, Array], Answer]
    linear: Callable[[Losses, Array, Answer], Array]
    delta_is_given: bool


EPSILON_BY_DISTRIBUTIONS = Distributions(inversion.find_epsilon, inversion.linear_epsilon, True)
DELTA_BY_DISTRIBUTIONS = Distributions(inversion.find_delta, inversion.linear_delta, False)


def is_long(uses: Uses) -> bool:
    """Say whether the uses hold a schedule whose tables are coarse."""
    return any(group[0][0].pair().is_long for group in groups(uses))


def depth_for(delta: float) -> float:
    """Return the log-probability to which tails are followed for a tiny ``delta``."""
    return math.log(max(delta * _TAIL_SHARE, SMALLEST))


def tabulate(uses: Uses, detail: Detail = _DEFAULT_DETAIL) -> Losses:
    """Tabulate uses of single mechanisms, along a first axis of one or two directions."""
    swaps = (False, True) if has_two_directions(uses) else (False,)

    def of_use(use: Use) -> Pieces:
        return use[0].pair().loss_pieces(use[1], detail)

    each = (stacked(of_use, group, in_turn=True).flattened() for group in groups(uses))
    pieces = with_concentrated_table(functools.reduce(Pieces.joined, each), detail)
    terms, variance = [], pieces.variance + xp.zeros(len(swaps))
    for stack in pieces.stacks:
        ways = (as_term(stack.swapped() if swap else stack) for swap in swaps)
        terms.append(jax.tree.map(lambda *x: xp.stack(x), *ways))
    if not terms:  # a loss that is always 0
        one, many = xp.zeros((len(swaps), 1)), xp.zeros((len(swaps), 1, 1))
        terms.append(Term(many, many, one, many, one))
    return (CoarseLosses if is_long(uses) else Losses)(tuple(terms), variance)


def compose(
    route: Distributions, renyi: Route | None, uses: Uses, given: Array, shape: Shape
) -> Array:
    """Return the answer by distributions, or by ``renyi`` if that is given and less."""
    shape, axes = np.broadcast_shapes(shape, np.shape(given)), real_axes(uses)
    if not is_concrete(uses, given):
        return _batch(route, renyi, (uses, given), shape, axes)
    problem, count = to_numpy(widen((uses, given))), math.prod(shape)
    few = suits_numpy(count)
    vectors = not all(pair_form(m).has_tight_delta for m, _ in problem[0])
    separately = jax.default_backend() == "cpu" and all(axis is None for axis in axes)
    together = None if few or separately else np.asarray(_batch(route, renyi, problem, shape, axes))

    def answer(position: int) -> float:
        index = tuple(map(int, np.unravel_index(position, shape)))
        one = member(problem, shape, index)
        spread = vectors and _can_spread(one[0])
        if few or spread:
            found = _in_numpy(route, renyi, axes, _spread_tables if spread else tabulate, one)
        else:
            found = _compiled(route, renyi, one) if together is None else float(together[index])
        delta = float(one[1]) if route.delta_is_given else found
        if 0 < delta < TINY_DELTA and found > SMALLEST:
            # A δ that was found may be no more than the tails that were cut off.
            tables = functools.partial(_far_tables, delta * route.delta_is_given, spread)
            found = min(found, _in_numpy(route, None, axes, tables, one))
        return found

    with trusted(), job(small=few):
        # The first call compiles, which the threads would each do again.
        answers = [answer(position) for position in range(count if few else min(count, 1))]
        answers += in_threads(answer, range(1, count)) if len(answers) < count else []
    return cast(Array, np.reshape(answers, shape))


def _spread_tables(uses: Uses) -> Losses:
    return tabulate(uses, Detail(fineness=2))


def _far_tables(delta: float, spread: bool, uses: Uses) -> Losses:
    """Follow the tails well past a tiny ``delta``. A vector's or a schedule's many stay coarser."""
    if spread or is_long(uses):
        return Losses(*tabulate(uses, Detail(depth_for(delta), 2)))
    return FineLosses(*tabulate(uses, Detail(depth_for(delta), 4)))


def _can_spread(uses: Uses) -> bool:
    with using_numpy():
        return any(mechanism.pair().can_spread() for mechanism, _ in uses)


def _member(
    route: Distributions,
    renyi: Route | None,
    axes: Axes,
    tables: Callable[[Uses], Losses],
    problem: Problem,
) -> Array:
    """Solve one problem, in either library."""

    def solve(problem: Problem) -> tuple[Array, Answer]:
        answer = route.find(tables(problem[0]), problem[1])
        return answer.value, answer

    def linear(problem: Problem, answer: Answer) -> Array:
        return route.linear(tables(problem[0]), problem[1], answer)

    def cost(uses: Uses, needed: Array) -> Array:
        return solve_in_turn(solve, linear, (uses, problem[1]), needed)

    found = interpolate(cost, problem[0], axes)
    if renyi is None:
        return found
    other = each_in_turn(renyi, problem, ())
    return xp.where(found <= other, found, other)


def _in_numpy(*arguments: Any) -> float:
    with using_numpy():
        return float(_member(*arguments))


@kernel()
def _batch(
    route: Distributions, renyi: Route | None, problem: Problem, shape: Shape, axes: Axes
) -> Array:
    return map_members(functools.partial(_member, route, renyi, axes, tabulate), problem, shape)


_compiled_tables = kernel()(lambda uses: tabulate(uses))
_compiled_find = kernel()(lambda route, losses, given: route.find(losses, given).value)


def _compiled(route: Distributions, renyi: Route | None, problem: Problem) -> float:
    """Solve one problem of a large batch, by programs that no size of batch changes."""
    found = _compiled_find(route, _compiled_tables(problem[0]), problem[1])
    return float(found if renyi is None else np.minimum(found, renyi(*problem)))
