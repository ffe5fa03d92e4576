"""A record is read the same way in every container, whatever lies beside it."""

import collections
import csv
import datetime as dt
import io
import itertools
import math
import random
import sqlite3
from contextlib import closing
from decimal import Decimal

import jax.numpy as jnp
import narwhals as nw
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
import xarray as xr
from scipy import sparse

import r2dpjax as r2
from r2dpjax.io.containers import count_records, read_column, read_table
from r2dpjax.io.labels import LabelIndex
from tests.io.containers import BIG, COLUMNS, COMMON, ODD, SAMPLES, TABLES, build


def check(column, sample, context):
    labels = list(dict.fromkeys(sample.labels))
    found = LabelIndex(labels, "labels").locate(column)
    assert found[:6].tolist() == [labels.index(x) for x in sample.labels] * 2, context
    expected = pytest.approx(sample.numbers * 2, rel=2**-23, nan_ok=True)  # float32's precision
    assert column.numbers()[:6].tolist() == expected, context


thoroughness = pytest.mark.parametrize("extra", [2, pytest.param(len(ODD), marks=pytest.mark.slow)])


def odd_records(extra, seed):
    return [*COMMON[:3], *random.Random(seed).sample(ODD, extra)]


@thoroughness
@pytest.mark.parametrize("name", COLUMNS)
def test_one_odd_record_changes_no_other(name, extra):
    tried = 0
    for kind, sample in SAMPLES.items():
        for added in ([], *([odd] for odd in odd_records(extra, name + kind))):
            data = build(COLUMNS[name], sample.values * 2 + added)
            if data is not None:
                column, tried = read_column(data), tried + 1
                assert len(column) == 6 + len(added)
                check(column, sample, (kind, added))
    assert tried >= 10


@thoroughness
@pytest.mark.parametrize("name", TABLES)
def test_one_odd_row_or_another_column_changes_no_cell(name, extra):
    tried = 0
    for kind, sample in SAMPLES.items():
        for other in (0.5, "x"):
            rows = [(value, other) for value in sample.values * 2]
            for odd in odd_records(extra, f"{name}{kind}{other}"):
                data = build(TABLES[name], [*rows, (odd, other)])
                if data is not None:
                    check(read_table(data, 2, "X").column(0), sample, (kind, other, odd))
                    tried += 1
    assert tried >= 5


def same(data, expected):
    column = read_column(data)
    assert column.tolist() == expected
    assert count_records(data) == len(expected)


@pytest.mark.parametrize(
    "data",
    [
        pl.Series([BIG, None]),
        pl.Series([BIG, None], dtype=pl.Int128),
        pl.Series([BIG, None], dtype=pl.Object),
        pl.Series([Decimal(BIG), None]),
        pl.DataFrame({"a": [BIG, None]}),
        nw.from_native(pl.Series([BIG, None]), series_only=True),
        pa.array([BIG, None], pa.uint64()),
        pa.chunked_array([[BIG], [], [None]], pa.int64()),
        pa.array([7, BIG, None])[1:],
        pa.DictionaryArray.from_arrays([1, 0], [None, BIG]),
        pa.DictionaryArray.from_arrays(pa.array([0, None], pa.uint8()), [BIG]),
        pa.RunEndEncodedArray.from_arrays([1, 2], [BIG, None]),
        pa.UnionArray.from_sparse(pa.array([0, 0], pa.int8()), [pa.array([BIG, None])]),
        pd.Series([BIG, None], dtype="UInt64"),
        pd.Series([BIG, None], dtype="int64[pyarrow]"),
        pd.Categorical.from_codes([0, -1], [BIG]),
        pd.CategoricalIndex(pd.Categorical.from_codes([0, -1], [BIG])),
        xr.Dataset({"a": ("person", pd.array([BIG, None], "Int64"))}),
        np.ma.array([BIG, 5], mask=[0, 1]),
    ],
    ids=lambda data: type(data).__name__,
)
def test_a_null_rounds_no_large_integer(data):
    same(data, [BIG, None])


