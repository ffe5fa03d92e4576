"""The loaders on the published files, which are skipped where they are absent."""

import os
from pathlib import Path

import pytest

from benchmarks.experiments import datasets, divergence, loaders

FOLDER = Path(os.environ.get("R2DPJAX_DATA") or Path(__file__).parents[3] / "shared" / "data")


def load(name):
    if datasets.find(FOLDER, name) is None:
        pytest.skip(f"set R2DPJAX_DATA to a folder that holds {name}")
    return datasets.load(FOLDER, [name])[name]


@pytest.mark.parametrize(
    ("name", "positive"),
    [("adult.data", 7841), ("adult.test", 3846), ("kddcup.data_10_percent", 396_743)],
)
@pytest.mark.slow
def test_labels(name, positive):
    assert load(name)["label"].sum() == positive


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [("HU_edges.csv", 47_538, 222_887), ("facebook_combined.txt", 4039, 88_234)],
)
def test_graphs(name, nodes, edges):
    degrees = loaders.degrees(load(name))
    assert (len(degrees), degrees.sum()) == (nodes, 2 * edges)


def test_sensors():
    counts = load("March_2017.csv")
    assert counts.shape == (744, 43)
    assert loaders.working_sensors(counts).shape == (744, 38)
    prior, truth = divergence.histograms(counts)
    assert prior.shape == truth.shape == (50,)
    assert prior.sum() == pytest.approx(truth.sum()) == 38 * 24 * 24
