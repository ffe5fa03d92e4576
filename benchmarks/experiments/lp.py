"""The ℓ1 and ℓ2 errors of a count or a moving average."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import r2dpjax as r2
from benchmarks.experiments import figures
from benchmarks.experiments.designs import designs
from benchmarks.experiments.queries import COUNT, TEN_HOURS, THREE_ZONES, TWO_HOURS
from benchmarks.experiments.scale import Scale
from benchmarks.experiments.simulation import noise, summary

QUERIES = (TEN_HOURS, TWO_HOURS, COUNT, THREE_ZONES)


def run(scale: Scale, counts: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield the exact errors and the measured ones."""
    generator = np.random.default_rng(0)
    for p in (1, 2):
        # The best noise for a sensitivity of Δq is Δq times the best for 1.
        units = list(designs(scale, r2.Lp(p), scale.epsilons, counts=True))
        for query in scale.pick(QUERIES, QUERIES[2:]):
            truth, delta = query.answers(counts), query.sensitivity
            for design in units:
                if design.name == "geometric" and query is not COUNT:
                    continue
                shape = (scale.repeats, truth.size)
                noisy = truth + delta * noise(design.mechanism, generator, shape)
                # Pooling before the root avoids its bias where large errors are rare.
                moment = summary((abs(noisy - truth) ** p).mean(axis=1))
                yield {
                    "p": p,
                    "query": query.name,
                    "sensitivity": delta,
                    **design.row(),
                    "total_epsilon": design.total_epsilon(query.window),
                    "exact": delta * design.value,
                    **_root(moment, p),
                }


def _root(moment: dict[str, float], p: int) -> dict[str, float]:
    """Take the p-th root of a mean, with its error to first order."""
    mean = moment["simulated"]
    root = mean ** (1 / p)
    return moment | {"simulated": root, "error": mean and moment["error"] * root / (p * mean)}


def draw(table: pd.DataFrame) -> Figure:
    """Draw a panel for each p and query."""
    figure, panels = figures.grid(table, ["p", "query", "sensitivity"], "{1}, Δq = {2:g}")
    for axes, rows in panels:
        figures.curves(axes, rows)
        axes.set(xlabel="ε of one answer", ylabel=f"ℓ{rows['p'].iloc[0]} error", yscale="log")
        axes.set_ylim(rows["exact"].min() / 2, rows["exact"].max() * 2)
    return figures.finish(figure, f"Error, lower is better. {figures.EXACT_AND_SIMULATED}")