def test_pandas_own_kinds_of_value():
    same(pd.MultiIndex.from_tuples([(1, "a"), (BIG, "b")]), [(1, "a"), (BIG, "b")])
    same(pd.cut([1, math.nan], [0, 2]), [pd.Interval(0, 2), None])
    same(pd.period_range("2020", periods=1, freq="M"), [pd.Period("2020-01")])


STRUCTS = [{"a": BIG, "b": "x"}, None, {"a": None, "b": "y"}, {"a": BIG - 1, "b": "x"}]


@pytest.mark.parametrize(
    "data",
    [
        pl.Series(STRUCTS),
        pl.DataFrame({"s": STRUCTS}),
        pa.array(STRUCTS),
        pa.chunked_array([STRUCTS[:1], STRUCTS[1:]]),
        pa.array(STRUCTS[:1] + STRUCTS)[1:],
        pa.array(STRUCTS).to_pandas(types_mapper=pd.ArrowDtype),
        pa.RunEndEncodedArray.from_arrays([1, 2, 3, 4], pa.array(STRUCTS)),
        pa.DictionaryArray.from_arrays([0, 1, 2, 3], pa.array(STRUCTS)),
        list(pa.array(STRUCTS)),
    ],
    ids=lambda data: type(data).__name__,
)
def test_a_struct_matches_the_tuple_of_its_fields(data):
    index = LabelIndex([(None, "y"), (BIG, "x"), None], "labels")
    assert index.locate(read_column(data)).tolist() == [1, 2, 0, -1]


@pytest.mark.parametrize("container", [pl.Series, pa.array])
def test_structs_at_any_depth_are_tuples(container):
    same(container([{"a": {"b": 1}, "c": [{"d": 2}]}]), [((1,), [(2,)])])
    same(container([[{"a": 1}, None]]), [[(1,), None]])


def test_a_structs_fields_may_share_a_name():
    same(pa.StructArray.from_arrays([[1], ["x"]], ["a", "a"]), [(1, "x")])


@pytest.mark.parametrize(
    "values",
    [
        pa.array(["a", None, "b"], pa.string_view()),
        pa.array([b"a", None, b"b"], pa.binary_view()),
        pa.array([[1], None, [2, 3]], pa.list_view(pa.int64())),
        pa.array(["a", None, "b"]).dictionary_encode(),
        pa.array([BIG, None, 1]),
        pa.nulls(3),
    ],
    ids=lambda values: str(values.type),
)
def test_runs_of_any_type_are_decoded_in_every_slice(values):
    runs = pa.RunEndEncodedArray.from_arrays([2, 3, 6], values)
    expected = [values[i].as_py() for i in (0, 0, 1, 2, 2, 2)]
    for start, stop in itertools.combinations_with_replacement(range(7), 2):
        same(runs[start:stop], expected[start:stop])
    same(pa.table({"a": pa.chunked_array([runs[:3], runs[:0], runs[3:]])}), expected)


FRAME = pd.DataFrame({"shape": [1, 1, 2], "x": [1.0, 2.0, 3.0]}, pd.date_range("2020", periods=3))
POLARS = pl.DataFrame(FRAME.to_dict("list"))
ARRAY = xr.DataArray([1.0, 2.0], {"t": [0, 0]})
PARTS = {
    "groups of a series": lambda: FRAME.groupby("shape")["x"],
    "groups of a frame": lambda: FRAME.groupby("shape"),
    "their iterator": lambda: iter(FRAME.groupby("shape")),
    "periods": lambda: FRAME.resample("2D"),
    "windows": lambda: FRAME["x"].rolling(2),
    "the windows' iterator": lambda: iter(FRAME["x"].expanding()),
    "columns": FRAME.items,
    "chunks": lambda: pd.read_csv(io.StringIO("x\n1\n2"), chunksize=2),
    "polars groups": lambda: POLARS.group_by("shape"),
    "polars windows": lambda: POLARS.rolling("shape", period="2i"),
    "polars slices": POLARS.iter_slices,
    "polars columns": POLARS.iter_columns,
    "narwhals groups": lambda: nw.from_native(POLARS).group_by("shape"),
    "Arrow batches": lambda: parquet_file().iter_batches(),
    "xarray groups": lambda: ARRAY.groupby("t"),
    "xarray windows": lambda: ARRAY.rolling(t=2),
    "itertools groups": lambda: itertools.groupby([1, 1, 2]),
}


