"""A secure release, beside OpenDP's own vector Laplace."""

import statistics

import numpy as np
import opendp.prelude as dp

import r2dpjax as r2
from benchmarks.speed.harness import Row, once


def run(quick: bool) -> list[Row]:
    """Both add noise to the same floats, in alternating calls."""
    count = 10**3 if quick else 10**5
    dp.enable_features("contrib")
    values = np.random.default_rng(0).normal(size=count)
    metric = r2.Usefulness(0.1)
    best = r2.optimize(metric, 5.0, r2.VectorSensitivity(l0=1, linf=1.0))
    domain = dp.vector_domain(dp.atom_domain(T=float, nan=False))
    peer = dp.m.make_laplace(domain, dp.l1_distance(T=float), scale=0.2)
    works = (lambda: r2.release(best.mechanism, values), lambda: peer(values))
    noisy, first = once(works[0])
    ours, theirs = map(
        statistics.median, np.array([[once(w)[1] for w in works] for _ in range(5)]).T
    )
    quality = {"usefulness": (abs(noisy - values) <= 0.1).mean(), "expected": best.value}
    work = f"Secure release of {count:,} floats"
    return [
        Row(work, ours, max(first - ours, 0), "OpenDP's Laplace", theirs, quality).at_least(0.8)
    ]
