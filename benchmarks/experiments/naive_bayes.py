"""Precision and recall of a private naive Bayes classifier."""

import copy
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import r2dpjax as r2
from benchmarks.experiments import figures
from benchmarks.experiments.designs import designs
from benchmarks.experiments.loaders import KDD_RATES
from benchmarks.experiments.scale import Scale
from benchmarks.experiments.simulation import noise, summary

GAMMAS = (0.05, 0.1)
BINS = 16
TEST_ROWS = 5000
ADULT_BOUNDS = {
    "age": (16, 96),
    "fnlwgt": (0, 800_000),
    "education-num": (1, 17),
    "capital-gain": (0, 32_000),
    "capital-loss": (0, 4800),
    "hours-per-week": (0, 96),
}


class Task:
    """A split of the rows, and a classifier whose counts are taken once for all the trials."""

    def __init__(self, table: pd.DataFrame, bounds: dict, test_rows: int = TEST_ROWS) -> None:
        table = table.sample(frac=1, random_state=0)
        features, labels = table.drop(columns="label"), table["label"].to_numpy()
        self.train = features.iloc[test_rows:], labels[test_rows:]
        self.test = features.iloc[:test_rows], labels[:test_rows]
        words = {
            name: list(features[name].cat.categories) for name in features if name not in bounds
        }
        self.model = r2.apps.NaiveBayes(
            [False, True],
            categories=words,
            bounds=bounds,
            bins=BINS,
            epsilon=1e6,  # so little noise that rounding removes it
            key=jax.random.key(0),
        ).fit(*self.train)
        self.counts = self.model.noisy_.round()
        sensitivity = self.model.mechanism_.sensitivity
        assert isinstance(sensitivity, r2.VectorSensitivity)
        self.queries = int(sensitivity.l0)

    def predict(self, added: np.ndarray | float) -> np.ndarray:
        """Classify the test rows with this noise on the counts."""
        model = copy.copy(self.model)
        model.noisy_ = self.counts + added
        return model.predict(self.test[0])


def scores(truth: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """Return precision and recall weighted by class size, and those of the positive class."""
    confusion = np.bincount(2 * truth + predicted, minlength=4).reshape(2, 2)
    precision, recall = (confusion.diagonal() / np.maximum(confusion.sum(i), 1) for i in (0, 1))
    weights = confusion.sum(1) / len(truth)
    return {
        "precision": weights @ precision,
        "recall": weights @ recall,
        "positive_precision": precision[1],
        "positive_recall": recall[1],
    }


def _kdd_task(table: pd.DataFrame) -> Task:
    """Bin a share evenly, and any other number by powers of two."""
    numeric = table.select_dtypes(float)
    table = table.copy()
    for name in numeric.columns.difference(KDD_RATES):
        table[name] = np.log2(1 + table[name])
    return Task(table, {name: (0, 1 if name in KDD_RATES else BINS) for name in numeric})


def run(
    scale: Scale, adult: pd.DataFrame, adult_test: pd.DataFrame, kdd: pd.DataFrame
) -> Iterator[dict[str, Any]]:
    """Yield each score beside that of the classifier without noise."""
    generator = np.random.default_rng(0)
    people = pd.concat([adult, adult_test], ignore_index=True)
    people = people.astype(dict.fromkeys(people.select_dtypes(exclude=[float, bool]), "category"))
    tasks = {"Adult": Task(people, ADULT_BOUNDS), "KDD Cup 99": _kdd_task(kdd)}
    epsilons = scale.pick((0.1, 0.2, 0.5, 1, 2, 5, 10), (0.1, 1, 10))
    for gamma in GAMMAS:
        candidates = list(designs(scale, r2.Usefulness(gamma), epsilons, counts=True))
        for name, task in tasks.items():
            labels = task.test[1]
            plain = scores(labels, task.predict(0.0))
            for design in candidates:
                added = noise(design.mechanism, generator, (scale.repeats, *task.counts.shape))
                trials = pd.DataFrame([scores(labels, task.predict(each)) for each in added])
                for score in trials:
                    yield {
                        "data": name,
                        "gamma": gamma,
                        "score": score,
                        **design.row(),
                        "total_epsilon": design.total_epsilon(task.queries),
                        "non_private": plain[score],
                        **summary(trials[score]),
                    }


def draw(table: pd.DataFrame) -> Figure:
    """Draw the weighted scores, with the total ε along the top."""
    table = table[table["score"].isin(["precision", "recall"])]
    figure, panels = figures.grid(table, ["gamma", "data", "score"], "{1}, {2}, γ = {0}")
    for axes, rows in panels:
        first = rows.iloc[0]
        figures.curves(axes, rows)
        axes.axhline(first["non_private"], color="black", linewidth=0.7, label="No noise")
        axes.set(xlabel="ε of one query", ylabel=f"weighted {first['score']}", xscale="log")
        ticks = np.array([0.1, 1, 10])
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        top = axes.secondary_xaxis("top", xlabel="total ε")
        top.set_xticks(
            ticks, [f"{x:.3g}" for x in ticks * first["total_epsilon"] / first["epsilon"]]
        )
    return figures.finish(figure, f"Naive Bayes, higher is better. {figures.SIMULATED}")