def parquet_file():
    return pyarrow.parquet.ParquetFile(io.BytesIO(FRAME.to_parquet()))


@pytest.mark.parametrize("make", PARTS.values(), ids=PARTS)
def test_groups_windows_and_chunks_are_refused_before_any_charge(make):
    noise = {"epsilon": 1.0, "budget": r2.Budget(1.0)}
    for call in (
        lambda: r2.apps.count(make(), **noise),
        lambda: r2.apps.mean(make(), (0, 9), **noise),
        lambda: r2.apps.degree_sequence(make(), 3, **noise),
    ):
        with pytest.raises(TypeError, match="a record per item"):
            call()
    assert noise["budget"].spent == 0


def test_other_iterables_are_read():
    values = [1.0, 2.0, 3.0]
    for data in (iter(POLARS["x"]), iter(FRAME["x"]), collections.deque(values), map(abs, values)):
        assert read_column(data).numbers().tolist() == values
    for rows in (FRAME.iterrows(), FRAME.itertuples(), POLARS.iter_rows(), FRAME["x"].items()):
        assert count_records(rows) == 3


def test_an_iterable_of_rows_has_labels_but_no_numbers():
    with closing(sqlite3.connect(":memory:")) as database:
        cursor = database.execute("SELECT 0, 5")
        for rows in (cursor, csv.reader(["0,5"]), enumerate([5]), {0: 5}.items()):
            column = read_column(rows)
            assert LabelIndex([(0, 5)], "labels").locate(column).tolist() == [0]
            with pytest.raises(TypeError, match="Select one field"):
                column.numbers()
        database.row_factory = lambda _, row: row[0]
        assert read_column(database.execute("SELECT 5")).numbers().tolist() == [5]


def test_a_categorical_read_back_from_parquet(tmp_path):
    for values in (["a", *[None] * 100, "b"], [None] * 3, []):
        frame = pd.DataFrame({"c": pd.Categorical(values, ["a", "b"])})
        frame.to_parquet(tmp_path / "c.parquet", row_group_size=40)
        same(pyarrow.parquet.read_table(tmp_path / "c.parquet")["c"], values)


@pytest.mark.parametrize("values", [[], [None], [None, None, None]])
def test_columns_with_nothing_in_them(values):
    for kind in (pa.null(), pa.string(), pa.string_view(), pa.bool_(), pa.float16(), pa.date32()):
        same(pa.array(values, kind), values)
    for kind in (pl.Null, pl.String, pl.Categorical, pl.Enum(["a"]), pl.Boolean, pl.Date, pl.Time):
        same(pl.Series(values, dtype=kind), values)
    for kind in ("Int8", "boolean", "category", "datetime64[ns, UTC]", "string[pyarrow]"):
        same(pd.Series(values, dtype=kind), values)


def test_a_value_that_python_cannot_hold_spoils_no_other():
    days = pa.array([[0], [2**31 - 1], [1]], pa.list_(pa.int32())).cast(pa.list_(pa.date32()))
    same(days, [[dt.date(1970, 1, 1)], None, [dt.date(1970, 1, 2)]])
    index = LabelIndex([dt.date(1970, 1, 1)], "labels")
    for dates in (days.flatten(), pl.from_arrow(days.flatten())):
        assert index.locate(read_column(dates)).tolist() == [0, -1, -1]


