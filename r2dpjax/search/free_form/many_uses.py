"""Give the solutions for many uses under a δ their bound, on the host.

`one_use.py` finds what the guarantee rules out for each use, and `tails.py` what loss that forces.
Integer noise Z is bounded as the real noise Z + U, with U uniform on [-1/2, 1/2], which is as
private and is charged the loss of the nearest integer.
"""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.assumptions import known_loss_kind
from r2dpjax.metrics.base import LevelMetric, LossKind, LossMetric
from r2dpjax.runtime.compilation import compiled
from r2dpjax.runtime.kernels import trusted
from r2dpjax.runtime.types import Numeric
from r2dpjax.search.final_check import GAP_ROUNDING, OPTIMAL_GAP
from r2dpjax.search.free_form.costs import INSIDE, log_losses_at
from r2dpjax.search.free_form.one_use import excluded_tests
from r2dpjax.search.free_form.tails import TailBounds
from r2dpjax.search.free_form.target import change_of, is_convex
from r2dpjax.search.guarantees import Approximate
from r2dpjax.search.problem import Batch, Problem
from r2dpjax.search.solution import Solution, Status

_CELLS, _MOST_TO_A_PERIOD = 2**15, 2**12
"""About how many steps the loss is rounded down to: in all, and at most in one sensitivity."""

_AT_ONCE = 2**12
"""The loss is evaluated at this many sizes in a call, so that one program serves."""

_LOG_MOST = 200.0
"""Costs are cut this far above the loss that was found, which only weakens the bound."""

_LEVEL_HALVINGS = 12
"""The steps of a bisection for the least value of a `LevelMetric`."""


def with_bound(batch: Batch, solution: Solution, integer: bool, method: str) -> Solution:
    """Return the solution of a batch with its bounds, if that is for many uses under a δ.

    The ``method`` "renyi" is a quick search, and so it gets a quicker and looser bound.
    """
    metric = eqx.combine(batch.cases, batch.shared).metric
    if is_convex(batch.cases) or known_loss_kind(metric) != LossKind.MONOTONE:
        return solution
    cases, found = jax.device_get((batch.cases, solution))
    code, shape = np.array(found.code), np.shape(found.code)
    bound, gap = np.full(shape, np.nan), np.full(shape, np.nan)
    for row, index in enumerate(np.ndindex(shape)):
        if not Solution.is_usable(code[index]) or code[index] == Status.TOO_LARGE:
            continue
        problem = eqx.combine(jax.tree.map(lambda x, row=row: x[row], cases), batch.shared)
        *change, log_loss = map(float, _facts(problem, found[index].mechanism, integer))
        (entries, step, total), guarantee = change, problem.guarantee
        if entries * step > total:  # the change can be spread
            continue
        assert isinstance(guarantee, Approximate)
        uses = max(int(guarantee.compositions), 1) * int(entries)
        epsilon, delta = float(guarantee.epsilon), float(guarantee.delta)
        least = LeastLoss.under(epsilon, delta, uses, step, integer, split=method != "renyi")
        log_bound = least.of(problem.metric, log_loss)
        share = 0.0 if log_bound == log_loss else -math.expm1(log_bound - log_loss)
        # Noise that beats a bound refutes it, as it can if a loss is not what its user stated.
        if share >= -GAP_ROUNDING:
            bound[index], gap[index] = _value_at(problem.metric, np.float64(log_bound)), share
    code[code == Status.OPTIMAL] = Status.CONVERGED
    code[gap <= OPTIMAL_GAP] = Status.OPTIMAL
    fields: dict[str, Any] = {"bound": bound[()], "gap": gap[()], "code": code[()]}
    return dataclasses.replace(solution, **fields)


