"""The Rényi DP of a count: the exact value and the paper's bound, against the baselines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, stats

import r2dpjax as r2
from benchmarks.experiments import figures
from benchmarks.experiments.designs import Design, designs
from benchmarks.experiments.scale import Scale

ORDERS = (1, 2, 3, 4, 5)
GAMMA = 0.1
DELTA = 1e-5


def run(scale: Scale) -> Iterator[dict[str, Any]]:
    """Yield the Rényi DP of the mechanisms that are designed for usefulness under pure ε."""
    metric, orders = r2.Usefulness(GAMMA), np.array(ORDERS, float)
    pure = list(designs(scale, metric, scale.epsilons, counts=True))
    others = [other for design in pure if design.name == "best_r2dp" for other in _rivals(design)]
    for design in pure + others:
        mechanism = design.mechanism
        if design.name == "geometric":  # its privacy loss is ±ε, with randomized response's odds
            mechanism = r2.RandomizedResponse(design.epsilon)
        exact = np.asarray(r2.rdp(mechanism, orders))
        mixed = isinstance(mechanism, r2.R2DP)
        bound = np.asarray(r2.rdp_bound(mechanism, orders)) if mixed else np.nan * orders
        for i, order in enumerate(ORDERS):
            yield {
                "order": order,
                **design.row(),
                "delta": DELTA if design.name.startswith("gaussian") else 0.0,
                "usefulness": design.value,
                "exact": exact[i],
                "paper_bound": bound[i],
            }


def _rivals(best: Design) -> Iterator[Design]:
    """Yield randomized response and Gaussian noise at this ε, and Gaussian noise as useful."""
    epsilon = best.epsilon
    yield Design("randomized_response", epsilon, r2.RandomizedResponse(epsilon), np.nan)
    root = optimize.brentq(lambda s: float(r2.delta(r2.Gaussian(s), epsilon)) - DELTA, 0.01, 1e3)
    sigma = root * (1 + 1e-9)  # more than the root's error, on the private side
    yield Design("gaussian", epsilon, r2.Gaussian(sigma), 2 * stats.norm.cdf(GAMMA / sigma) - 1)
    matched = r2.Gaussian(GAMMA / stats.norm.ppf((1 + best.value) / 2))
    yield Design("gaussian_matched", float(r2.epsilon(matched, delta=DELTA)), matched, best.value)


def draw(table: pd.DataFrame) -> Figure:
    """Draw each order against ε, and below it against the usefulness that the noise gives."""
    by_epsilon = table[table["mechanism"] != "gaussian_matched"].assign(x="epsilon")
    useful = table[~table["mechanism"].isin(["gaussian", "randomized_response"])]
    both = pd.concat([by_epsilon, useful.assign(x="usefulness")])
    figure, panels = figures.grid(both, ["x", "order"], "order {1}", columns=len(ORDERS))
    for axes, rows in panels:
        x = rows["x"].iloc[0]
        figures.curves(axes, rows.replace({"mechanism": {"gaussian_matched": "gaussian"}}), x)
        for name, mixed in rows[np.isfinite(rows["paper_bound"])].groupby("mechanism", sort=False):
            colour, label = figures.STYLE[name][0], f"Paper's bound: {figures.LABEL[name]}"
            axes.plot(mixed[x], mixed["paper_bound"], "x", color=colour, label=label, zorder=9)
        axes.set(ylabel="Rényi DP", yscale="log")
        axes.set_xlabel(f"usefulness at γ = {GAMMA}" if x != "epsilon" else "ε")
    title = (
        "Rényi DP of a count, lower is better. Above: at equal ε (Gaussian: with δ = 10⁻⁵). "
        "Below: at equal usefulness. An infinite bound has no cross."
    )
    return figures.finish(figure, title)
