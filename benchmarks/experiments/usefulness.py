"""The chance that a count or a moving average is within γ of the truth."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import r2dpjax as r2
from benchmarks.experiments import figures
from benchmarks.experiments.designs import designs
from benchmarks.experiments.queries import COUNT, TWO_HOURS
from benchmarks.experiments.scale import Scale
from benchmarks.experiments.simulation import noise, summary

GAMMAS = (0.1, 0.4, 0.6, 0.9)


def run(scale: Scale, counts: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield the exact usefulness, and the share of noisy answers that were within γ."""
    generator = np.random.default_rng(0)
    for query in (TWO_HOURS, COUNT):
        truth, delta = query.answers(counts), query.sensitivity
        for gamma in scale.pick(GAMMAS, GAMMAS[:1]):
            metric = r2.Usefulness(gamma)
            for design in designs(scale, metric, scale.epsilons, delta, counts=query is COUNT):
                noisy = truth + noise(design.mechanism, generator, (scale.repeats, truth.size))
                yield {
                    "query": query.name,
                    "sensitivity": delta,
                    "gamma": gamma,
                    **design.row(),
                    "total_epsilon": design.total_epsilon(query.window),
                    "exact": design.value,
                    **summary((abs(noisy - truth) <= gamma).mean(axis=1)),
                }


def draw(table: pd.DataFrame) -> Figure:
    """Draw a panel for each query and γ."""
    figure, panels = figures.grid(table, ["query", "sensitivity", "gamma"], "{}, Δq = {:g}, γ = {}")
    for axes, rows in panels:
        figures.curves(axes, rows)
        axes.set(xlabel="ε of one answer", ylabel="P(|error| ≤ γ)", ylim=(0, 1.04))
    return figures.finish(figure, f"Usefulness, higher is better. {figures.EXACT_AND_SIMULATED}")
