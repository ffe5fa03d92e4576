"""Improve a table for many uses under (ε, δ), by descent on their composed privacy loss.

The problem is not convex, and this finds a local optimum. The table is kept unimodal, so that its
largest shift is its worst, and the accountant checks what comes of it.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array

from r2dpjax.accounting.distributions import inversion
from r2dpjax.accounting.distributions.losses import Losses, Term
from r2dpjax.mechanisms import FreeForm
from r2dpjax.mechanisms.free_form import Tabulated
from r2dpjax.metrics.base import LevelMetric
from r2dpjax.pairs.shifted_table import ShiftedTablePair
from r2dpjax.runtime.compilation import compiled
from r2dpjax.runtime.kernels import trusted
from r2dpjax.search.free_form.target import uses_of
from r2dpjax.search.guarantees import Approximate
from r2dpjax.search.problem import Problem

_STEPS = 300

_FIRST_STEP, _LAST_STEP = 0.03, 0.01
"""Adam's first step as a share of a typical fall between cells, and its last as a share of that."""


@functools.partial(compiled, one_thread=True)
def descend(problem: Problem, start: Tabulated) -> Tabulated:
    """Return the best table that was seen on the way down from ``start``."""
    guarantee, metric = problem.guarantee, problem.metric
    assert isinstance(guarantee, Approximate)
    uses, cells = uses_of(problem, start.is_integer), start.cells_per_sensitivity()

    def table(falls: Array) -> Tabulated:
        logs = -jnp.append(0.0, jnp.cumsum(falls[:-1]))
        return dataclasses.replace(start, log_weights=logs, decay=falls[-1])  # type: ignore[call-arg]

    def objective(falls: Array) -> Array:
        noise = table(falls)
        if noise.is_integer and isinstance(metric, LevelMetric):  # its quantiles have no slope
            noise = FreeForm(noise.log_weights, noise.decay, cells, cells)
        return metric.log_expected_loss(noise)  # type: ignore[attr-defined]

    def losses(falls: Array) -> Losses:
        listed = ShiftedTablePair(table(falls).cell_table(), cells).largest_shift_table()
        parts = listed.loss, listed.log_mass, listed.infinite, listed.spacing, uses
        return Losses((Term(*(x[None, None] for x in parts)),), jnp.zeros(1))

    falls = jnp.append(jnp.maximum(-jnp.diff(start.log_weights), 0.0), start.decay)
    typical = jax.nn.softmax(start.log_weights) @ falls
    adam = optax.adam(
        optax.exponential_decay(_FIRST_STEP * typical, _STEPS, _LAST_STEP), b2=0.99, eps=1e-30
    )

    def step(state: tuple[Array, optax.OptState], _: None) -> tuple[tuple, tuple[Array, Array]]:
        falls, moments = state
        found = inversion.find_epsilon(losses(falls), guarantee.delta)
        spending = jax.grad(lambda x: inversion.linear_epsilon(losses(x), guarantee.delta, found))(
            falls
        )
        value, slope = jax.value_and_grad(objective)(falls)
        # Scaling all the falls keeps ε on target, at this price in the objective.
        price = -(slope @ falls) / (spending @ falls)
        scale = jnp.clip(1 + (guarantee.epsilon - found.value) / (spending @ falls), 0.5, 2.0)
        update, moments = adam.update(jnp.nan_to_num(slope + price * spending), moments)
        moved = jnp.maximum(falls * scale + update, 0.0).at[-1].set(falls[-1] * scale)
        on_target = jnp.abs(scale - 1) < _FIRST_STEP / 10
        merit = jnp.where(on_target, value + price * (found.value - guarantee.epsilon), jnp.inf)
        return (moved, moments), (jnp.nan_to_num(merit, nan=jnp.inf), falls)

    def keep_best(state: tuple, _: None) -> tuple[tuple, None]:
        moving, seen = step(state[0], None)
        best = jax.tree.map(lambda x, y: jnp.where(seen[0] < state[1][0], x, y), seen, state[1])
        return (moving, best), None

    with trusted():
        first = (falls, adam.init(falls)), (jnp.full((), jnp.inf), falls)
        return table(jax.lax.scan(keep_best, first, length=_STEPS)[0][1][1])