@dataclasses.dataclass(frozen=True)
class LeastLoss:
    """Bounds the loss of any noise that falls under one of the ``cases``."""

    cases: list[TailBounds]
    sensitivity: float
    integer: bool

    @classmethod
    def under(
        cls, epsilon: float, delta: float, uses: int, sensitivity: float, integer: bool, split: bool
    ) -> "LeastLoss":
        """Bound the noise that meets this guarantee. It is tighter and slower with ``split``."""
        return cls(_cases(epsilon, delta, uses, split), sensitivity, integer)

    def of(self, metric: LossMetric | LevelMetric, log_found: float) -> float:
        """Return the least log-loss, given that of some private noise."""
        if not math.isfinite(log_found):
            return -math.inf
        if isinstance(metric, LossMetric):
            return self._expected(metric, None, log_found)
        log_level = float(_log_level(metric))
        refuted, high = 0.0, math.exp(log_found)
        for _ in range(_LEVEL_HALVINGS):
            middle = (refuted + high) / 2
            if self._expected(metric, np.float64(middle), log_level) > log_level:
                refuted = middle
            else:
                high = middle
        if not refuted:
            return -math.inf
        return math.log(math.floor(refuted) + 1 if self.integer else refuted)

    def _expected(
        self, metric: LossMetric | LevelMetric, value: np.float64 | None, log_unit: float
    ) -> float:
        periods = max(case.periods for case in self.cases)
        edges = self._edges(periods, float(_jump(metric, value)))
        sizes = (self.sensitivity * np.arange(periods)[:, None] + edges[:-1]).ravel()
        sizes = np.ceil(sizes) if self.integer else sizes * INSIDE
        calls = np.resize(sizes, (math.ceil(len(sizes) / _AT_ONCE), _AT_ONCE))
        logs = np.concatenate([_log_losses(metric, value, x) for x in calls])[: len(sizes)]
        costs = np.exp(np.minimum(np.fmax.accumulate(logs) - log_unit, _LOG_MOST))
        steps = edges / self.sensitivity, costs.reshape(periods, -1)
        least = math.inf
        for case in self.cases:
            least = np.minimum(least, case.least_loss(*steps, enough=least))
        return math.log(least) + log_unit if least else -math.inf

    def _edges(self, periods: int, jump: float) -> np.ndarray:
        """Return where the loss may step within one sensitivity. One edge is on its jump."""
        whole, count = self.sensitivity, min(_CELLS // periods, _MOST_TO_A_PERIOD) // 2
        # The top stair of steep noise is about e^(-ε/3) wide, so there the edges crowd toward 0.
        power = 1 + min(self.cases[-1].log_odds, 100) / 3
        offset = (math.floor(jump) + 0.5 if self.integer else jump) % whole
        half = np.linspace(0, 1, count + 1) ** power * whole / 2
        half = np.append(half, min(offset, whole - offset))
        if self.integer:
            half = np.append(0.0, np.minimum(np.floor(half), (whole - 1) // 2) + 0.5)
        half = np.unique(half)
        return np.append(half, whole - half[half < whole / 2][::-1])


@functools.lru_cache(1)  # a sweep's neighbouring cells share their guarantee
def _cases(epsilon: float, delta: float, uses: int, split: bool) -> list[TailBounds]:
    return list(map(TailBounds, excluded_tests(epsilon, delta, uses, split)))


def _loss_of(metric: LossMetric | LevelMetric, value: Any) -> LossMetric:
    """Return an expected loss itself, or the loss that belongs to a level metric's value."""
    return metric if isinstance(metric, LossMetric) else metric.loss_at(value)


@compiled
def _facts(problem: Problem, noise: Mechanism, integer: bool) -> tuple[Array, ...]:
    """Return the change that the noise hides, and its log-loss."""
    assert isinstance(problem.metric, LossMetric | LevelMetric)
    with trusted():
        return *change_of(problem, integer), problem.metric.log_expected_loss(noise)


@compiled
def _jump(metric: LossMetric | LevelMetric, value: Any) -> Numeric:
    with trusted():
        return _loss_of(metric, value).largest_jump()[0]


@compiled
def _log_losses(metric: LossMetric | LevelMetric, value: Any, sizes: Array) -> Array:
    with trusted():
        return log_losses_at(_loss_of(metric, value), sizes)


@compiled
def _log_level(metric: LevelMetric) -> Array:
    return metric.log_level()


@compiled
def _value_at(metric: LossMetric | LevelMetric, log_loss: Any) -> Array:
    return metric.value_at_log_loss(log_loss)
