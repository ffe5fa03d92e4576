"""A problem as it falls on one use of one entry: its constraints, and the cells that it needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms.integer import whole_change
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.metrics import Usefulness
from r2dpjax.metrics.base import LevelMetric, LossMetric
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.renyi import epsilon_at_order
from r2dpjax.runtime.tracing import is_known
from r2dpjax.runtime.types import Numeric
from r2dpjax.search.free_form.interior import Constraints
from r2dpjax.search.free_form.lattice import CellGrid, TableSize
from r2dpjax.search.free_form.linear import LinearConstraints
from r2dpjax.search.free_form.renyi import RenyiConstraints
from r2dpjax.search.guarantees import Approximate, Renyi
from r2dpjax.search.problem import Problem

_ORDERS_LESS_ONE = np.geomspace(1e-2, 1e9, 512)

_ABOVE_GAUSSIAN = 1.2
"""Free noise has lighter losses than Gaussian noise, so its best order is higher by about this."""


SIZES = tuple(
    TableSize(*size)
    for size in (
        *((1, 96), (1, 320), (1, 1024), (1, 4096), (8, 512), (16, 512), (32, 512), (1, 16384)),
        *((8, 2048), (64, 512), (32, 2048), (128, 512), (128, 1024), (8, 16384), (32, 8192)),
        *((128, 4096), (256, 2048)),
    )
)
"""From the quickest to the slowest. They are few, since each one compiles."""

_CELLS = np.arange(1.0, max(size.band for size in SIZES) + 1)

_ALIGNED = 1e-13
"""A jump this near a cell's edge, relatively, is on it."""

_SMALLER_IS_BETTER = 1e-10
"""Of grids that fit a jump equally well, the coarsest has the longest window."""


class Layout(NamedTuple):
    """A problem's grids for the noise and for the bound, and about the gap that they will leave.

    The gap is inf if the window does not fit the size.
    """

    noise: CellGrid
    bound: CellGrid
    most_cells: Array
    gap: Array


def noise_class(problem: Problem, integer: bool) -> str:
    """Name the class of noise that a bound covers.

    Where several entries can change, noise that is drawn for all of them jointly can do better.
    """
    independent = "" if is_known(getattr(problem.sensitivity, "l0", 1), 1) else "independent "
    symmetric = "" if problem.metric.is_even() else "symmetric "
    return f"all {independent}{symmetric}{'integer' if integer else 'additive'} noise"


def change_of(problem: Problem, integer: bool) -> Change:
    """Return the change that the noise must hide."""
    change = bounds(problem.sensitivity)
    return whole_change(change) if integer else change


def is_full(problem: Problem, integer: bool) -> Array:
    """Say whether every entry that changes can move by all of linf, as in a histogram."""
    l0, linf, l1 = change_of(problem, integer)
    return l0 * linf <= l1


def is_convex(problem: Problem) -> bool:
    """Say whether the guarantee is one convex constraint, as all are but many uses under a δ."""
    return not isinstance(problem.guarantee, Approximate) or problem.guarantee.one_use


def uses_of(problem: Problem, integer: bool) -> Array:
    """Return how many entries' privacy losses add up."""
    return problem.guarantee.compositions * change_of(problem, integer).l0


def constraints_of(problem: Problem, integer: bool, order: Array | None = None) -> Constraints:
    """Return the constraints on one use. Many uses under a δ go by Rényi DP of ``order``."""
    guarantee, uses = problem.guarantee, uses_of(problem, integer)
    if isinstance(guarantee, Renyi):
        return RenyiConstraints(guarantee.epsilon / uses, guarantee.order)
    if not isinstance(guarantee, Approximate):
        return LinearConstraints(guarantee.epsilon / uses, jnp.zeros(()))
    if guarantee.one_use:
        return LinearConstraints(guarantee.epsilon, guarantee.delta)
    order = typical_order(guarantee) if order is None else order
    return RenyiConstraints(_renyi_allowance(guarantee, order - 1) / uses, order)


def typical_order(guarantee: Approximate) -> Array:
    """Return about the Rényi order that serves many uses best."""
    t = jnp.asarray(_ORDERS_LESS_ONE)
    best = jnp.argmax(_renyi_allowance(jax.lax.stop_gradient(guarantee), t) / (1 + t))
    return 1 + _ABOVE_GAUSSIAN * t[best]


