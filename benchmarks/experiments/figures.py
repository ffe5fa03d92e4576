"""What the figures share: a grid of panels, a curve for each mechanism and one legend."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from r2dpjax.plotting import STYLES
from r2dpjax.search.rows import ROWS

SIMULATED = "Means of simulations, with 95% intervals."
EXACT_AND_SIMULATED = "Lines are exact. Dots are simulated on the sensor data, with 95% intervals."
STYLE = STYLES | {"geometric": ("#009e73", "-."), "randomized_response": ("#000000", ":")}
LABEL = {name: row.label for name, row in ROWS.items()} | {
    "ensemble": "R²DP, five laws",
    "geometric": "Geometric",
    "randomized_response": "Randomized response",
}
# Curves often coincide, so those drawn first are wider and show from underneath.
_WIDTH = {"laplace": 5.0, "ensemble": 3.2, "staircase_l1": 2.2, "staircase_l2": 2.2}


def grid(
    table: pd.DataFrame, by: list[str], title: str, columns: int = 4
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """Give each group of rows a panel, whose ``title`` is formatted with the group's values."""
    groups = list(table.groupby(by, sort=False))
    columns = min(columns, len(groups))
    lines = -(-len(groups) // columns)
    figure = Figure((max(3.3 * columns, 11), 1.1 + 3 * lines), layout="constrained")
    panels = []
    for place, (values, rows) in enumerate(groups, 1):
        axes = figure.add_subplot(lines, columns, place)
        axes.set_title(title.format(*values), fontsize=10)
        axes.grid(color="0.92")
        panels.append((axes, rows))
    return figure, panels


def curves(axes: Axes, table: pd.DataFrame, x: str = "epsilon", *, certified: bool = True) -> None:
    """Draw a line through the exact values, or else the simulated ones, and any error bars."""
    for layer, (name, rows) in enumerate(table.groupby("mechanism", sort=False)):
        (colour, line), width = STYLE[name], _WIDTH.get(name, 1.3)
        label = "R²DP, two rates" if name == "best_r2dp" and not certified else LABEL[name]
        style: dict[str, Any] = {"color": colour, "zorder": 2 + layer / 10}
        y = rows["exact" if "exact" in rows else "simulated"]
        axes.plot(rows[x], y, line, linewidth=width, label=label, **style)
        if "simulated" in rows:
            style |= {"markersize": width + 2, "elinewidth": 0.8, "capsize": 2}
            axes.errorbar(rows[x], rows["simulated"], rows["error"], fmt="o", **style)


def finish(figure: Figure, title: str) -> Figure:
    """Add the title, and a legend that names each curve once."""
    handles: dict[str, Any] = {}
    for axes in figure.axes:
        handles |= {
            label: line for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    columns = max(4, -(-len(handles) // 2))
    figure.legend(
        handles.values(),
        list(handles),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        handlelength=3,
    )
    figure.suptitle(title, fontsize=11)
    return figure
