"""`release` reads every container exactly, and gives its result the same form."""

import traceback
from decimal import Decimal
from fractions import Fraction

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import r2dpjax as r2
from r2dpjax.io.values import unpack
from tests.io.containers import BIG

MIXED = {"a": [BIG, 2], "b": [0.5, 3.0]}


def sharp(value):
    return r2.release(r2.Laplace(1e30, r2.VectorSensitivity(l0=1, linf=1.0)), value)


@pytest.mark.parametrize(
    "value",
    [
        pl.DataFrame(MIXED),
        pl.DataFrame(MIXED).to_struct(),
        pa.table(MIXED),
        pa.record_batch(MIXED),
        pd.DataFrame(MIXED).astype({"a": "category", "b": "Float32"}),
        [pl.Series([Decimal(BIG), Decimal("0.5")]), jnp.array([2, 3], jnp.bfloat16)],
        [(pa.scalar(BIG), np.float16(0.5)), np.array([2, 3])],
    ],
    ids=lambda x: type(x).__name__,
)
def test_columns_of_different_types_are_read_exactly(value):
    assert unpack(value)[:2] == ([BIG, 0.5, 2, 3], (2, 2))


def test_results_come_back_in_the_containers_form():
    numbers = {"a": [1, 2], "b": [3.5, 4.0]}
    for build in (pl.DataFrame, pa.table, pa.record_batch):
        assert sharp(build(numbers)).tolist() == [[1.0, 3.5], [2.0, 4.0]]
    for build in (pl.Series, pa.array, lambda x: pa.chunked_array([x])):
        assert type(sharp(build([1, 2]))) is np.ndarray
    twins = pd.DataFrame([[1.0, 2.0]], columns=["a", "a"], index=["x"])
    pd.testing.assert_frame_equal(sharp(twins), twins)
    records = np.rec.fromarrays(numbers.values(), names=["a", "b"])
    assert sharp(records)["b"].tolist() == [3.5, 4.0]


def test_a_dataset_keeps_its_coordinates_and_drops_its_attributes():
    public = xr.Dataset(
        {"n": ("town", [1, 2]), "m": (("town", "year"), [[3.5], [4.0]]), "total": 7},
        {"town": ["x", "y"], "year": [2020]},
    )
    private = public.assign_attrs(exact=3).assign(n=public.n.assign_attrs(exact=3))
    xr.testing.assert_identical(sharp(private), public.astype(float))
    assert unpack(xr.Dataset({"a": BIG, "b": 0.5})).entries == [BIG, 0.5]


@pytest.mark.parametrize("kind", [sparse.coo_matrix, sparse.csr_array, sparse.dok_array])
def test_the_zeros_of_a_sparse_matrix_get_noise_too(kind):
    result = sharp(kind(np.eye(3)))
    assert type(result) is kind
    assert result.nnz == 9
    np.testing.assert_allclose(result.toarray(), np.eye(3), atol=1e-20)


def test_repeated_sparse_entries_are_added_exactly():
    places = [0, 0], [1, 1]
    assert unpack(sparse.coo_array(([2.0**53, 1.0], places))).entries == [0, 2**53 + 1]
    assert unpack(sparse.coo_array((np.int8([100, 100]), places))).entries == [0, 200]
    assert unpack(sparse.coo_array(([0.1, 0.2], places))).entries[1] == sum(
        map(Fraction, (0.1, 0.2))
    )


def test_degrees_come_back_by_node_in_an_order_that_hides_the_edges():
    result = sharp(nx.Graph([(10, 2), (2, "a")]).degree)
    assert list(result.items()) == [(2, 2.0), (10, 1.0), ("a", 1.0)]


SECRET = 987654321


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pl.Series([SECRET, None]), "missing"),
        (pa.table({"a": [SECRET, None]}), "missing"),
        (pa.DictionaryArray.from_arrays([0, None], [SECRET]), "missing"),
        (pd.Series([SECRET, None], dtype="Int64"), "missing"),
        ([np.ma.array([SECRET, 1], mask=[0, 1])], "masked"),
        (pl.DataFrame({"a": [str(SECRET)]}), "real number"),
        (pl.Series([SECRET]).cast(pl.Duration("ns")), "real numbers"),
        (pd.Series([SECRET], dtype="datetime64[ns]"), "real numbers"),
        ([np.array([SECRET], "timedelta64[ns]")], "real numbers"),
        ([np.zeros((2, 2)), np.full((2, 3), SECRET)], "rectangular"),
        (nx.Graph([(SECRET, 1)]), "adjacency matrix"),
        (nx.Graph([(SECRET, 1)]).edges(data="w", default=1), "adjacency matrix"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_refusal_shows_no_entry(value, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        sharp(value)
    assert str(SECRET) not in "".join(traceback.format_exception(caught.value))
