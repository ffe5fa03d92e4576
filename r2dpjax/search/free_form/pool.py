"""Keep the best noise and the best bound that each problem of a batch has been offered."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics import Lp
from r2dpjax.runtime.compilation import compiled
from r2dpjax.runtime.kernels import trusted
from r2dpjax.search.assorted import gather
from r2dpjax.search.final_check import OPTIMAL_GAP, mask_failures
from r2dpjax.search.problem import Batch, Problem
from r2dpjax.search.solution import Solution, Status

_TIE = 1e-9
"""A later offer must be better by this much, in the log-loss, to replace an earlier one."""


@compiled
def for_each_case(function: Callable[..., Array], shared: Problem, *rows: Any) -> Array:
    """Call ``function(problem, *row)`` on a batch's cases, which come first among ``rows``."""
    with trusted():
        return jax.vmap(lambda case, *rest: function(eqx.combine(case, shared), *rest))(*rows)


def _score(problem: Problem, noise: Mechanism) -> Array:
    """Return the log-loss, or inf for noise that is over the cap."""
    log_loss = problem.metric.log_expected_loss(noise)  # type: ignore[attr-defined]
    over = problem.max_rms is not None and ~(Lp(2.0).evaluate(noise) <= problem.max_rms)
    return jnp.where(over, jnp.inf, log_loss)


class Pool:
    """The state of a flat batch on the host. ``best`` has every field but the mechanism."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self.all = batch, np.arange(len(batch.cases.valid))
        numbers = [np.full(len(self.all), np.nan) for _ in range(6)]
        code = np.full(len(self.all), Status.NOT_CALIBRATED.value, np.int8)
        counts = np.array(batch.cases.guarantee.compositions)
        self.best: Any = Solution(None, *numbers[:4], code < 0, counts, code)  # type: ignore[arg-type, call-arg]
        self._parts: list[tuple[np.ndarray, Mechanism]] = []
        self._offered = np.zeros(len(code), bool)
        # Offers are compared by their log-losses, since a value near 1 has lost its digits. That
        # compiles a program, so a problem's first offer is scored only once it has a second.
        self._log_loss, self._log_bound = numbers[4:]
        self._unscored: list[tuple[np.ndarray, Solution]] = []

    def part(self, rows: np.ndarray) -> Batch:
        """Return some of the problems."""
        cases = jax.tree.map(lambda x: np.asarray(x)[rows], self._batch.cases)
        return Batch(cases, self._batch.shared, rows.shape)

    def offer(self, rows: np.ndarray, found: Solution, *, bounded: bool = True) -> None:
        """Keep what is better. Unless ``bounded``, its bound is over a narrower class of noise."""
        if bounded and not self._offered[rows].any():
            self._keep(rows, found, np.ones(len(rows), bool))
            self.best.bound[rows], self.best.gap[rows] = found.bound, found.gap
            self._unscored.append((rows, found))
            return
        while self._unscored:
            first, earlier = self._unscored.pop()
            self._log_loss[first], self._log_bound[first] = self._scores(first, earlier)
        log_loss, log_bound = self._scores(rows, found)
        tighter = bounded & ~np.isnan(log_bound) & ~(log_bound <= self._log_bound[rows])
        self._log_bound[rows[tighter]] = log_bound[tighter]
        self.best.bound[rows[tighter]] = found.bound[tighter]
        better = (log_loss < self._log_loss[rows] - _TIE) | ~self._offered[rows]
        over = found.success & (log_loss == np.inf)
        code: Any = np.where(over, Status.UNREACHABLE.value, found.code)
        self._keep(rows, dataclasses.replace(found, code=code), better)
        self._log_loss[rows[better]] = log_loss[better]
        least, reached = self._log_bound[rows], self._log_loss[rows]
        with np.errstate(invalid="ignore"):
            self.best.gap[rows] = np.where(least == reached, 0.0, -np.expm1(least - reached))

    def solution(self, too_large: np.ndarray) -> Solution:
        """Return the flat solution."""
        best = self.best
        code = np.where(best.code == Status.OPTIMAL, Status.CONVERGED.value, best.code)
        code = np.where(best.success & (best.gap <= OPTIMAL_GAP), Status.OPTIMAL.value, code)
        code = np.where(best.success & too_large, Status.TOO_LARGE.value, code)
        mechanism = gather(self._parts, len(code))
        found = dataclasses.replace(best, mechanism=mechanism, code=code.astype(np.int8))
        return found if found.success.all() else jax.device_get(mask_failures(found))

    def _keep(self, rows: np.ndarray, found: Solution, better: np.ndarray) -> None:
        for name in ("value", "epsilon", "code"):
            getattr(self.best, name)[rows[better]] = getattr(found, name)[better]
        self._parts.append((rows[better], jax.tree.map(lambda x: x[better], found.mechanism)))
        self._offered[rows] = True

    def _scores(self, rows: np.ndarray, found: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-losses of the usable mechanisms, and those of their bounds."""
        part = self.part(rows)
        log_loss = np.asarray(for_each_case(_score, part.shared, part.cases, found.mechanism))
        usable = found.success & (log_loss < np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_bound = np.where(usable, log_loss + np.log1p(-found.gap), np.nan)
        return np.where(usable, log_loss, np.inf), log_bound
