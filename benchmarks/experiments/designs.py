"""The mechanisms that every experiment compares."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

import r2dpjax as r2
from benchmarks.experiments.geometric import Geometric
from benchmarks.experiments.scale import Scale
from r2dpjax.exact.rounding import round_up
from r2dpjax.search.family.members import FIVE_LAWS


class Design(NamedTuple):
    """One mechanism, which is ``epsilon``-DP for one answer, and its metric's ``value``."""

    name: str
    epsilon: float
    mechanism: Any
    value: float

    def row(self) -> dict[str, Any]:
        """Return the columns that identify it."""
        return {"epsilon": self.epsilon, "mechanism": self.name}

    def total_epsilon(self, times: int) -> float:
        """Return the cost of a change that is ``times`` steps of the sensitivity, rounded up."""
        return round_up(times * Fraction(self.epsilon))


def designs(
    scale: Scale,
    metric: r2.Metric,
    epsilons: Sequence[float],
    sensitivity: float = 1.0,
    *,
    counts: bool = False,
) -> Iterator[Design]:
    """Yield each row of `r2.compare` at each ε, and for ``counts`` the geometric mechanism.

    Every problem is stated for one answer, so that the experiments share compiled programs. If one
    person moves l0 answers by the whole sensitivity, that is the vector problem at l0 · ε.
    """
    comparison = r2.compare(
        metric, np.array(epsilons, float), sensitivity, FIVE_LAWS, **scale.search
    )
    for name, solution in comparison.items():
        if name == "best_any":  # under pure ε that is the tuned staircase again
            continue
        if not np.all(solution.success):
            raise RuntimeError(f"no {name} design for {metric}: {solution.message}")
        for i, epsilon in enumerate(map(float, epsilons)):
            yield Design(name, epsilon, solution[i].mechanism, float(solution.value[i]))
    if counts:
        for epsilon in map(float, epsilons):
            geometric = Geometric(epsilon)
            yield Design("geometric", epsilon, geometric, _exact_value(metric, geometric))


def _exact_value(metric: r2.Metric, geometric: Geometric) -> float:
    if isinstance(metric, r2.Usefulness):
        return geometric.usefulness(float(metric.gamma))
    return geometric.lp(float(metric.p)) if isinstance(metric, r2.Lp) else np.nan
