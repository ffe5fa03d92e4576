"""The best of all laws with its certificate, beside a linear program on a grid of rates."""

import numpy as np
from scipy import optimize

import r2dpjax as r2
from benchmarks.speed.harness import Row, measure, once
from benchmarks.speed.jobs import problems

RATES = np.geomspace(0.1, 500, 2000)


def highs(epsilon: float, gamma: float) -> float:
    """Return the best usefulness of the laws on the grid."""
    costs, ones = -RATES * np.expm1(epsilon - RATES), np.ones_like(RATES)
    options = {"presolve": False}  # it only slows a problem with two rows
    losses = np.exp(-gamma * RATES)
    return (
        1 - optimize.linprog(losses, [costs], [0], [ones], [1], method="highs", options=options).fun
    )


def run(quick: bool) -> list[Row]:
    """Time HiGHS on the first problems only, and scale that up."""
    epsilon, gamma = problems(4096 if quick else 65_536)
    tried = 16 if quick else 1024
    ours = measure(lambda: r2.optimize(r2.Usefulness(gamma), epsilon))
    found, seconds = once(lambda: np.array(list(map(highs, epsilon[:tried], gamma[:tried]))))
    quality = {
        "largest gap": ours.result.gap.max(),
        "largest shortfall": max((found - ours.result.value[:tried]).max(), 0.0),
        "failed": int((~ours.result.success).sum()),
    }
    work = f"Best of all laws, certified, {len(epsilon):,} problems"
    baseline = f"HiGHS on 2,000 rates, scaled from {tried:,}"
    row = Row(work, *ours[1:], baseline, seconds * len(epsilon) / tried, quality)
    return [row.at_least(10_000, good=quality["largest gap"] <= 1e-6)]