def test_text_that_differs_after_a_nul_stays_apart():
    values = ["a\0b", "a", "a\0c", "a"] * 3
    for container in (list, pd.Series, pl.Series, pa.array, np.array):
        found = LabelIndex(["a"], "labels").locate(read_column(container(values)))
        assert found.tolist() == [-1, 0] * 6


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns", "100ms"])
def test_a_duration_is_its_seconds_in_every_unit(unit):
    durations = np.array([10, -20, 3 * 10**8, "NaT"], "timedelta64[s]").astype(f"m8[{unit}]")
    containers = [np.array, list, np.ma.array, lambda x: x.astype("m8[us]").tolist()]
    containers += [pd.Series, pa.array, xr.DataArray] if unit != "100ms" else []
    containers += [pl.Series] if unit in ("ms", "us", "ns") else []
    for container in containers:
        found = read_column(container(durations)).numbers()
        np.testing.assert_array_equal(found, [10, -20, 3e8, math.nan])


def test_seconds_are_rounded_once():
    counts = np.random.default_rng(0).integers(-(2**62), 2**62, 1000) >> np.arange(1000) % 62
    for unit, length in (("ns", 10**-9), ("us", 10**-6), ("ms", 10**-3)):
        expected = [count / round(1 / length) for count in counts.tolist()]
        assert read_column(counts.astype(f"m8[{unit}]")).numbers().tolist() == expected


def test_ragged_rows_are_cut_or_padded():
    rows = [(1, 2), [3], (4, 5, 6), None, pd.Series([7, 8], index=[1, 0]), np.array([9, 10])]
    for data in (rows, np.fromiter(rows, object)):
        table = read_table(data, 2, "X")
        assert table.column(0).tolist() == [1, 3, 4, None, 7, 9]
        assert table.column(1).tolist() == [2, None, 5, None, 8, 10]
    for container in (pl.Series, pa.array):
        table = read_table(container([[BIG, 2], [None], None, [4, 5, 6]]), 2, "X")
        assert table.column(0).tolist() == [BIG, None, None, 4]


def test_columns_may_share_a_name():
    for data in (
        pd.DataFrame([[BIG, 0.5]], columns=["a", "a"]),
        pa.table([[BIG], [0.5]], ["a"] * 2),
    ):
        table = read_table(data, None, "X")
        assert (table.names, table.column(0).tolist()) == (["a", "a"], [BIG])


def test_repeated_sparse_entries_are_added_without_overflow_or_side_effects():
    matrix = sparse.coo_matrix((np.int8([100, 100, 1]), ([0, 0, 1], [0, 0, 1])))
    assert read_table(matrix, None, "X").column(0).tolist() == [200, 0]
    assert matrix.data.tolist() == [100, 100, 1]


def test_jax_scalars_and_narrow_arrays():
    for kind in (jnp.float32, jnp.float16, jnp.bfloat16):
        values = jnp.array([0.1, 2.0, 0.7], kind)
        for data in (values, list(values)):
            found = LabelIndex([0.7, 0.1, 2], "labels").locate(read_column(data))
            assert found.tolist() == [1, 2, 0]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_graphs_and_their_views(kind):
    graph = kind([(0, 1, {"w": 2.5}), (1, "x", {})])
    for data in (graph, graph.edges, graph.edges(data=True), graph.subgraph([0, 1, "x"])):
        table = read_table(data, 2, "edges")
        assert [table.column(i).tolist() for i in range(2)] == [[0, 1], [1, "x"]]
    same(graph.nodes, [0, 1, "x"])
    same(graph.edges(data="w"), [2.5, None])
    assert count_records(graph.degree) == 3
    with pytest.raises(TypeError, match="degree_sequence"):
        read_column(graph.degree)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ("abc", TypeError, "list, array or Series"),
        ({"a": [1]}, TypeError, "list, array or Series"),
        (pl.LazyFrame({"a": [1]}), TypeError, "collect"),
        (pa.table({"a": [1]}).to_reader(), TypeError, "read_all"),
        (pl.DataFrame({"a": [1], "b": [2]}), ValueError, "select one"),
        (xr.Dataset({"a": ("x", [1]), "b": ("y", [1, 2])}), ValueError, "one dimension"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_other_containers_are_refused(data, error, message):
    with pytest.raises(error, match=message):
        read_column(data)
