"""Successive halving: every restart gets a few rounds, and only the better ones get more.

See Jamieson and Talwalkar, "Non-stochastic best arm identification and hyperparameter
optimization", AISTATS 2016. Restart r of problem i is run number r · problems + i.
"""

import functools
import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from r2dpjax.laws import TwoPoint
from r2dpjax.search.family.lagrangian import AugmentedLagrangian, Runs
from r2dpjax.search.problem import Problem
from r2dpjax.search.two_rate.solver import is_certifiable, is_linear

T = TypeVar("T")

# For each stage, the share of the restarts that it keeps and the rounds that they get. The best one
# then runs to the end. The quick stages do where the ranking settles early: if the direct solver
# gives warm starts, or if the family is `TwoPoint` and the metric an expected loss or a simulation.
_QUICK_STAGES = ((1.0, 2), (1 / 3, 2))
_PATIENT_STAGES = ((1.0, 4), (1 / 2, 4))


class Winner(NamedTuple):
    """The best restart of each problem."""

    x: Float[Array, "problems n"]  # the family's unconstrained coordinates
    factor: Float[Array, " problems"]  # multiplies the rate
    converged: Bool[Array, " problems"]


class _Group(NamedTuple):
    """Runs that advance together. All groups are of one size, so the loop is compiled once."""

    ranks: np.ndarray  # of each run among its problem's restarts
    problems: np.ndarray  # which problem each run belongs to
    rounds: np.ndarray
    opens_stage: np.ndarray  # whether the restarts are ranked again before this group runs


def _schedule(count: int, restarts: int, method: AugmentedLagrangian) -> _Group:
    """Return the groups for ``count`` problems, in order along a first axis."""
    guided = is_linear(method.shared.metric) or method.draws is not None
    quick = is_certifiable(method.shared) or (guided and method.family.classes == (TwoPoint,))
    stages, rounds = _QUICK_STAGES if quick else _PATIENT_STAGES, method.steps // method.round_steps
    # A single problem advances two restarts at the cost of one, unless its metric is simulated.
    size, groups = max(count, min(restarts, 2 if method.draws is None else 1)), []
    for share, length in (*stages, (0.0, rounds)):
        survivors = max(math.ceil(share * restarts), size // count)
        length = min(length, rounds)
        rounds -= length
        for first in range(0, survivors * count, size):
            runs = np.minimum(first + np.arange(size), survivors * count - 1)
            groups.append((runs % survivors, runs // survivors, length, first == 0))
    return _Group(*map(np.array, zip(*groups, strict=True)))


def successive_halving(
    method: AugmentedLagrangian,
    restarts: int,
    cases: Problem,
    best_laws: TwoPoint | None,
    key: Array,
) -> Winner:
    """Search each problem from ``restarts`` points, some of which resemble its best law.

    All problems share their random numbers, so that no result depends on its neighbours.
    """
    count = len(cases.valid)

    def take(tree: T, index: Array | np.ndarray) -> T:
        return jax.tree.map(lambda x: x[..., index], tree)

    def rank(runs: Runs) -> Array:
        """Return the runs' indices, by rank and then by problem."""
        return jnp.argsort(runs.score.reshape(restarts, count), axis=0) * count + np.arange(count)

    def advance(state: tuple[Runs, Array], group: _Group) -> tuple[tuple[Runs, Array], None]:
        runs, ranking = state
        ranking = jnp.where(group.opens_stage, rank(runs), ranking)
        index = ranking[group.ranks, group.problems]
        moved = method.advance(take(runs, index), take(cases, group.problems), group.rounds)
        return (jax.tree.map(lambda x, new: x.at[..., index].set(new), runs, moved), ranking), None

    draw = functools.partial(method.family.starts, key, restarts)
    starts = jax.vmap(draw, out_axes=-1, axis_size=count)(best_laws).swapaxes(0, 1)
    problems = np.tile(np.arange(count), restarts)
    runs = method.start(starts.reshape(len(starts), -1), take(cases, problems))
    groups = _schedule(count, restarts, method)
    (runs, ranking), _ = jax.lax.scan(advance, (runs, rank(runs)), groups)
    finalists = ranking[: groups.ranks[-1].max() + 1]  # the others were stopped unconverged
    winner = take(runs, finalists[runs.score[finalists].argmin(0), np.arange(count)])
    return Winner(winner.x.T, winner.factor, winner.converged)
