"""The table solver, behind the solver interface. All of it traces."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import FreeForm, IntegerFreeForm, Mechanism
from r2dpjax.mechanisms.free_form import Tabulated
from r2dpjax.metrics import Lp, Usefulness
from r2dpjax.metrics.assumptions import has_two_basins, is_function_of_loss, known_loss_kind
from r2dpjax.metrics.base import LevelMetric, LossKind, LossMetric
from r2dpjax.runtime.compilation import fully
from r2dpjax.runtime.derivatives import nan_derivative, times_slope, zero_with_derivatives_of
from r2dpjax.runtime.threads import side_by_side
from r2dpjax.runtime.tracing import frozen
from r2dpjax.search.final_check import with_status
from r2dpjax.search.free_form.convex import Convex, Design, Table
from r2dpjax.search.free_form.descent import descend
from r2dpjax.search.free_form.layout import Grid, Layout, Size, jump_of, layout_of
from r2dpjax.search.free_form.level import elasticity, least_level
from r2dpjax.search.free_form.target import (
    change_of,
    constraints_of,
    is_convex,
    is_full,
    noise_class,
    typical_order,
    uses_of,
)
from r2dpjax.search.guarantees import MARGIN, Approximate
from r2dpjax.search.problem import Problem
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.solver import Certificate, MissingDerivatives, Problems, Proposal, Solver

_ORDER_RANGE, _ORDER_HALVINGS = (0.6, 25.0), 9
"""For many uses, order - 1 is sought within these multiples of its typical value."""

_GEOMETRIC_MARGIN = 1e-7

_QUICK_WORK = 32 * 1024
"""Up to this many pairs of cells, light code solves a table within a second or so."""


class _Details(NamedTuple):
    design: Design
    layout: Layout
    order: Array  # by which many uses are composed
    solved: Array  # if not, the noise is geometric


class TableSolver(Solver):
    """The best table of one size, with ``stretch`` times the usual window."""

    integer: bool = eqx.field(static=True)
    size: Size = eqx.field(static=True)
    stretch: Any = eqx.field(default=1.0, converter=np.float64)  # an array, so it compiles nothing

    def takes(self, problem: Problem) -> bool:
        return is_function_of_loss(problem.metric)

    def searched(self, problem: Problem) -> str:
        return noise_class(problem, self.integer)

    def runs_long(self, problem: Problem) -> bool:
        work = self.size.band * self.size.length
        return work > _QUICK_WORK or isinstance(problem.metric, LevelMetric)

    def cpu_block_size(self, problem: Problem) -> int:
        return max(4096 // self.size.length, 1) if self.size.band == 1 else 1

    def propose(self, problems: Problems, key: Array) -> Proposal:
        return problems.map(self._propose)

    def _propose(self, live: Problem) -> Proposal:
        problem = frozen(live)
        layout = layout_of(problem, self.integer, self.size, self.stretch)
        convex, order = self._convex(problem, layout), jnp.ones(())
        if is_convex(problem):
            design = self._design(problem, convex, layout)
        else:
            design, order = self._at_best_order(problem, layout)
        exact = constraints_of(problem, self.integer)
        solved = convex.needed & exact.is_tractable() & jnp.isfinite(design.table.log_weights).all()
        pure = problem.guarantee.epsilon / uses_of(problem, self.integer)
        rate = jnp.maximum(exact.geometric_rate(), pure) * (1 - _GEOMETRIC_MARGIN)
        cells = convex.sensitivity.astype(int) if self.integer else layout.noise.cells
        plain = convex.geometric(Grid(cells, layout.noise.centred), rate)
        table = jax.tree.map(lambda x, y: jnp.where(solved, x, y), design.table, plain)

        certificate = None
        if is_convex(problem) and known_loss_kind(problem.metric) == LossKind.MONOTONE:
            holds = convex.needed & is_full(problem, self.integer)
            log_bound = jnp.where(holds, design.log_bound, jnp.nan)
            certificate = Certificate(None, log_bound, jnp.zeros((), bool), log_bound)
        details = _Details(design, layout, order, solved)
        return Proposal(self._noise(live, table), solved & design.converged, certificate, details)

    def _convex(self, problem: Problem, layout: Layout, order: Array | None = None) -> Convex:
        constraints = constraints_of(problem, self.integer, order).relaxed_to_tractable()
        linf, fits = change_of(problem, self.integer).linf, layout.gap < jnp.inf
        needed = problem.valid & fits
        return Convex(constraints, linf, problem.max_rms, needed, self.integer, self.size)

    def _design(self, problem: Problem, convex: Convex, layout: Layout) -> Design:
        metric = problem.metric
        jump = jump_of(problem, convex.constraints.geometric_rate(), convex.sensitivity)
        if isinstance(metric, LevelMetric):
            found = least_level(convex, metric, layout.most_cells, jump)
            # A cap is priced by the cells' mean squares there, which proves nothing of real noise.
            unproved = problem.max_rms is not None and not self.integer
            return found._replace(log_bound=jnp.full((), jnp.nan)) if unproved else found
        assert isinstance(metric, LossMetric)
        if self.integer or not is_convex(problem) or known_loss_kind(metric) != LossKind.MONOTONE:
            return convex.design(metric, layout.noise)
        return convex.design_and_bound(metric, layout.noise, layout.bound, jump > 0)

    def _at_best_order(self, problem: Problem, layout: Layout) -> tuple[Design, Array]:
        """Bisect on the slope of the least loss in the order, which the multipliers give."""
        assert isinstance(problem.guarantee, Approximate)
        typical = typical_order(problem.guarantee)
        if isinstance(problem.metric, LevelMetric):  # which is a search already
            return self._design(problem, self._convex(problem, layout, typical), layout), typical

        def at(log_factor: Array) -> tuple[Design, Array]:
            order = 1 + (typical - 1) * jnp.exp(log_factor)
            return self._design(problem, self._convex(problem, layout, order), layout), order

        def halve(_: int, state: tuple) -> tuple:
            ends, best = state
            design, order = found = at(ends.mean())
            slope = jax.grad(lambda x: self._spending(problem, design, x))(order)
            usable = constraints_of(problem, self.integer, order).is_tractable()
            better = usable & (design.log_loss < best[0].log_loss)
            best = jax.tree.map(lambda x, y: jnp.where(better, x, y), found, best)
            return ends.at[(~usable | (slope > 0)).astype(int)].set(ends.mean()), best

        blank = jax.tree.map(
            lambda x: jnp.full(x.shape, jnp.inf if x.dtype == float else 0, x.dtype),
            jax.eval_shape(at, typical),
        )
        ends = jnp.log(jnp.array(_ORDER_RANGE))
        return jax.lax.fori_loop(0, _ORDER_HALVINGS, halve, (ends, blank))[1]

    def _noise(self, problem: Problem, table: Table) -> Tabulated:
        logs, decay, grid = frozen(table)
        if self.integer:
            return IntegerFreeForm(logs, decay, problem.sensitivity)
        return FreeForm(logs, decay, 1.0 * grid.cells, problem.sensitivity, 1.0 * grid.centred)

    def _spending(self, problem: Problem, design: Design, order: Array) -> Array:
        """Return a number that moves with the guarantee as the least log-loss does."""
        constraints = constraints_of(problem, self.integer, order)
        return sum(jax.tree.leaves(jax.tree.map(times_slope, design.slopes, constraints)), 0.0)  # type: ignore[return-value]

    def differentiate(
        self, problem: Problem, proposal: Proposal
    ) -> tuple[Mechanism, MissingDerivatives]:
        return proposal.mechanism, MissingDerivatives(True, ~proposal.details.solved)

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        details: _Details = proposal.details
        if differentiable:
            solution = self._with_derivatives(problem, details, proposal.mechanism, solution)
        solution = with_status(solution, Status.TOO_LARGE, ~(details.layout.gap < jnp.inf))
        if problem.max_rms is None:
            return solution
        over = Lp(2.0).evaluate(frozen(proposal.mechanism)) > problem.max_rms
        return with_status(solution, Status.UNREACHABLE, over)

    def _with_derivatives(
        self, problem: Problem, details: _Details, noise: Mechanism, solution: Solution
    ) -> Solution:
        """Give the value and the bound the optimum's derivatives, by the envelope theorem."""
        metric, design, fixed = problem.metric, details.design, frozen(problem)
        assert isinstance(metric, LossMetric | LevelMetric)
        linf, log_loss = change_of(problem, self.integer).linf, metric.log_expected_loss(noise)
        moving = self._spending(problem, design, details.order)
        if problem.max_rms is not None:
            moving += design.cap_slope * jnp.log(problem.max_rms / linf)

        def tolerance_slope(tolerance: Array) -> Array:
            convex = self._convex(fixed, details.layout, details.order)
            return elasticity(
                convex, Usefulness, frozen(tolerance / linf), details.layout.most_cells
            )

        if self.integer:  # an error bound is a whole number, and so must the sensitivity be
            moving = 0.0 * moving if isinstance(metric, LevelMetric) else moving + log_loss
            moving += nan_derivative(linf)
        elif isinstance(metric, LevelMetric):
            moving = (metric.log_level() - moving) / tolerance_slope(jnp.exp(log_loss))
            moving += jnp.log(linf)
        elif isinstance(metric, Usefulness) and has_two_basins(metric):
            moving += times_slope(tolerance_slope(metric.gamma), jnp.log(metric.gamma / linf))
        else:
            moving += log_loss + nan_derivative(log_loss, metric.largest_jump()[1] > 0)
        log_loss = frozen(log_loss)
        moved = jnp.where(jnp.isfinite(log_loss), log_loss, 0.0) + zero_with_derivatives_of(moving)
        change = zero_with_derivatives_of(metric.value_at_log_loss(moved))
        value, bound, epsilon = frozen((solution.value, solution.bound, solution.epsilon))
        epsilon += zero_with_derivatives_of(problem.guarantee.epsilon * (1 - MARGIN))
        gap = frozen(solution.gap) * nan_derivative(change)
        return dataclasses.replace(
            solution, value=value + change, bound=bound + change, gap=gap, epsilon=epsilon
        )

    def refinements(self, problem: Problem, found: Mechanism) -> list[Mechanism]:
        """Descend on the exact ε from the Rényi optimum, and from noise that has a pure ε."""
        assert isinstance(found, Tabulated)
        uses, cells = float(uses_of(problem, self.integer)), found.cells_per_sensitivity()
        decay = problem.guarantee.epsilon / uses / cells
        stairs = np.floor(np.arange(len(found.log_weights)) / cells + 0.5 * (cells > 1))
        pure = dataclasses.replace(found, log_weights=-decay * cells * stairs, decay=decay)  # type: ignore[call-arg]
        with fully():
            descents = (functools.partial(descend, problem, start) for start in (found, pure))
            options = jax.device_get(side_by_side(*descents))
        cap = np.inf if problem.max_rms is None else problem.max_rms
        return [x for x in options if np.isfinite(x.decay) and (cap == np.inf or Lp(2.0)(x) <= cap)]
