"""The KL and Rényi divergences of a 50-bin histogram from its noisy version."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import r2dpjax as r2
from benchmarks.experiments import figures
from benchmarks.experiments.designs import designs
from benchmarks.experiments.loaders import working_sensors
from benchmarks.experiments.scale import Scale
from benchmarks.experiments.simulation import noise, summary

EDGES = np.linspace(0, 5000, 51)
PUBLIC_HOURS = 7 * 24
SMOOTHING = 0.5
CASES = ((1, 0.1), (1, 0.5), (1, 1.0), (1, 1.5), (2, 0.5), (2, 1.0), (3, 0.5), (3, 1.0))
"""The order, where 1 is KL, and the sensitivity."""


def histograms(counts: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return a prior from the first week, taken as public, and the histogram of the other days."""
    readings = np.minimum(working_sensors(counts), EDGES[-1])
    public, private = readings[:PUBLIC_HOURS], readings[PUBLIC_HOURS:]
    prior = np.histogram(public, EDGES)[0] * len(private) / len(public)
    return prior, np.histogram(private, EDGES)[0]


def divergence(order: float, truth: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """Return the divergence of the truth from each row, as `r2.RenyiDivergence` defines it."""
    p, q = truth + SMOOTHING, np.maximum(noisy, 0) + SMOOTHING
    p, q = p / p.sum(), q / q.sum(axis=1, keepdims=True)
    if order == 1:
        return np.log(p / q) @ p
    return np.log1p(np.expm1((order - 1) * np.log(p / q)) @ p) / (order - 1)


def run(scale: Scale, counts: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Tune on the prior, and yield the divergence on the other days."""
    generator = np.random.default_rng(0)
    prior, truth = histograms(counts)
    shape = (scale.pick(4000, 300), truth.size)
    for order, delta in scale.pick(CASES, ((1, 1.0), (2, 0.5))):
        metric = r2.RenyiDivergence(order, prior, SMOOTHING, draws=scale.pick(160, 20))
        for design in designs(scale, metric, scale.sparse_epsilons, delta, counts=delta == 1):
            noisy = truth + noise(design.mechanism, generator, shape)
            yield {
                "order": order,
                "sensitivity": delta,
                **design.row(),
                "total_epsilon": design.total_epsilon(math.ceil(1 / delta)),
                "on_prior": design.value,
                **summary(divergence(order, truth, noisy)),
            }


def draw(table: pd.DataFrame) -> Figure:
    """Draw a panel for each order and sensitivity."""
    names = ["KL" if order == 1 else f"Rényi, order {order}" for order in table["order"]]
    figure, panels = figures.grid(
        table.assign(name=names), ["name", "sensitivity"], "{}, Δq = {:g}"
    )
    for axes, rows in panels:
        figures.curves(axes, rows, certified=False)
        axes.set(xlabel="ε for a change of Δq", ylabel="divergence (nats)", yscale="log")
    return figures.finish(figure, f"Histogram divergence, lower is better. {figures.SIMULATED}")
