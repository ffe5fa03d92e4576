"""Map how far each kind of noise is from the best there is: ``python -m benchmarks.who_wins``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import r2dpjax as r2
from r2dpjax.io.atomic import replacing

EPSILONS = (0.1, 0.5, 1.0, 2.0, 5.0, 10.0)
GAMMAS = (0.01, 0.1, 0.5, 1.0, 3.0, 10.0)
GUARANTEES: dict[str, dict[str, Any]] = {
    "Pure ε": {},
    "Rényi DP of order 2": {"order": 2},
    "δ = 1e-6, one use": {"delta": 1e-6},
    "δ = 1e-6, 100 uses,\nby the Rényi route": {
        "delta": 1e-6,
        "compositions": 100,
        "method": "renyi",
    },
}
NAMES = {
    "laplace": "Laplace",
    "gaussian": "Gaussian",
    "best_r2dp": "R²DP",
    "r2dp_gaussian": "R²DP Gaussian",
    "staircase_tuned": "Tuned staircase",
    "truncated_laplace": "Truncated Laplace",
    "best_any": "Best of all noise",
}


def _shortfalls(found: r2.Comparison) -> dict[str, np.ndarray]:
    """Return each kind's shortfall in percent: from the bound, or for many uses the best found."""
    best = found["best_any"]
    goal = np.where(best.certified & (best.compositions == 1), best.bound, best.value)
    return {x: np.maximum(100 * (1 - found[x].value / goal), 0) for x in NAMES if x in found}


def _draw(panel: Any, shortfall: np.ndarray, wins: np.ndarray) -> None:
    """Colour each cell by its shortfall, and frame those in which this kind wins."""
    panel.imshow(shortfall, origin="lower", cmap="Oranges", norm=PowerNorm(0.5, 0, 100))
    for (i, j), percent in np.ndenumerate(shortfall):
        text, colour = f"{percent:.{int(0.05 < percent < 9.95)}f}", "w" if percent > 45 else "k"
        panel.text(j, i, text, ha="center", va="center", color=colour, fontsize=8)
        if wins[i, j]:
            panel.add_patch(Rectangle((j - 0.45, i - 0.45), 0.9, 0.9, fill=False, color="#0072b2"))
    panel.set_xticks(range(len(EPSILONS)), [f"{x:g}" for x in EPSILONS], fontsize=8)
    panel.set_yticks(range(len(GAMMAS)), [f"{x:g}" for x in GAMMAS], fontsize=8)


def main() -> None:
    """Write the map, and print every mechanism's usefulness in every cell."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("who-wins.png"))
    out = parser.parse_args().out
    figure = Figure(figsize=(15, 9.6), layout="constrained")
    metric = r2.Usefulness(np.array(GAMMAS)[:, None])
    rows = figure.subplots(len(GUARANTEES), len(NAMES))
    for panels, (title, guarantee) in zip(rows, GUARANTEES.items(), strict=True):
        found = r2.compare(metric, EPSILONS, family=None, **guarantee)
        shortfalls = _shortfalls(found)
        panels[0].set_ylabel(f"{title}\nγ / Δq")
        for panel, (name, label) in zip(panels, NAMES.items(), strict=True):
            if name not in found:
                panel.set_visible(False)
                continue
            _draw(panel, shortfalls[name], np.asarray(found.winner) == name)
            panel.set_title(label, fontsize=10)
            print(title, name, found[name].value.round(4), sep="\n", flush=True)
    figure.supxlabel("total ε")
    figure.suptitle(
        "Usefulness short of the bound over all noise, in percent. The winner is framed. "
        "For 100 uses, whose bound is loose, it is short of the best found."
    )
    with replacing(out) as temporary:
        figure.savefig(temporary, format="png", dpi=90)


if __name__ == "__main__":
    main()
