"""Improve a table for many uses under (ε, δ), by descent on their composed privacy loss.

The problem is not convex, and this finds a local optimum. The table is kept unimodal, so that its
largest shift is its worst, and the accountant checks what comes of it.

The variables are the *falls* f >= 0 of the log-weight from each cell to the next. With J the
log-loss, each step scales f by one Newton step toward ε(f) = target, and moves it by Adam along

    ∇J + price · ∇ε,        price = -(∇J · f) / (∇ε · f)

which is the gradient of J along the constraint.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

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


class _Descent(NamedTuple):
    falls: Float[Array, "cells"]
    moments: optax.OptState
    best_falls: Float[Array, "cells"]
    best_merit: Array  # J + price · (ε - target), or inf until a point near the target is seen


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

    def step(_: int, state: _Descent) -> _Descent:
        falls = state.falls
        found = inversion.find_epsilon(losses(falls), guarantee.delta)
        spending = jax.grad(lambda x: inversion.linear_epsilon(losses(x), guarantee.delta, found))(
            falls
        )
        value, slope = jax.value_and_grad(objective)(falls)
        price = -(slope @ falls) / (spending @ falls)
        scale = jnp.clip(1 + (guarantee.epsilon - found.value) / (spending @ falls), 0.5, 2.0)
        update, moments = adam.update(jnp.nan_to_num(slope + price * spending), state.moments)
        moved = jnp.maximum(falls * scale + update, 0.0).at[-1].set(falls[-1] * scale)
        on_target = jnp.abs(scale - 1) < _FIRST_STEP / 10
        merit = value + price * (found.value - guarantee.epsilon)
        better = on_target & (merit < state.best_merit)
        return _Descent(
            falls=moved,
            moments=moments,
            best_falls=jnp.where(better, falls, state.best_falls),
            best_merit=jnp.where(better, merit, state.best_merit),
        )

    with trusted():
        first = _Descent(
            falls, adam.init(falls), best_falls=falls, best_merit=jnp.full((), jnp.inf)
        )
        return table(jax.lax.fori_loop(0, _STEPS, step, first).best_falls)
