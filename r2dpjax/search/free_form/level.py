"""The least error that holds with a given confidence, by a search over the edges of cells.

With its tolerance on a cell's edge, a table is as useful as any real noise. Such tolerances are
the fractions of the sensitivity with small denominators, which lie very close together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.metrics.base import LevelMetric, LossMetric
from r2dpjax.search.free_form.convex import ConvexProgram, TableDesign
from r2dpjax.search.free_form.lattice import CellGrid
from r2dpjax.search.free_form.target import nearest_edge

_MOST_SOLVES = 24

_SPARE = 1e-12
"""A table must meet the level with this much to spare, in the log, for its quantile's rounding."""

_LOG_FAR_BELOW = -7.0
"""Where the least loss is 0, a solve goes on until its log-loss is this far under the level."""

_DIFFERENCE = 0.01
"""Half the relative width of a central difference in the tolerance."""


class _ToleranceBracket(NamedTuple):
    """The state of the search. Tolerances are in sensitivities."""

    best: TableDesign  # the table that met ``high``, or the last one while none has
    low: Array  # the largest tolerance whose table missed the level
    high: Array  # the least one whose table met it
    refuted: Array  # one at which no noise meets it
    last_edge: Array
    last_log_loss: Array
    grid: CellGrid  # for the next solve
    edge: Array  # its tolerance, or NaN if no edge is left between ``low`` and ``high``
    solves: Array


def least_level(
    convex: ConvexProgram, metric: LevelMetric, most_cells: Array, guess: Array
) -> TableDesign:
    """Return the table with the least value, whose ``log_bound`` is of that value."""
    log_level, integer = metric.log_level(), convex.integer

    def root(log_loss: Array) -> Array:
        """This is nearly linear in the tolerance for Gaussian tails, so the secant uses it."""
        return jnp.sqrt(jnp.maximum(-log_loss, 0.0))

    def advance(search: _ToleranceBracket) -> _ToleranceBracket:
        edge, loss = search.edge, metric.loss_at(search.edge * convex.sensitivity)
        found = convex.design(loss, search.grid, log_needed=log_level + _LOG_FAR_BELOW)
        # The finished table decides, since its tail adds to the loss of the window.
        noise = found.table.noise(convex.sensitivity, integer)
        meets = loss.log_expected_loss(noise) <= log_level - _SPARE
        low, high = jnp.where(meets, search.low, edge), jnp.where(meets, edge, search.high)
        keep = meets | jnp.isinf(high)
        slope = (root(found.log_loss) - root(search.last_log_loss)) / (edge - search.last_edge)
        secant = edge + (root(log_level) - root(found.log_loss)) / slope
        # A loss that is 0 from some tolerance on has no slope to follow.
        far_below = jnp.minimum(found.log_loss, search.last_log_loss) < log_level + _LOG_FAR_BELOW
        usable = (secant > low) & (secant < jnp.minimum(high, 3 * guess)) & ~far_below
        halfway = jnp.where(jnp.isinf(high), 2 * low + 1 / most_cells, (low + high) / 2)
        place = jnp.where(usable, secant, halfway)
        grid, next_edge = nearest_edge(place, low, high, most_cells, integer)
        return _ToleranceBracket(
            best=jax.tree.map(lambda new, old: jnp.where(keep, new, old), found, search.best),
            low=low,
            high=high,
            refuted=jnp.where(found.log_bound > log_level, edge, search.refuted),
            last_edge=edge,
            last_log_loss=found.log_loss,
            grid=grid,
            edge=next_edge,
            solves=search.solves + 1,
        )

    def unfinished(search: _ToleranceBracket) -> Array:
        return ~jnp.isnan(search.edge) & (search.solves < _MOST_SOLVES) & convex.needed

    zero, far = jnp.zeros(()), jnp.full((), jnp.inf)
    grid, edge = nearest_edge(guess, zero, far, most_cells, integer)
    shapes = jax.eval_shape(lambda: convex.design(metric.loss_at(edge), grid))
    first = _ToleranceBracket(
        best=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
        low=zero,
        high=far,
        refuted=zero,
        last_edge=zero,
        last_log_loss=zero,
        grid=grid,
        edge=edge,
        solves=jnp.zeros((), int),
    )
    end = jax.lax.while_loop(unfinished, advance, first)
    bound = end.refuted * convex.sensitivity
    converged = end.best.converged & jnp.isnan(end.edge)
    log_bound = jnp.log(jnp.ceil(bound) if integer else bound)
    return end.best._replace(log_bound=log_bound, converged=converged)


def elasticity(
    convex: ConvexProgram, metric: type[LossMetric], place: Array, most_cells: Array
) -> Array:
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
