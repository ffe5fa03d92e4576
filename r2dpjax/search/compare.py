"""Set R²DP beside the mechanisms that a user would pick instead."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from r2dpjax.mechanisms import R2DPGaussian, VectorSensitivity
from r2dpjax.metrics import Lp, Metric
from r2dpjax.numerics.precision import Real, float64
from r2dpjax.search import baselines
from r2dpjax.search.chunks import run_batch
from r2dpjax.search.family.members import THREE_LAWS
from r2dpjax.search.guarantees import Pure
from r2dpjax.search.optimize import AnyMetric, as_key, search
from r2dpjax.search.problem import flatten, make_problem
from r2dpjax.search.settings import Settings
from r2dpjax.search.solution import Solution
from r2dpjax.search.tighten import can_tighten, tighten
from r2dpjax.search.two_rate.certificate import is_certifiable

LABELS = {
    "laplace": "Laplace",
    "gaussian": "Gaussian",
    "ensemble": "R²DP, ensemble",
    "best_r2dp": "R²DP, best of all laws",
    "r2dp_gaussian": "R²DP Gaussian, two rates",
    "staircase_l1": "Staircase for ℓ1",
    "staircase_l2": "Staircase for ℓ2",
    "staircase_tuned": "Staircase for this metric",
}
_PREFERENCE = ("laplace", "gaussian", "staircase_tuned", "best_r2dp")
_TIE = 1e-7


class Comparison(eqx.Module, Mapping[str, Solution]):  # type: ignore[misc]
    """A `Solution` for each kind of mechanism, by name. Printing it gives a table."""

    metric: Metric
    names: tuple[str, ...] = eqx.field(static=True)
    solutions: tuple[Solution, ...]

    def __getitem__(self, name: str) -> Solution:
        if name not in self.names:
            raise KeyError(f"there is no row {name!r}; the rows are {', '.join(self.names)}")
        return self.solutions[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def winner(self) -> Any:
        """The best row's name, or an array of names. In a tie the simpler mechanism wins."""
        names = [name for name in dict.fromkeys((*_PREFERENCE, *self)) if name in self]
        sign = -1 if self.metric.maximize else 1
        losses = np.nan_to_num([sign * np.asarray(self[name].value) for name in names], nan=np.inf)
        best = losses.min(0)
        # Near 1, the digits of a probability that matter are those of its complement.
        size = np.minimum(abs(best), abs(1 + best)) if self.metric.maximize else abs(best)
        winner = np.array(names)[np.argmax(losses - _TIE * size <= best, axis=0)]
        return winner if winner.ndim else str(winner)

    def label(self, name: str) -> str:
        """Return a row's name in words."""
        unproved = name == "best_r2dp" and not np.any(self[name].certified)
        return "R²DP, two rates" if unproved else LABELS[name]

    def __repr__(self) -> str:
        if np.ndim(self.solutions[0].value):
            return f"Comparison of {', '.join(self)} on shape {self.solutions[0].value.shape}"
        lines = [f"{'':<16}{'value':>12}{'epsilon':>10}"]
        for name, s in self.items():
            mark = "  <- winner" if name == self.winner else ""
            lines.append(f"{name:<16}{s.value:>12.6g}{s.epsilon:>10.6g}{mark}")
        return "\n".join(lines)


@float64
def compare(
    metric: AnyMetric,
    epsilon: Real,
    sensitivity: Any = 1.0,
    family: Any = THREE_LAWS,
    *,
    delta: Real = 0.0,
    order: Real = None,
    compositions: Real = 1,
    method: str = "best",
    key: Array | None = None,
    **search_settings: Any,
) -> Comparison:
    """Design every kind of mechanism for one metric and one guarantee.

    The rows are ``laplace``, ``ensemble`` (the best in ``family``, left out if that is None),
    ``best_r2dp``, ``staircase_l1``, ``staircase_l2`` and ``staircase_tuned``. A ``delta`` or an
    ``order`` adds ``gaussian`` and ``r2dp_gaussian``. The staircase needs a finite ``l0``. The
    arguments are those of `optimize`.

    >>> import r2dpjax as r2
    >>> compare(r2.Usefulness(0.1), epsilon=5.0, family=None)
                           value   epsilon
    laplace             0.393469         5
    best_r2dp           0.660051         5
    staircase_l1        0.919883         5
    staircase_l2        0.661088         5
    staircase_tuned     0.936473         5  <- winner
    """
    problem = make_problem(metric, epsilon, sensitivity, delta, order, compositions, method)
    key, tight = as_key(key), can_tighten(problem, method)
    designs: dict[str, Any] = {
        "laplace": baselines.laplace,
        "best_r2dp": Settings.of(problem, **search_settings),
    }
    if family is not None:
        designs["ensemble"] = Settings.of(problem, family, **search_settings)
    if not isinstance(problem.guarantee, Pure):
        designs["gaussian"] = baselines.gaussian
        designs["r2dp_gaussian"] = Settings.of(problem, None, R2DPGaussian, **search_settings)
    if not isinstance(sensitivity, VectorSensitivity) or np.all(sensitivity.l0 < np.inf):
        for name, tuned_for in (("l1", Lp(1.0)), ("l2", Lp(2.0)), ("tuned", None)):
            designs[f"staircase_{name}"] = jax.tree_util.Partial(
                baselines.staircase, tuned_for=tuned_for
            )

    def solve(design: Any) -> Solution:
        if isinstance(design, Settings):
            solution = search(problem, design, key)
            return tighten(problem, solution, key, design) if tight else solution
        solution = run_batch(baselines.solve_baseline, flatten(problem), design, key, size=1)
        return tighten(problem, solution, key) if tight else solution

    rows = {name: solve(designs[name]) for name in LABELS if name in designs}
    if is_certifiable(problem):
        best = rows["best_r2dp"]
        rows["laplace"] = dataclasses.replace(rows["laplace"], laplace_optimal=best.laplace_optimal)
    return Comparison(problem.metric, tuple(rows), tuple(rows.values()))
