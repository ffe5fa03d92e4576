"""The Mallows distance between a graph's degrees and their noisy version."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import r2dpjax as r2
from benchmarks.experiments import figures
from benchmarks.experiments.designs import designs
from benchmarks.experiments.loaders import degrees
from benchmarks.experiments.scale import Scale
from benchmarks.experiments.simulation import noise, summary

CASES = ((1, 0.5), (1, 1.0), (2, 0.5), (2, 1.0))
"""The power p and the sensitivity."""
PRIOR_MEAN = 10


def public_prior(nodes: int) -> np.ndarray:
    """Return degrees that come from no graph: the quantiles of a geometric law."""
    return stats.geom.ppf((np.arange(nodes) + 0.5) / nodes, 1 / PRIOR_MEAN)


def distance(p: float, truth: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """Return the distance of each row from the truth, as `r2.Mallows` defines it."""
    return (abs(np.sort(noisy, axis=1) - np.sort(truth)) ** p).mean(axis=1) ** (1 / p)


def run(scale: Scale, deezer: np.ndarray, facebook: np.ndarray) -> Iterator[dict[str, Any]]:
    """Tune on the synthetic prior, and yield the distance on each graph."""
    generator = np.random.default_rng(0)
    graphs = {"Deezer": degrees(deezer), "Facebook": degrees(facebook)}
    prior = public_prior(scale.pick(1024, 128))
    tuned = {}
    for p, delta in scale.pick(CASES, ((1, 0.5), (2, 1.0))):
        metric = r2.Mallows(p, prior, draws=4)
        tuned[p, delta] = list(
            designs(scale, metric, scale.sparse_epsilons, delta, counts=delta == 1)
        )
    for graph, truth in graphs.items():
        for (p, delta), candidates in tuned.items():
            for design in candidates:
                noisy = truth + noise(design.mechanism, generator, (scale.repeats, truth.size))
                yield {
                    "graph": graph,
                    "p": p,
                    "sensitivity": delta,
                    **design.row(),
                    # An edge moves two degrees by 1, whatever Δq the noise was made for.
                    "total_epsilon": design.total_epsilon(2 * math.ceil(1 / delta)),
                    "on_prior": design.value,
                    **summary(distance(p, truth, noisy)),
                }


def draw(table: pd.DataFrame) -> Figure:
    """Draw a panel for each graph, p and sensitivity."""
    figure, panels = figures.grid(table, ["graph", "p", "sensitivity"], "{}, p = {}, Δq = {:g}")
    for axes, rows in panels:
        figures.curves(axes, rows, certified=False)
        axes.set(xlabel="ε of one degree, for a change of Δq", ylabel="distance", yscale="log")
    title = f"Mallows distance of the degrees, lower is better. {figures.SIMULATED}"
    return figures.finish(figure, title)
