"""The best table for one expected loss under one convex constraint, and the bound beside it."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.mechanisms import FreeForm, IntegerFreeForm
from r2dpjax.mechanisms.free_form import Tabulated
from r2dpjax.mechanisms.sensitivity import Sensitivity
from r2dpjax.metrics import Lp
from r2dpjax.metrics.base import LossMetric
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.runtime.types import Numeric
from r2dpjax.search.free_form.costs import CellCosts
from r2dpjax.search.free_form.interior import Constraints, minimize
from r2dpjax.search.free_form.lattice import CellGrid, Lattice, TableSize

_INTEGER_TOLERANCE, _REAL_TOLERANCE = 1e-7, 3e-6

_MARGIN = 2e-9
"""The search aims this far under ε, relatively, to leave room for the accountant's rounding."""

_CAP_MARGIN = 1e-5
"""And this far under the cap on the mean square, to leave room for the tail that is added."""

_START_RATE, _START_FLOOR = 0.9, 0.1
"""The start is geometric noise of nearly the steepest rate, mixed with this much uniform noise."""

_TAIL_RATE, _TAIL_SHARE = 0.7, 0.75
"""Geometric noise at this share of the steepest rate takes at most this share of the allowance."""

_SAME_COSTS = 1e-9
"""Two lists of costs whose differences vary by less than this have the same best table."""


class TableFields(NamedTuple):
    """The fields of a `FreeForm` or an `IntegerFreeForm`."""

    log_weights: Array
    decay: Array
    grid: CellGrid

    def noise(self, sensitivity: Sensitivity, integer: bool) -> Tabulated:
        """Return the mechanism."""
        if integer:
            return IntegerFreeForm(self.log_weights, self.decay, sensitivity)
        cells, centred = 1.0 * self.grid.cells, 1.0 * self.grid.centred
        return FreeForm(self.log_weights, self.decay, cells, sensitivity, centred)


class TableDesign(NamedTuple):
    """A table that meets the constraints, and what the barrier method knows of it."""

    table: TableFields
    log_loss: Array  # of the window alone
    log_bound: Array
    slopes: Constraints  # of the least log-loss, in the constraints' fields
    cap_slope: Array  # and in the log of the cap on the root mean square
    converged: Array


class _Stage(NamedTuple):
    """What differs between the solve for the noise and the solve for its bound."""

    grid: CellGrid
    costs: Float[Array, "length"]
    squares: Float[Array, "length"] | None  # over the cap's square, if there is a cap
    needed: Array


