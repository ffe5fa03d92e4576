"""In every container and application, one odd record moves the answers by the sensitivity at most.

Warnings are errors in this suite, so these tests also show that no record causes one.
"""

import datetime as dt
import io
import random

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from r2dpjax import apps
from tests.io.containers import COLUMNS, COMMON, ODD, SAMPLES, TABLES, build

SHARP = {"epsilon": 1e30}
BOUNDS = (0.0, 8.0)
ROUNDING = 1e-5
"""Float32 may be stored as text. That moves each of 12 records by less than 2^-24 of 8."""


def counter(data, _):
    stream = apps.ContinualCounter(13, BOUNDS, **SHARP)
    totals = np.append(0, stream.extend(data))
    steps = np.arange(1, len(totals))
    return apps.Release(None, 0, stream.mechanism, totals[steps] - totals[steps & (steps - 1)])


def fitted(model, X, y):
    model.fit(X, y)
    return apps.Release(None, 0, model.mechanism_, model.noisy_)


def as_target(data, labels):
    data = list(data) if hasattr(data, "__next__") else data
    rows = round(float(apps.count(data, **SHARP).value))
    return fitted(apps.NaiveBayes(labels, bounds=BOUNDS, **SHARP), np.ones((rows, 1)), data)


ADDING = {
    "count": lambda x, _: apps.count(x, **SHARP),
    "sum": lambda x, _: apps.bounded_sum(x, BOUNDS, **SHARP),
    "mean": lambda x, _: apps.mean(x, BOUNDS, **SHARP),
    "bins": lambda x, _: apps.histogram(x, [0, 0.1, 0.7, 2, 7], **SHARP),
    "categories": lambda x, labels: apps.histogram(x, categories=labels, **SHARP),
    "workload": lambda x, labels: apps.matrix_mechanism(x, categories=labels, **SHARP),
    "naive bayes y": as_target,
}
REPLACING = {
    "moving average": lambda x, _: apps.moving_average(x, 3, BOUNDS, **SHARP),
    "counter": counter,
    "local mean": lambda x, _: apps.local_mean(x, BOUNDS, **SHARP),
    "local frequencies": lambda x, labels: apps.local_frequencies(x, labels, **SHARP),
}
draws = pytest.mark.parametrize("draws", [3, pytest.param(15, marks=pytest.mark.slow)])


def assert_neighbours(first, second, context):
    change, sensitivity = np.abs(first.noisy - second.noisy), first.mechanism.sensitivity
    linf = float(getattr(sensitivity, "linf", sensitivity))
    assert change.max() <= linf + ROUNDING, context
    assert (change > ROUNDING).sum() <= getattr(sensitivity, "l0", 1), context


def pairs(container, make, seed, count):
    """Yield a sample with two containers, from those draws that the library can hold."""
    rng = random.Random(seed)
    for _ in range(100 * count):
        kind, odd = rng.choice(list(SAMPLES)), rng.choice(rng.choice([COMMON, ODD]))
        both = [build(container, records) for records in make(SAMPLES[kind].values, odd)]
        if all(data is not None for data in both):
            yield list(dict.fromkeys(SAMPLES[kind].labels)), both, (kind, odd)
            if not (count := count - 1):
                return
    pytest.fail("the container held too few of the samples")


@draws
@pytest.mark.parametrize("container", COLUMNS)
def test_applications_of_one_column(container, draws):
    for name, run in (ADDING | REPLACING).items():

        def make(values, odd, name=name):
            return values * 4 + values[: name in REPLACING], [*values * 4, odd]

        for labels, both, context in pairs(COLUMNS[container], make, name + container, draws):
            assert_neighbours(*(run(data, labels) for data in both), (name, context))


