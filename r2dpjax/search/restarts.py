"""A race among restarts, in which the losers are dropped early."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.search.lagrangian import Lagrangian, Lanes
from r2dpjax.search.problem import Problem

_FINALISTS = 2
HEATS = [(1.0, 2), (0.5, 1)]


def _schedule(restarts: int, rounds: int) -> tuple[np.ndarray, ...]:
    """List the heats: the ranks that run in each, its rounds, and whether to rank anew first."""
    width = min(_FINALISTS, restarts)
    heats, left = [], rounds
    for share, length in [*HEATS, (0.0, rounds)]:
        runners = max(math.ceil(share * restarts), width)
        length = min(length, left)
        left -= length
        for first in range(0, runners, width):
            ranks = np.minimum(first + np.arange(width), restarts - 1)
            heats.append((ranks, length, first == 0))
    return tuple(map(np.array, zip(*heats, strict=True)))


def race(search: Lagrangian, cases: Problem, key: Array) -> tuple[Array, Array, Array]:
    """Return each problem's best point, its factor on the rate, and whether it converged.

    All problems share their starting points, so that no result depends on its neighbours. Every
    heat has the same number of lanes, so that the loop is compiled once.
    """
    count, restarts = len(cases.valid), search.settings.restarts
    owners = np.tile(np.arange(count), restarts)

    def take(tree: Any, lanes: Any) -> Any:
        return jax.tree.map(lambda x: x[..., lanes], tree)

    def standings(pool: Lanes) -> Array:
        return jnp.argsort(pool.score.reshape(restarts, count), axis=0) * count + np.arange(count)

    def heat(state: tuple[Lanes, Array], plan: Any) -> tuple[tuple[Lanes, Array], None]:
        (pool, order), (ranks, rounds, rank_anew) = state, plan
        order = jnp.where(rank_anew, standings(pool), order)
        lanes = order[ranks].ravel()
        result = search.run(take(pool, lanes), take(cases, owners[: len(lanes)]), rounds)
        return (jax.tree.map(lambda x, new: x.at[..., lanes].set(new), pool, result), order), None

    starts = jnp.repeat(search.family.starts(key, restarts), count, axis=1)
    pool = search.start(starts, take(cases, owners))
    plans = _schedule(restarts, search.settings.steps // search.round_steps)
    (pool, _), _ = jax.lax.scan(heat, (pool, standings(pool)), plans)
    winner = take(pool, standings(pool)[0])
    return winner.x.T, winner.factor, winner.converged
