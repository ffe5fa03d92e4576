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
    """Draw each order three ways: at equal ε, beside the paper's bound, and at equal usefulness."""
    names = table["mechanism"]
    views = {
        "at equal ε": table[names != "gaussian_matched"],
        "the paper's bound": table[names.isin(["laplace", "ensemble", "best_r2dp"])],
        "at equal usefulness": table[~names.isin(["gaussian", "randomized_response"])],
    }
    stacked = pd.concat(rows.assign(view=view) for view, rows in views.items())
    stacked = stacked.replace({"mechanism": {"gaussian_matched": "gaussian"}})
    figure, panels = figures.grid(stacked, ["view", "order"], "Order {1}, {0}", len(ORDERS))
    for axes, rows in panels:
        view = rows["view"].iloc[0]
        if view == "at equal ε":
            figures.curves(axes, rows.assign(exact=rows["exact"] / rows["epsilon"]))
            axes.set(xlabel="ε (Gaussian: with δ = 10⁻⁵)", ylabel="Rényi DP ÷ ε", ylim=(0, 1.05))
        elif view == "at equal usefulness":
            figures.curves(axes, rows, "usefulness")
            axes.set(xlabel=f"usefulness at γ = {GAMMA}", ylabel="Rényi DP", yscale="log")
        else:
            figures.curves(axes, rows)
            for name, marker in (("ensemble", "+"), ("best_r2dp", "x")):
                bounded = rows[(rows["mechanism"] == name) & np.isfinite(rows["paper_bound"])]
                colour, label = figures.STYLE[name][0], f"Bound on {figures.LABEL[name]}"
                axes.plot("epsilon", "paper_bound", marker, data=bounded, color=colour, label=label)
            axes.set(xlabel="ε", ylabel="Rényi DP", yscale="log")
    title = "Rényi DP of a count, lower is better. Lines are exact. An infinite bound has no cross."
    return figures.finish(figure, title)
