"""Keep the best noise and the best bound that each problem of a batch has been offered."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics import Lp
from r2dpjax.metrics.base import LevelMetric, LossMetric
from r2dpjax.runtime.compilation import compiled
from r2dpjax.runtime.kernels import trusted
from r2dpjax.search.assorted import gather
from r2dpjax.search.final_check import GAP_ROUNDING, OPTIMAL_GAP, mask_failures
from r2dpjax.search.problem import Batch, Problem
from r2dpjax.search.solution import Solution, Status

_TIE = 1e-9
"""A later offer must be better by this much, in the log-loss, to replace an earlier one."""

_LARGEST_LOG_LOSS, _HALVINGS = 1e6, 80
"""The range and the length of a bisection for the log-loss that belongs to a value."""


@compiled
def for_each_case(function: Callable[..., Array], shared: Problem, *rows: Any) -> Array:
    """Call ``function(problem, *row)`` on a batch's cases, which come first among ``rows``."""
    with trusted():
        return jax.vmap(lambda case, *rest: function(eqx.combine(case, shared), *rest))(*rows)


class BestSoFar:
    """The state of a flat batch on the host. Each array has an entry for each of its ``rows``."""

    def __init__(self, batch: Batch) -> None:
        count = len(batch.cases.valid)
        self._batch, self.rows = batch, np.arange(count)
        self.value, self.epsilon, self.bound, self.gap = np.full((4, count), np.nan)
        self.code = np.full(count, Status.NOT_CALIBRATED.value, np.int8)
        self._parts: list[tuple[np.ndarray, Mechanism]] = []
        self._offered = np.zeros(count, bool)
        # Offers are compared by their log-losses, since a value near 1 has lost its digits. That
        # compiles a program, so a problem's first offer is scored only once it has a second.
        self._log_loss, self._log_bound = np.full((2, count), np.nan)
        self._unscored: list[tuple[np.ndarray, Solution]] = []

    @property
    def success(self) -> np.ndarray:
        """Which problems have usable noise."""
        return Solution.is_usable(self.code)

    def part(self, rows: np.ndarray) -> Batch:
        """Return some of the problems."""
        cases = jax.tree.map(lambda x: np.asarray(x)[rows], self._batch.cases)
        return Batch(cases, self._batch.shared, rows.shape)

    def is_of_kind(self, kind: type[Mechanism]) -> np.ndarray:
        """Say which problems' best noise is of this class."""
        found = np.zeros(len(self.rows), bool)
        for rows, noise in self._parts:
            found[rows] = isinstance(noise, kind)
        return found

    def offer(self, rows: np.ndarray, found: Solution, *, bounded: bool = True) -> None:
        """Keep what is better. Unless ``bounded``, its bound is over a narrower class of noise."""
        if bounded and not self._offered[rows].any():
            self._keep(rows, found, found.code, better=np.ones(len(rows), bool))
            self.bound[rows], self.gap[rows] = found.bound, found.gap
            self._unscored.append((rows, found))
            return
        while self._unscored:
            first, earlier = self._unscored.pop()
            self._log_loss[first] = self._log_losses(first, earlier)
            self._log_bound[first] = self._log_bounds(first, earlier, self._log_loss[first])
        log_loss = self._log_losses(rows, found)
        if bounded:
            log_bound = self._log_bounds(rows, found, log_loss)
            tighter = ~np.isnan(log_bound) & ~(log_bound <= self._log_bound[rows])
            self._log_bound[rows[tighter]] = log_bound[tighter]
            self.bound[rows[tighter]] = found.bound[tighter]
        better = (log_loss < self._log_loss[rows] - _TIE) | ~self._offered[rows]
        over_cap = found.success & (log_loss == np.inf)
        self._keep(rows, found, np.where(over_cap, Status.UNREACHABLE.value, found.code), better)
        self._log_loss[rows[better]] = log_loss[better]
        least, reached = self._log_bound[rows], self._log_loss[rows]
        with np.errstate(invalid="ignore", over="ignore"):
            self.gap[rows] = np.where(least == reached, 0.0, -np.expm1(least - reached))

    def solution(self, too_large: np.ndarray) -> Solution:
        """Return the flat solution. The problems that are ``too_large`` get no bound."""
        # Noise that beats a bound refutes it, as it can if a loss is not what its user stated.
        void = self.success & (too_large | ~(self.gap >= -GAP_ROUNDING))
        bound, gap = (np.where(void, np.nan, x) for x in (self.bound, self.gap))
        code = np.where(self.code == Status.OPTIMAL, Status.CONVERGED.value, self.code)
        code = np.where(self.success & (gap <= OPTIMAL_GAP), Status.OPTIMAL.value, code)
        code = np.where(self.success & too_large, Status.TOO_LARGE.value, code)
        fields: dict[str, Any] = {
            "mechanism": gather(self._parts, len(code)),
            "value": self.value,
            "epsilon": self.epsilon,
            "bound": bound,
            "gap": gap,
            "laplace_optimal": np.zeros(len(code), bool),
            "compositions": np.array(self._batch.cases.guarantee.compositions),
            "code": code.astype(np.int8),
        }
        found = Solution(**fields)
        return found if found.success.all() else jax.device_get(mask_failures(found))

    def _keep(
        self, rows: np.ndarray, found: Solution, code: Array | np.ndarray, better: np.ndarray
    ) -> None:
        kept = rows[better]
        self.value[kept], self.epsilon[kept] = found.value[better], found.epsilon[better]
        self.code[kept] = code[better]
        self._parts.append((kept, jax.tree.map(lambda x: x[better], found.mechanism)))
        self._offered[rows] = True

    def _log_losses(self, rows: np.ndarray, found: Solution) -> np.ndarray:
        """Return the mechanisms' log-losses, and inf for those that cannot be used."""
        part = self.part(rows)
        log_loss = np.asarray(for_each_case(_score, part.shared, part.cases, found.mechanism))
        return np.where(found.success & (log_loss < np.inf), log_loss, np.inf)

    def _log_bounds(self, rows: np.ndarray, found: Solution, log_loss: np.ndarray) -> np.ndarray:
        """Return the log-losses of the bounds, and NaN where there is none."""
        with np.errstate(divide="ignore", invalid="ignore"):
            log_bound = np.where(log_loss < np.inf, log_loss + np.log1p(-found.gap), np.nan)
        # A bound outlives a mechanism that failed its check, but it then comes with no gap.
        if not (alone := np.isnan(log_bound) & found.certified).any():
            return log_bound
        part = self.part(rows)
        inverted = for_each_case(_log_loss_at, part.shared, part.cases, found.bound)
        return np.where(alone, inverted, log_bound)


def _score(problem: Problem, noise: Mechanism) -> Array:
    """Return the log-loss, or inf for noise that is over the cap."""
    assert isinstance(problem.metric, LossMetric | LevelMetric)
    over = problem.max_rms is not None and ~(Lp(2.0).evaluate(noise) <= problem.max_rms)
    return jnp.where(over, jnp.inf, problem.metric.log_expected_loss(noise))


def _log_loss_at(problem: Problem, value: Array) -> Array:
    """Return the highest log-loss whose value is better than this one, or else a very low one."""
    metric = problem.metric
    assert isinstance(metric, LossMetric | LevelMetric)

    def halve(_: int, ends: Array) -> Array:
        there = metric.value_at_log_loss(ends.mean())
        better = there > value if metric.maximize else there < value
        return ends.at[jnp.where(better, 0, 1)].set(ends.mean())

    return jax.lax.fori_loop(0, _HALVINGS, halve, _LARGEST_LOG_LOSS * jnp.array([-1.0, 1.0]))[0]
