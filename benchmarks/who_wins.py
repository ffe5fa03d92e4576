"""Map the most useful mechanism under each kind of guarantee: ``python -m benchmarks.who_wins``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import r2dpjax as r2
from r2dpjax.io.atomic import replacing
from r2dpjax.search.solvers.rows import ROWS

EPSILONS = (0.1, 0.5, 1.0, 2.0, 5.0, 10.0)
GAMMAS = (0.01, 0.1, 0.5, 1.0, 3.0, 10.0)
GUARANTEES: dict[str, dict[str, Any]] = {
    "Pure ε": {},
    "Rényi DP of order 2": {"order": 2},
    "δ = 1e-6, one use": {"delta": 1e-6},
    "δ = 1e-6, 100 uses (Rényi route)": {"delta": 1e-6, "compositions": 100, "method": "renyi"},
}
NAMES = {
    "laplace": "Laplace",
    "gaussian": "Gaussian",
    "best_r2dp": "R²DP",
    "r2dp_gaussian": "R²DP Gaussian",
    "staircase_tuned": "Tuned staircase",
    "truncated_laplace": "Truncated Laplace",
}


def _draw(panel: Any, title: str, found: r2.Comparison) -> None:
    """Colour each cell by its winner, and write its usefulness above Laplace's."""
    winners, laplace = found.winner, found["laplace"].value
    panel.imshow([[to_rgb(ROWS[name].colour) for name in row] for row in winners], origin="lower")
    for (i, j), name in np.ndenumerate(winners):
        text = f"{found[name].value[i, j]:.3f}\n{laplace[i, j]:.3f}"
        panel.text(j, i, text, ha="center", va="center", color="white", fontsize=9)
    panel.set_xticks(range(len(EPSILONS)), [f"{x:g}" for x in EPSILONS])
    panel.set_yticks(range(len(GAMMAS)), [f"{x:g}" for x in GAMMAS])
    panel.set(title=title, xlabel="total ε", ylabel="γ / Δq", aspect="auto")


def main() -> None:
    """Write the map, and print every mechanism's usefulness in every cell."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("who-wins.png"))
    out = parser.parse_args().out
    figure = Figure(figsize=(10, 8.4), layout="constrained")
    metric = r2.Usefulness(np.array(GAMMAS)[:, None])
    for panel, (title, guarantee) in zip(
        figure.subplots(2, 2).flat, GUARANTEES.items(), strict=True
    ):
        found = r2.compare(metric, EPSILONS, family=None, **guarantee)
        _draw(panel, title, found)
        for name in (name for name in NAMES if name in found):
            print(title, name, found[name].value.round(4), sep="\n", flush=True)
    patches = [Patch(color=ROWS[name].colour, label=label) for name, label in NAMES.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=len(NAMES), frameon=False)
    figure.suptitle("The winner's usefulness, above Laplace's")
    with replacing(out) as temporary:
        figure.savefig(temporary, format="png", dpi=100)


if __name__ == "__main__":
    main()
