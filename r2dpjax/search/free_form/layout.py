"""Choose the width of a problem's cells, and how many of them its table needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.metrics import Usefulness
from r2dpjax.metrics.base import LevelMetric, LossMetric
from r2dpjax.search.free_form.target import change_of, constraints_of
from r2dpjax.search.problem import Problem


class Size(NamedTuple):
    """The shape of a compiled program: the most cells to a sensitivity, and the cells in all."""

    band: int
    length: int


SIZES = tuple(
    Size(*size)
    for size in (
        *((1, 96), (1, 320), (1, 1024), (1, 4096), (8, 512), (16, 512), (32, 512), (1, 16384)),
        *((8, 2048), (64, 512), (32, 2048), (128, 512), (128, 1024), (8, 16384), (32, 8192)),
        *((128, 4096), (256, 2048)),
    )
)
"""From the quickest to the slowest. They are few, since each one compiles."""

_CELLS = np.arange(1.0, max(size.band for size in SIZES) + 1)

ALIGNED = 1e-13
"""A jump this near a cell's edge, relatively, is on it."""

_SMALLER_IS_BETTER = 1e-10
"""Of grids that fit a jump equally well, the coarsest has the longest window."""


class Grid(NamedTuple):
    """The fields of a `Lattice` that are numbers."""

    cells: Array
    centred: Array

    @classmethod
    def with_edge(cls, cells: Array, halves: Array) -> "Grid":
        """Return the grid that has an edge so many half cells from 0."""
        return cls(cells.astype(int), halves.astype(int) % 2)


class Layout(NamedTuple):
    """A problem's grids for the noise and for the bound, and about the gap that they will leave.

    The gap is inf if the window does not fit the size.
    """

    noise: Grid
    bound: Grid
    most_cells: Array
    gap: Array


def jump_of(problem: Problem, rate: Array, sensitivity: Array) -> Array:
    """Return where the loss has its largest jump, in sensitivities, or 0 if it has none."""
    metric = problem.metric
    if isinstance(metric, LevelMetric):  # where it is for Laplace noise
        return -metric.log_level() / rate
    assert isinstance(metric, LossMetric)
    place, height = metric.largest_jump()
    return jnp.where(height > 0, place / sensitivity, 0.0)


def layout_of(problem: Problem, integer: bool, size: Size, stretch: Array) -> Layout:
    """Lay one problem out, with ``stretch`` times the usual window."""
    constraints, linf = constraints_of(problem, integer), change_of(problem, integer).linf
    rate = constraints.geometric_rate()
    jump = jump_of(problem, rate, linf)
    window = stretch * (constraints.window(jump > 0, integer) + 2) + jump
    most = jnp.minimum(jnp.floor(size.length / window), size.band)
    most = jnp.where(size.band * size.length <= constraints.most_pairs, most, 0.0)
    if integer:
        grid = Grid(jnp.clip(linf, 1, size.band).astype(int), jnp.ones((), int))
        return Layout(grid, grid, linf, jnp.where(linf <= most, 0.0, jnp.inf))

    cells = _CELLS
    usable = cells <= jnp.maximum(most, 1)
    deviation = jnp.where(rate < 4, 1 / rate, jnp.exp((4 - rate) / 3) / 4)
    # A loss with a jump is rounded to the nearest cell, which costs its smooth part first order.
    only_jumps = isinstance(problem.metric, Usefulness | LevelMetric) and problem.max_rms is None
    smooth = jnp.where(jump > 0, (not only_jumps) * 0.3, 1 / (3 * deviation * cells))
    smooth = jnp.where(usable, smooth / (deviation * cells), jnp.inf) + _SMALLER_IS_BETTER * cells

    def best(halves: Array) -> tuple[Grid, Array]:
        steepness = jnp.maximum(1 / jump, rate)
        errors = smooth + jnp.where(jump > 0, abs(halves / (2 * cells) - jump) * steepness, 0.0)
        index = jnp.argmin(errors)
        return Grid.with_edge(index + 1, halves[index]), errors[index]

    halves = 2 * jump * cells
    noise, below = best(jnp.maximum(jnp.round(halves), 1))
    # A cell that holds the jump counts as lying before it, so the bound wants an edge just past it.
    bound, above = best(jnp.maximum(jnp.ceil(halves * (1 - ALIGNED)), 1))
    gap = jnp.where(only_jumps, below + above, above)
    if isinstance(problem.metric, LevelMetric):  # the usual distance between two fractions
        gap = 2 / (jump * most**2)
    return Layout(noise, bound, jnp.maximum(most, 1), jnp.where(most >= 1, gap, jnp.inf))


def nearest_edge(
    place: Array, low: Array, high: Array, most_cells: Array, integer: bool
) -> tuple[Grid, Array]:
    """Find the cell's edge that is nearest to ``place``, strictly between ``low`` and ``high``.

    All are in sensitivities. Integer noise has ``most_cells`` exactly. The edge is NaN if none is.
    """
    steps = np.array([[-1.0], [0.0], [1.0]])
    if integer:
        cells = most_cells[None]
        halves = 2 * (jnp.floor(place * cells) + steps) + 1
    else:
        cells = jnp.minimum(_CELLS, most_cells)
        halves = jnp.round(2 * place * cells) + steps
    edges = halves / (2 * cells)
    inside = (edges > low + ALIGNED * abs(low)) & (edges < high * (1 - ALIGNED)) & (halves > 0)
    index = jnp.argmin(jnp.where(inside, abs(edges - place) + ALIGNED * cells, jnp.inf))
    grid = Grid.with_edge(cells[index % len(cells)], halves.ravel()[index])
    return grid, jnp.where(inside.any(), edges.ravel()[index], jnp.nan)
