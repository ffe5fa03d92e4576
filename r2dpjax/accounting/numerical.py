"""Compose the privacy loss distributions of a batch of problems, one problem at a time.

`fourier` does the work. The accountant on the host adds what that cannot reach, where the
arguments are concrete: the many ways to spread a change over a vector, and the tiniest δ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting import fourier
from r2dpjax.accounting.checks import pair_form
from r2dpjax.accounting.counts import Axes, interpolate, real_axes
from r2dpjax.accounting.distribution import Composition
from r2dpjax.accounting.losses import Losses, tabulate
from r2dpjax.accounting.uses import Uses, groups
from r2dpjax.runtime.batches import map_members, member
from r2dpjax.runtime.compilation import job
from r2dpjax.runtime.kernels import kernel, trusted, widen
from r2dpjax.runtime.sequential import each_in_turn, solve_in_turn
from r2dpjax.runtime.threads import in_threads
from r2dpjax.runtime.tracing import is_concrete
from r2dpjax.runtime.types import Shape

TINY_DELTA = 1e-25
"""Below this, the tails that a `LossTable` cuts off can matter."""

Route: TypeAlias = Callable[[Uses, Array], Array]
Problem: TypeAlias = tuple[Uses, Array]
"""Uses of single mechanisms, and whichever of ε and δ is given."""


class Distributions(NamedTuple):
    """How distributions give one of ε and δ from the other."""

    find: Callable[[Losses, Array], fourier.Found]
    linear: Callable[[Losses, Array, fourier.Found], Array]
    on_host: Callable[[Composition, float], float]
    delta_is_given: bool


EPSILON_BY_DISTRIBUTIONS = Distributions(
    fourier.find_epsilon, fourier.linear_epsilon, Composition.epsilon, delta_is_given=True
)
DELTA_BY_DISTRIBUTIONS = Distributions(
    fourier.find_delta, fourier.linear_delta, Composition.delta, delta_is_given=False
)


def compose(
    route: Distributions, renyi: Route | None, uses: Uses, given: Array, shape: Shape
) -> Array:
    """Return the answer by distributions, or by ``renyi`` if that is given and less."""
    shape, axes = np.broadcast_shapes(shape, np.shape(given)), real_axes(uses)
    if not is_concrete(uses, given):
        return _traced(route, renyi, (uses, given), shape, axes)
    problem = widen((uses, given))
    vectors = not all(pair_form(group[0][0]).has_tight_delta for group in groups(problem[0]))
    separately = jax.default_backend() == "cpu" and all(axis is None for axis in axes)
    together = None if separately else np.asarray(_traced(route, renyi, problem, shape, axes))

    def answer(position: int) -> float:
        index = tuple(map(int, np.unravel_index(position, shape)))
        one = member(problem, shape, index)
        if together is None:
            found = _concrete(route, renyi, one)
        else:
            found = float(together[index])
        delta = float(one[1]) if route.delta_is_given else found
        whole = all(float(count).is_integer() for _, count in one[0])
        if whole and (delta < TINY_DELTA or (vectors and _can_spread(one[0]))):
            return min(found, route.on_host(Composition(one[0]), float(one[1])))
        return found

    # The first call compiles, which the threads would each do again.
    count = math.prod(shape)
    with job(small=shape == ()):
        answers = [answer(0)] if count else []
        answers += in_threads(answer, range(1, count)) if count > 1 else []
    return cast(Array, np.reshape(answers, shape))


def _can_spread(uses: Uses) -> bool:
    with trusted():
        return any(mechanism.pair().can_spread() for mechanism, _ in uses)


def _concrete(route: Distributions, renyi: Route | None, problem: Problem) -> float:
    """Solve one problem by separate programs, of which mechanisms and batches share the largest."""
    uses, given = problem
    with trusted():
        found = route.find(tabulate(uses), given).value
        return float(found if renyi is None else np.minimum(found, renyi(uses, given)))


@kernel()
def _traced(
    route: Distributions, renyi: Route | None, problem: Problem, shape: Shape, axes: Axes
) -> Array:
    def solve(problem: Problem) -> tuple[Array, fourier.Found]:
        found = route.find(tabulate(problem[0]), problem[1])
        return found.value, found

    def linear(problem: Problem, found: fourier.Found) -> Array:
        return route.linear(tabulate(problem[0]), problem[1], found)

    def one(problem: Problem) -> Array:
        def cost(uses: Uses, needed: Array) -> Array:
            return solve_in_turn(solve, linear, (uses, problem[1]), needed)

        found = interpolate(cost, problem[0], axes)
        if renyi is None:
            return found
        other = each_in_turn(renyi, problem, ())
        return jnp.where(found <= other, found, other)

    return map_members(one, problem, shape)