@draws
@pytest.mark.parametrize("container", TABLES)
def test_applications_of_a_table(container, draws):
    def make(values, odd):
        rows = list(zip(values, values[1:] + values[:1], strict=True)) * 4
        return rows, [*rows, (odd, values[0])]

    for labels, both, context in pairs(TABLES[container], make, container, 3 * draws):
        degrees = [apps.degree_sequence(data, labels, **SHARP) for data in both]
        assert degrees[0].value == pytest.approx([len(labels) - 1] * len(labels)), context
        assert_neighbours(*degrees, context)
        model = apps.NaiveBayes([0, 1], categories={0: labels}, bounds={1: BOUNDS}, **SHARP)
        fits = [fitted(model, data, np.arange(12 + i) % 2) for i, data in enumerate(both)]
        assert fits[0].noisy[:, 1 : 1 + len(labels)].sum() == pytest.approx(12), context
        assert_neighbours(*fits, context)


DAYS = [dt.date(2020, 1, 1), dt.date(2020, 1, 2)]


@pytest.mark.parametrize(
    ("data", "labels", "counts"),
    [
        (pd.read_csv(io.StringIO("r\n" + "1\n2\n" * 500 + "refused\n"))["r"], [1, 2], [500, 500]),
        (pl.Series([2**53 + 1] * 100 + [None]), [2**53 + 1], [100]),
        (pa.array(["a", *[None] * 100, "b"]).dictionary_encode(), ["a", "b"], [1, 1]),
        (pa.array([None] * 3, pa.string()).dictionary_encode(), ["a", "b"], [0, 0]),
        (pl.Series(DAYS * 2), DAYS, [2, 2]),
        (pd.Series(DAYS, dtype="datetime64[ns]"), [DAYS[0], dt.datetime(2020, 1, 2)], [1, 1]),
        (np.float32([0.1, 0.2, 0.2]), [0.1, 0.2], [1, 2]),
        ([jnp.int32(1), jnp.float32(0.2), jnp.array(True)], [1, 0.2], [2, 1]),
        ([0.1, 0.2, 0.2], np.float32([0.1, 0.2]), [1, 2]),
        (DAYS, pl.Series(DAYS[::-1]), [1, 1]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_known_counts(data, labels, counts):
    assert apps.histogram(data, categories=labels, **SHARP).value.round().tolist() == counts


def test_a_float32_on_an_edge_falls_where_its_decimal_does():
    tenths = np.arange(11) / 10
    for edges in (tenths, tenths[:2], tenths[7:]):
        for data in (np.float32(tenths), np.float32(tenths).astype(float), tenths.astype(str)):
            counts = apps.histogram(data, edges, **SHARP).value.round()
            assert counts.tolist() == np.histogram(tenths, edges)[0].tolist()


def test_a_sum_of_durations_is_in_seconds():
    for unit in ("s", "ms", "ns"):
        durations = np.array([10, 20, 30], "timedelta64[s]").astype(f"m8[{unit}]")
        assert apps.bounded_sum(durations, (0, 100), **SHARP).value == 60


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_degrees_of_a_networkx_graph(kind):
    simple = nx.grid_2d_graph(3, 4)
    graph = kind(simple)
    graph.add_edges_from([((0, 0), (0, 1)), ((1, 1), (1, 1)), ((0, 0), "stranger")])
    for edges in (graph, graph.edges, graph.edges(data=True), nx.to_pandas_edgelist(graph)):
        degrees = apps.degree_sequence(edges, simple.nodes, **SHARP).value
        assert degrees == pytest.approx(sorted(dict(simple.degree).values()))


@pytest.mark.parametrize("layout", ["csr", "coo", "dok", "dia"])
def test_degrees_of_a_sparse_adjacency_matrix(layout):
    graph = nx.karate_club_graph()  # its edges have weights
    matrix = nx.to_scipy_sparse_array(graph)
    for edges in (matrix, sparse.triu(matrix), matrix + sparse.eye_array(len(graph))):
        degrees = apps.degree_sequence(edges.asformat(layout), graph.nodes, **SHARP).value
        assert degrees == pytest.approx(sorted(dict(graph.degree).values()))
    with pytest.raises(ValueError, match="each of the 5 nodes"):
        apps.degree_sequence(matrix, 5, **SHARP)


def test_a_stored_zero_is_no_edge():
    matrix = sparse.coo_array(([0.0, 1.0, -1.0, np.nan], ([0, 0, 0, 1], [1, 2, 2, 2])), (3, 3))
    assert apps.degree_sequence(matrix, 3, **SHARP).value == pytest.approx([0, 1, 1])
