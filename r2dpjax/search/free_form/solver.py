"""The table solver, behind the solver interface. All of it traces."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.mechanisms.free_form import Tabulated
from r2dpjax.metrics import Lp, Usefulness
from r2dpjax.metrics.assumptions import has_two_basins, is_function_of_loss, known_loss_kind
from r2dpjax.metrics.base import LevelMetric, LossKind, LossMetric
from r2dpjax.runtime.compilation import fully
from r2dpjax.runtime.derivatives import nan_derivative, times_slope, zero_with_derivatives_of
from r2dpjax.runtime.threads import side_by_side
from r2dpjax.runtime.tracing import frozen
from r2dpjax.search.final_check import with_status
from r2dpjax.search.free_form.convex import ConvexProgram, TableDesign
from r2dpjax.search.free_form.descent import descend
from r2dpjax.search.free_form.lattice import CellGrid, TableSize
from r2dpjax.search.free_form.level import elasticity, least_level
from r2dpjax.search.free_form.target import (
    Layout,
    change_of,
    constraints_of,
    is_convex,
    is_full,
    jump_of,
    layout_of,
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
"""The geometric noise that stands in for an unsolved table is this much flatter than it may be."""

_QUICK_WORK = 32 * 1024
"""Up to this many pairs of cells, a table is solved in about a second without optimization."""


class _TableDetails(NamedTuple):
    design: TableDesign
    layout: Layout
    order: Array  # by which many uses are composed
    solved: Array  # if not, the noise is geometric


class TableSolver(Solver):
    """The best table of one size, with ``stretch`` times the usual window."""

    integer: bool = eqx.field(static=True)
    size: TableSize = eqx.field(static=True)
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
        # Where the table failed or does not fit, geometric noise still meets the guarantee.
        pure = problem.guarantee.epsilon / uses_of(problem, self.integer)
        rate = jnp.maximum(exact.geometric_rate(), pure) * (1 - _GEOMETRIC_MARGIN)
        cells = convex.sensitivity.astype(int) if self.integer else layout.noise.cells
        plain = convex.geometric(CellGrid(cells, layout.noise.centred), rate)
        table = jax.tree.map(lambda x, y: jnp.where(solved, x, y), design.table, plain)

        certificate = None
        if is_convex(problem) and known_loss_kind(problem.metric) == LossKind.MONOTONE:
            # Where no noise is within the cap any bound holds, even one that this noise beats.
            over = _is_over_cap(problem, table.noise(problem.sensitivity, self.integer))
            holds = convex.needed & is_full(problem, self.integer) & ~over
            log_bound = jnp.where(holds, design.log_bound, jnp.nan)
            certificate = Certificate(
                law=None,
                log_bound=log_bound,
                laplace_optimal=jnp.zeros((), bool),
                log_estimate=log_bound,
            )
        return Proposal(
            mechanism=frozen(table).noise(live.sensitivity, self.integer),
            converged=solved & design.converged,
            certificate=certificate,
            details=_TableDetails(design=design, layout=layout, order=order, solved=solved),
        )

    def _convex(
        self, problem: Problem, layout: Layout, order: Array | None = None
    ) -> ConvexProgram:
        constraints = constraints_of(problem, self.integer, order).relaxed_to_tractable()
        return ConvexProgram(
            constraints=constraints,
            sensitivity=change_of(problem, self.integer).linf,
            max_rms=problem.max_rms,
            needed=problem.valid & (layout.gap < jnp.inf),
            integer=self.integer,
            size=self.size,
        )

    def _design(self, problem: Problem, convex: ConvexProgram, layout: Layout) -> TableDesign:
        metric = problem.metric
        jump = jump_of(problem, convex.constraints.geometric_rate(), convex.sensitivity)
        if isinstance(metric, LevelMetric):
            found = least_level(convex, metric, layout.most_cells, jump)
            # That search charges each cell its mean square. Real noise may have less, so under a
            # cap its bound does not hold.
            unproved = problem.max_rms is not None and not self.integer
            return found._replace(log_bound=jnp.full((), jnp.nan)) if unproved else found
        assert isinstance(metric, LossMetric)
        if self.integer or not is_convex(problem) or known_loss_kind(metric) != LossKind.MONOTONE:
            return convex.design(metric, layout.noise)
        return convex.design_and_bound(metric, layout.noise, layout.bound, jump > 0)

    def _at_best_order(self, problem: Problem, layout: Layout) -> tuple[TableDesign, Array]:
        """Bisect on the slope of the least loss in the order, which the multipliers give."""
        assert isinstance(problem.guarantee, Approximate)
        typical = typical_order(problem.guarantee)
        if isinstance(problem.metric, LevelMetric):  # each order would take a search of its own
            return self._design(problem, self._convex(problem, layout, typical), layout), typical

        def at(log_factor: Array) -> tuple[TableDesign, Array]:
            order = 1 + (typical - 1) * jnp.exp(log_factor)
            return self._design(problem, self._convex(problem, layout, order), layout), order

        def halve(_: int, state: tuple) -> tuple:
            ends, (best, best_order) = state
            design, order = found = at(ends.mean())
            slope = jax.grad(lambda x: self._spending(problem, design, x))(order)
            usable = constraints_of(problem, self.integer, order).is_tractable()
            better = usable & (design.log_loss < best.log_loss)
            kept = jax.tree.map(lambda x, y: jnp.where(better, x, y), found, (best, best_order))
            return ends.at[(~usable | (slope > 0)).astype(int)].set(ends.mean()), kept

        blank = jax.tree.map(
            lambda x: jnp.full(x.shape, jnp.inf if x.dtype == float else 0, x.dtype),
            jax.eval_shape(at, typical),
        )
        ends = jnp.log(jnp.array(_ORDER_RANGE))
        _, best = jax.lax.fori_loop(0, _ORDER_HALVINGS, halve, (ends, blank))
        return best

    def _spending(self, problem: Problem, design: TableDesign, order: Array) -> Array:
        """Return a number that moves with the guarantee as the least log-loss does."""
        constraints = constraints_of(problem, self.integer, order)
        return sum(jax.tree.leaves(jax.tree.map(times_slope, design.slopes, constraints)), 0.0)  # type: ignore[return-value]

    def differentiate(
        self, problem: Problem, proposal: Proposal
    ) -> tuple[Mechanism, MissingDerivatives]:
        return proposal.mechanism, MissingDerivatives(
            mechanism=True, value=~proposal.details.solved
        )

    def finish(
        self, problem: Problem, proposal: Proposal, solution: Solution, differentiable: bool
    ) -> Solution:
        details: _TableDetails = proposal.details
        if differentiable:
            solution = self._with_derivatives(problem, details, proposal.mechanism, solution)
        solution = with_status(solution, Status.TOO_LARGE, ~(details.layout.gap < jnp.inf))
        if problem.max_rms is None:
            return solution
        return with_status(solution, Status.UNREACHABLE, _is_over_cap(problem, proposal.mechanism))

    def _with_derivatives(
        self, problem: Problem, details: _TableDetails, noise: Mechanism, solution: Solution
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

        # ``moving`` is to have the derivatives of the least log-loss. An integer error bound is
        # flat in everything, and a whole sensitivity has no derivative.
        if self.integer:
            moving = 0.0 * moving if isinstance(metric, LevelMetric) else moving + log_loss
            moving += nan_derivative(linf)
        elif isinstance(metric, LevelMetric):  # implicitly, from least loss = level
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


def _is_over_cap(problem: Problem, noise: Mechanism) -> Array:
    if problem.max_rms is None:
        return jnp.zeros((), bool)
    return Lp(2.0).evaluate(frozen(noise)) > problem.max_rms
