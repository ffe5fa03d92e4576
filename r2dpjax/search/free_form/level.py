"""The least error that holds with a given confidence, by a search over the edges of cells.

With its tolerance on a cell's edge, a table is as useful as any real noise. Such tolerances are
the fractions of the sensitivity with small denominators, which lie very close together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.metrics.base import LevelMetric, LossMetric
from r2dpjax.search.free_form.convex import Convex, Design
from r2dpjax.search.free_form.layout import Grid, nearest_edge

_MOST_SOLVES = 24

_AIM_BELOW = 1e-6
"""An integer table must meet the level with this much to spare, for the tail that it is given."""

_DIFFERENCE = 0.01
"""Half the relative width of a central difference in the tolerance."""


class _Search(NamedTuple):
    best: Design
    low: Array  # in sensitivities, as are the next two
    high: Array
    refuted: Array
    seen: Array  # the last two tolerances, above their log-losses
    grid: Grid
    edge: Array
    solves: Array


def least_level(convex: Convex, metric: LevelMetric, most_cells: Array, guess: Array) -> Design:
    """Return the table with the least value, whose ``log_bound`` is of that value."""
    log_level, integer = metric.log_level(), convex.integer

    def advance(search: _Search) -> _Search:
        edge = search.edge
        found = convex.design(metric.loss_at(edge * convex.sensitivity), search.grid)
        meets = found.log_loss <= log_level - _AIM_BELOW
        low, high = jnp.where(meets, search.low, edge), jnp.where(meets, edge, search.high)
        refuted = jnp.where(found.log_bound > log_level, edge, search.refuted)
        keep = meets | jnp.isinf(high)
        best = jax.tree.map(lambda new, old: jnp.where(keep, new, old), found, search.best)
        seen = jnp.stack([search.seen[:, 1], jnp.stack([edge, found.log_loss])], axis=1)
        # The root of the log-loss is nearly linear in the tolerance for Gaussian tails.
        places, roots = seen[0], jnp.sqrt(jnp.maximum(-seen[1], 0.0))
        secant = edge + (jnp.sqrt(-log_level) - roots[1]) * (jnp.diff(places) / jnp.diff(roots))[0]
        middle = jnp.minimum((low + high) / 2, 2 * low + 1 / most_cells)
        place = jnp.where((secant > low) & (secant < jnp.minimum(high, 3 * guess)), secant, middle)
        place = jnp.where(jnp.isinf(high) | (place != middle), place, (low + high) / 2)
        grid, edge = nearest_edge(place, low, high, most_cells, integer)
        return _Search(best, low, high, refuted, seen, grid, edge, search.solves + 1)

    def unfinished(search: _Search) -> Array:
        return ~jnp.isnan(search.edge) & (search.solves < _MOST_SOLVES) & convex.needed

    zero, far = jnp.zeros(()), jnp.full((), jnp.inf)
    grid, edge = nearest_edge(guess, zero, far, most_cells, integer)
    shapes = jax.eval_shape(lambda: convex.design(metric.loss_at(edge), grid))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    first = _Search(blank, zero, far, zero, jnp.zeros((2, 2)), grid, edge, jnp.zeros((), int))
    end = jax.lax.while_loop(unfinished, advance, first)
    bound = end.refuted * convex.sensitivity
    converged = end.best.converged & jnp.isnan(end.edge)
    log_bound = jnp.log(jnp.ceil(bound) if integer else bound)
    return end.best._replace(log_bound=log_bound, converged=converged)


def elasticity(convex: Convex, metric: type[LossMetric], place: Array, most_cells: Array) -> Array:
    """Return the slope of the least log-loss in the log of a tolerance, for real noise.

    A table's own slope jumps from cell to cell, so this is a difference of two optima. It is NaN
    if no cell's edge lies below the tolerance.
    """

    def at(side: Array) -> tuple[Array, Array]:
        low, high = jnp.where(side > 0, place, 0.0), jnp.where(side > 0, jnp.inf, place)
        grid, edge = nearest_edge(place * (1 + side), low, high, most_cells, False)
        tolerance = jnp.nan_to_num(edge, nan=1.0) * convex.sensitivity
        return edge, convex.design(metric(tolerance), grid).log_loss  # type: ignore[call-arg]

    edges, log_losses = jax.lax.map(at, jnp.array([-_DIFFERENCE, _DIFFERENCE]))
    return place * (jnp.diff(log_losses) / jnp.diff(edges))[0]
