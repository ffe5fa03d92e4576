"""Successive halving: the restarts that do worst are dropped early."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.search.family.lagrangian import Lagrangian, Lanes
from r2dpjax.search.problem import Problem
from r2dpjax.search.two_rate.certificate import is_certifiable

# The share of restarts in each stage, and its rounds. The best one then runs to the end.
_CERTIFIED = ((1.0, 2), (1 / 3, 2))
_UNCERTIFIED = ((1.0, 4), (1 / 2, 4))


def _heats(count: int, restarts: int, rounds: int, stages: Any) -> tuple[np.ndarray, ...]:
    """List for each heat its lanes' ranks and problems, its rounds, and if it opens a stage.

    Every heat has the same number of lanes, so that the loop is compiled once.
    """
    width, heats = max(count, min(restarts, 2)), []
    for share, length in (*stages, (0.0, rounds)):
        runners = max(math.ceil(share * restarts), width // count)
        length = min(length, rounds)
        rounds -= length
        for first in range(0, runners * count, width):
            lanes = np.minimum(first + np.arange(width), runners * count - 1)
            heats.append((lanes % runners, lanes // runners, length, first == 0))
    return tuple(map(np.array, zip(*heats, strict=True)))


def successive_halving(
    search: Lagrangian, cases: Problem, hints: Any, key: Array
) -> tuple[Array, Array, Array]:
    """Return each problem's best point, its factor on the rate, and whether it converged.

    All problems share their random numbers, so that no result depends on its neighbours.
    """
    count, restarts = len(cases.valid), search.settings.restarts

    def take(tree: Any, lanes: Any) -> Any:
        return jax.tree.map(lambda x: x[..., lanes], tree)

    def standings(pool: Lanes) -> Array:
        return jnp.argsort(pool.score.reshape(restarts, count), axis=0) * count + np.arange(count)

    def heat(state: tuple[Lanes, Array], plan: Any) -> tuple[tuple[Lanes, Array], None]:
        (pool, order), (ranks, owners, rounds, opens_stage) = state, plan
        order = jnp.where(opens_stage, standings(pool), order)
        lanes = order[ranks, owners]
        result = search.run(take(pool, lanes), take(cases, owners), rounds)
        return (jax.tree.map(lambda x, new: x.at[..., lanes].set(new), pool, result), order), None

    draw = functools.partial(search.family.starts, key, restarts)
    starts = jax.vmap(draw, out_axes=-1, axis_size=count)(hints).swapaxes(0, 1)
    owners = np.tile(np.arange(count), restarts)
    pool = search.start(starts.reshape(len(starts), -1), take(cases, owners))
    stages = _CERTIFIED if is_certifiable(search.shared) else _UNCERTIFIED
    heats = _heats(count, restarts, search.settings.steps // search.round_steps, stages)
    (pool, order), _ = jax.lax.scan(heat, (pool, standings(pool)), heats)
    finalists = order[: heats[0][-1].max() + 1]  # the others' scores are only estimates
    winner = take(pool, finalists[pool.score[finalists].argmin(0), np.arange(count)])
    return winner.x.T, winner.factor, winner.converged