class ConvexProgram(eqx.Module):
    """All of a convex problem but its loss and its grid."""

    constraints: Constraints
    sensitivity: Array
    max_rms: Array | None
    needed: Array  # if not, no step is taken and the result means nothing
    integer: bool = eqx.field(static=True)
    size: TableSize = eqx.field(static=True)

    def design(
        self, metric: LossMetric, grid: CellGrid, log_needed: Numeric = np.inf
    ) -> TableDesign:
        """Return the best table. The bound is over the noise that is flat on the same cells.

        A loss that is too small to matter ends the search, but only once it is under e^log_needed.
        """
        costs = self._costs(metric, grid)
        each = costs.at_middles() if self.integer else costs.means()
        stage = _Stage(grid=grid, costs=each, squares=self._squares(grid), needed=self.needed)
        return self._solve(stage, costs.log_unit, log_needed)

    def design_and_bound(
        self, metric: LossMetric, noise: CellGrid, bound: CellGrid, jumps: Array
    ) -> TableDesign:
        """Return the best real table, with a bound over all real noise from a second grid."""
        upper = self._costs(metric, noise)
        lower = self._costs(metric, bound)._replace(log_unit=upper.log_unit)
        means, least = upper.means(), lower.least(jumps)
        lift = jnp.maximum(-least.min(), 0.0)  # the barrier method takes costs of 0 or more
        excess = means - least
        # Where the two lists of costs differ by a constant, the first solve gives the bound too.
        same = (noise.cells == bound.cells) & (noise.centred == bound.centred)
        again = ~same | (jnp.ptp(excess) > _SAME_COSTS * excess.max()) | (self.max_rms is not None)
        stages = (
            _Stage(grid=noise, costs=means, squares=self._squares(noise), needed=self.needed),
            _Stage(
                grid=bound,
                costs=least + lift,
                squares=self._squares(bound, jumps),
                needed=self.needed & again,
            ),
        )
        # One loop over both stages compiles the barrier method once.
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *stages)
        both = jax.lax.map(lambda stage: self._solve(stage, upper.log_unit), stacked)
        first, second = jnp.exp(both.log_bound - upper.log_unit)
        least_loss = jnp.maximum(jnp.where(again, second - lift, first - excess.max()), 0.0)
        design = jax.tree.map(lambda x: x[0], both)
        return design._replace(log_bound=jnp.log(least_loss) + upper.log_unit)

    def geometric(self, grid: CellGrid, rate: Array) -> TableFields:
        """Return noise whose log-density falls by ``rate`` in each sensitivity."""
        decay = rate / grid.cells
        return TableFields(-decay * jnp.arange(self.size.length + self.size.band), decay, grid)

    def _lattice(self, grid: CellGrid) -> Lattice:
        return Lattice(**self.size._asdict(), **grid._asdict())

    def _start(self, lattice: Lattice) -> Array:
        decay = _START_RATE * self.constraints.geometric_rate() / lattice.cells
        masses = lattice.copies * jnp.exp(-decay * jnp.arange(lattice.length))
        uniform = lattice.copies / lattice.copies.sum()
        return (1 - _START_FLOOR) * masses / masses.sum() + _START_FLOOR * uniform

    def _costs(self, metric: LossMetric, grid: CellGrid) -> CellCosts:
        lattice = self._lattice(grid)
        return CellCosts.of(metric, self.sensitivity, lattice, self._start(lattice))

    def _squares(self, grid: CellGrid, jumps: Array | None = None) -> Array | None:
        """Return each cell's square over the cap's: its least for a bound, given ``jumps``."""
        if self.max_rms is None:
            return None
        costs = self._costs(Lp(2.0), grid)._replace(log_unit=2 * jnp.log(self.max_rms))
        if jumps is not None:
            return costs.least(jumps)
        return costs.at_middles() if self.integer else costs.means()

    def _solve(self, stage: _Stage, log_unit: Array, log_needed: Numeric = np.inf) -> TableDesign:
        lattice, aimed = self._lattice(stage.grid), self.constraints.tightened(_MARGIN)
        costs, squares = jax.lax.stop_gradient((stage.costs, stage.squares))
        cheapest_miss = jnp.where(costs > 0, costs, costs.max()).min()
        found = minimize(
            lattice,
            aimed,
            costs,
            cap=None if squares is None else squares * (1 + _CAP_MARGIN),
            start=self._start(lattice),
            tolerance=_INTEGER_TOLERANCE if self.integer else _REAL_TOLERANCE,
            negligible=jnp.minimum(
                aimed.negligible_mass() * cheapest_miss, jnp.exp(log_needed - log_unit)
            ),
            needed=stage.needed,
        )
        loss = jnp.maximum(costs @ found.masses, SMALLEST)
        slopes = jax.grad(lambda c: c.lagrangian(lattice, found.masses, found.own) / loss)(aimed)
        # The bound is for the tightened constraints. To hold for the true ones it is lowered by the
        # margin times the slopes, and by as much again for the error of that linear estimate.
        worths = jax.tree.leaves(jax.tree.map(jnp.multiply, slopes, aimed.spendable()))
        worth = 2 * _MARGIN * loss * sum(map(abs, worths))
        bound = jnp.maximum(found.bound - worth - found.cap_price * _CAP_MARGIN, 0.0)
        return TableDesign(
            table=self._with_tail(stage.grid, found.masses),
            log_loss=jnp.log(loss) + log_unit,
            log_bound=jnp.log(bound) + log_unit,
            slopes=slopes,
            cap_slope=-2 * found.cap_price / loss,
            converged=found.converged,
        )

    def _with_tail(self, grid: CellGrid, masses: Float[Array, "length"]) -> TableFields:
        """End the window in a geometric tail, and mix in enough geometric noise to pay for it.

        The tail starts with one flat sensitivity, at the highest level of the window's last one.
        The constraints are convex, so a mixture costs at most the mean of its parts. If the table
        takes the share s > 1 of what is allowed, and the geometric noise at most g, then keeping
        (1 - g)/(s - g) of the table meets them.
        """
        window, (band, length) = self._lattice(grid), self.size
        lattice = dataclasses.replace(window, length=length + band)
        mild = self.geometric(grid, _TAIL_RATE * self.constraints.geometric_rate())
        beyond = 2 / jnp.expm1(mild.decay)  # the tail's mass, over the last cell's probability
        each = masses / window.copies
        level = jnp.where(jnp.arange(length) >= length - grid.cells, each, 0.0).max()
        falls = jnp.maximum(jnp.arange(1, band + 1) - grid.cells, 0)
        each = jnp.append(each, jnp.maximum(level * jnp.exp(-mild.decay * falls), SMALLEST))
        total = lattice.copies @ each + beyond * each[-1]
        shares = self.constraints.tightened(_MARGIN / 2).shares(lattice, lattice.copies * each)
        share = (shares.max() + _TAIL_SHARE * level * (2 * grid.cells + beyond)) / total
        kept = (1 - _TAIL_SHARE) / (jnp.maximum(share, 1.0) - _TAIL_SHARE)
        weights = jnp.exp(mild.log_weights)
        log_mild = mild.log_weights - jnp.log(lattice.copies @ weights + beyond * weights[-1])
        logs = jnp.logaddexp(jnp.log(each * kept / total), jnp.log1p(-kept) + log_mild)
        return mild._replace(log_weights=logs)
