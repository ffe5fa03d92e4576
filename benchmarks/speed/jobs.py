"""Work that is timed in a new process, with whichever r2dpjax is first on the path.

``python jobs.py first NAME`` gives one answer. ``python jobs.py warm NAME`` solves a batch for each
size that it reads, and prints its time and values as JSON. Both use only what version 0.1 had.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import r2dpjax as r2

COUNTS = np.random.default_rng(0).poisson(np.geomspace(2, 200, 50)).astype(float)
"""The public prior of the divergence and of the Mallows distance."""


def three_laws() -> tuple[Any, ...]:
    """Return the paper's family."""
    return r2.Gamma, r2.Uniform, r2.TruncatedNormal


def problems(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return distinct values of ε in [0.5, 10] and of γ in [0.05, 1]."""
    epsilon, gamma = np.random.default_rng(0).uniform([0.5, 0.05], [10, 1], (count, 2)).T
    return epsilon.copy(), gamma.copy()


FIRST: dict[str, Callable[[], Any]] = {
    "direct": lambda: r2.optimize(r2.Usefulness(0.1), 5.0).value,
    "three laws": lambda: r2.optimize(r2.Usefulness(0.1), 5.0, family=three_laws()).value,
    "epsilon": lambda: r2.epsilon(r2.R2DP(r2.Gamma(4.0, 0.02)), 1e-6, 40),
    "renyi": lambda: r2.optimize(r2.Usefulness(0.1), 0.5, order=2).value,
    "compare": lambda: (
        r2.compare(r2.Lp(2), 1.0, family=None, delta=1e-6, compositions=12)["r2dp_gaussian"].value
    ),
}

WARM: dict[str, Callable[[np.ndarray, np.ndarray], Any]] = {
    "direct": lambda e, g: r2.optimize(r2.Usefulness(g), e),
    "usefulness": lambda e, g: r2.optimize(r2.Usefulness(g), e, family=three_laws()),
    "l2": lambda e, g: r2.optimize(r2.Lp(2), e, family=three_laws()),
    "entropy": lambda e, g: r2.optimize(r2.Entropy(), e, family=three_laws()),
    "renyi": lambda e, g: r2.optimize(r2.Usefulness(g), e, order=2),
    "kl": lambda e, g: r2.optimize(r2.KLDivergence(COUNTS), e),
    "mallows": lambda e, g: r2.optimize(r2.Mallows(1, COUNTS), e),
}


def serve(name: str) -> None:
    """Time one batch for each line of the input, so that two versions can take turns."""
    for line in sys.stdin:
        given, start = problems(int(line)), time.perf_counter()
        found = WARM[name](*given)
        seconds = time.perf_counter() - start
        print(json.dumps({"seconds": seconds, "values": found.value.tolist()}), flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "first":
        print(float(FIRST[sys.argv[2]]()))
    else:
        serve(sys.argv[2])