def _renyi_allowance(guarantee: Approximate, t: Array) -> Array:
    """Return the most Rényi DP of order 1 + t that converts to the guarantee."""
    return guarantee.epsilon - epsilon_at_order(t, jnp.zeros(()), jnp.log(guarantee.delta))


def jump_of(problem: Problem, rate: Array, sensitivity: Array) -> Array:
    """Return where the loss has its largest jump, in sensitivities, or 0 if it has none."""
    metric = problem.metric
    if isinstance(metric, LevelMetric):  # where it is for Laplace noise
        return -metric.log_level() / rate
    assert isinstance(metric, LossMetric)
    place, height = metric.largest_jump()
    return jnp.where(height > 0, place / sensitivity, 0.0)


def layout_of(problem: Problem, integer: bool, size: TableSize, stretch: Numeric) -> Layout:
    """Lay one problem out, with ``stretch`` times the usual window."""
    constraints, linf = constraints_of(problem, integer), change_of(problem, integer).linf
    rate = constraints.geometric_rate()
    jump = jump_of(problem, rate, linf)
    window = stretch * (constraints.window(jump > 0, integer) + 2) + jump
    most = jnp.minimum(jnp.floor(size.length / window), size.band)
    most = jnp.where(size.band * size.length <= constraints.most_pairs, most, 0.0)
    if integer:
        grid = CellGrid(cells=jnp.clip(linf, 1, size.band).astype(int), centred=jnp.ones((), int))
        return Layout(
            noise=grid, bound=grid, most_cells=linf, gap=jnp.where(linf <= most, 0.0, jnp.inf)
        )

    # Each number of cells to a sensitivity gets an estimate of its gap, from the width of a cell
    # over the noise's deviation. That is 1/rate, and for a steep staircase it falls as e^(-rate/3).
    cells = _CELLS
    usable = cells <= jnp.maximum(most, 1)
    deviation = jnp.where(rate < 4, 1 / rate, jnp.exp((4 - rate) / 3) / 4)
    # A loss with a jump is rounded to the nearest cell, which costs its smooth part first order.
    only_jumps = isinstance(problem.metric, Usefulness | LevelMetric) and problem.max_rms is None
    smooth = jnp.where(jump > 0, (not only_jumps) * 0.3, 1 / (3 * deviation * cells))
    smooth = jnp.where(usable, smooth / (deviation * cells), jnp.inf) + _SMALLER_IS_BETTER * cells

    def best(halves: Array) -> tuple[CellGrid, Array]:
        """Choose a grid, given for each the edge that stands for the jump, in half cells."""
        steepness = jnp.maximum(1 / jump, rate)
        errors = smooth + jnp.where(jump > 0, abs(halves / (2 * cells) - jump) * steepness, 0.0)
        index = jnp.argmin(errors)
        return CellGrid.with_edge(index + 1, halves[index]), errors[index]

    halves = 2 * jump * cells
    noise, below = best(jnp.maximum(jnp.round(halves), 1))
    # A cell that holds the jump counts as lying before it, so the bound wants an edge just past it.
    bound, above = best(jnp.maximum(jnp.ceil(halves * (1 - _ALIGNED)), 1))
    gap = jnp.where(only_jumps, below + above, above)
    if isinstance(problem.metric, LevelMetric):  # fractions up to n-ths lie about 1/n² apart
        gap = 2 / (jump * most**2)
    gap = jnp.where(most >= 1, gap, jnp.inf)
    return Layout(noise=noise, bound=bound, most_cells=jnp.maximum(most, 1), gap=gap)


def nearest_edge(
    place: Array, low: Array, high: Array, most_cells: Array, integer: bool
) -> tuple[CellGrid, Array]:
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
    inside = (edges > low + _ALIGNED * abs(low)) & (edges < high * (1 - _ALIGNED)) & (halves > 0)
    index = jnp.argmin(jnp.where(inside, abs(edges - place) + _ALIGNED * cells, jnp.inf))
    grid = CellGrid.with_edge(cells[index % len(cells)], halves.ravel()[index])
    return grid, jnp.where(inside.any(), edges.ravel()[index], jnp.nan)
