"""The matrix mechanism's expected squared error, summed over a workload."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import r2dpjax as r2
from benchmarks.experiments import figures
from benchmarks.experiments.designs import designs
from benchmarks.experiments.scale import Scale
from r2dpjax.apps.strategies import strategy_matrix

CELLS = 6


def run(scale: Scale) -> Iterator[dict[str, Any]]:
    """Yield the exact total error, which depends on no data."""
    totals = scale.pick((0.5, 1, 2.3, 4, 8, 12, 16, 20, 24, 32, 40), (2.3, 12, 32))
    for strategy in ("hierarchical", "haar"):
        # Its entries are 0 and ±1, so a record moves this many answers by 1 each.
        moved = int(np.count_nonzero(strategy_matrix(strategy, CELLS), axis=0).max())
        candidates = list(
            designs(scale, r2.Lp(2), [total / moved for total in totals], counts=True)
        )
        for workload in ("range", "predicate"):
            # The error is proportional to the noise's variance, which is 2 for this Laplace noise.
            unit = r2.apps.total_error(CELLS, workload=workload, strategy=strategy, epsilon=moved)
            for design in candidates:
                yield {
                    "strategy": strategy,
                    "workload": workload,
                    **design.row(),
                    "total_epsilon": design.total_epsilon(moved),
                    "exact": unit / 2 * design.value**2,
                    "relative_to_laplace": (design.value * design.epsilon) ** 2 / 2,
                }


def draw(table: pd.DataFrame) -> Figure:
    """Draw each total error, and below it the ratio to Laplace noise's."""
    both = pd.concat([table.assign(y="exact"), table.assign(y="relative_to_laplace")])
    figure, panels = figures.grid(both, ["y", "strategy", "workload"], "{1} strategy, {2} queries")
    for axes, rows in panels:
        y = rows["y"].iloc[0]
        figures.curves(axes, rows.assign(exact=rows[y]), "total_epsilon")
        axes.axvline(2.3, color="black", linewidth=0.7, label="The paper's ε, 2.3")
        if y == "exact":
            axes.set(xlabel="total ε", ylabel="total squared error", yscale="log")
        else:
            axes.set(xlabel="total ε", ylabel="error ÷ Laplace's error")
    return figures.finish(figure, f"The matrix mechanism on {CELLS} cells, exact. Lower is better.")
