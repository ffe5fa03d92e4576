"""Every way of holding records, each of which infers its types as it would for a user."""

import csv
import datetime as dt
import io
import math
import warnings
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import xarray as xr
from scipy import sparse

NEW_YORK = dt.timezone(dt.timedelta(hours=-5))
BIG = 2**60 + 1


class Sample(NamedTuple):
    """Three values, and the labels and numbers that they must be read as."""

    values: list
    labels: list
    numbers: list


def plain(values):
    return Sample(values, values, [float(x) for x in values])


def no_numbers(values, labels=None):
    return Sample(values, labels or values, [math.nan] * 3)


SAMPLES = {
    "integers": plain([1, 2, 7]),
    "digits": Sample(["1", "2", "7"], [1, 2, 7], [1, 2, 7]),
    "text labels": Sample([1, 2, 7], ["1", "02", "7.0"], [1, 2, 7]),
    "large": plain([BIG, BIG + 4096, -BIG]),
    "decimals": plain([0.1, 0.7, 2.5]),
    "float32": Sample([*np.float32([0.1, 0.7, 2.5])], [0.1, 0.7, 2.5], [0.1, 0.7, 2.5]),
    "Decimal": Sample([*map(Decimal, ["0.1", "0.7", "2.0"])], [0.1, "0.7", 2], [0.1, 0.7, 2]),
    "truth": Sample([True, False, True], ["true", False, "true"], [1, 0, 1]),
    "text": no_numbers(["a", "b", "é"]),
    "bytes": no_numbers([b"a", b"b", b"c"], ["a", "b", "c"]),
    "dates": no_numbers([dt.date(2020, 1, day) for day in (1, 2, 31)]),
    "instants": no_numbers([dt.datetime(2020, 1, 1, hour, 30) for hour in (0, 5, 23)]),
    "zoned": no_numbers([dt.datetime(2020, 1, 1, hour, tzinfo=NEW_YORK) for hour in (0, 5, 23)]),
    "clock": no_numbers([dt.time(hour, 30, 15) for hour in (0, 5, 23)]),
}


class Hostile:
    def __hash__(self):
        return 1

    def __eq__(self, other):
        raise RuntimeError

    def __float__(self):
        raise RuntimeError


COMMON = [None, math.nan, "refused", 0.25, True]
ODD = [
    *COMMON,
    *("", "NA", "1e999", "9" * 5000, "a\0", "2020-13-45", b"\xff", -3, 2**63, 10**400, math.inf),
    *(1j, Decimal("sNaN"), Decimal("1e5000"), Fraction(1, 3), np.float32(0.3), pd.NA, pd.NaT),
    *(dt.date(1, 1, 1), dt.datetime(2021, 1, 1, tzinfo=dt.UTC), dt.datetime(9999, 1, 1, 1)),
    *(pd.Timestamp("2021-01-01 00:00:00.000000001"), dt.timedelta(3)),
    np.datetime64("NaT", "s"),
    *([1, [2]], (), {"a": 1}, np.ones(1), np.ma.masked, np.longdouble("1e400"), Hostile()),
]


def csv_of(rows):
    """Write rows as a file would hold them. The last column keeps an empty row from vanishing."""
    text = io.StringIO()
    cells = (
        [x.decode(errors="surrogateescape") if isinstance(x, bytes) else x for x in row]
        for row in rows
    )
    csv.writer(text).writerows([[*"abc"[: len(rows[0])], "end"], *([*row, 0] for row in cells)])
    return io.BytesIO(text.getvalue().encode(errors="surrogateescape"))


def by_name(rows, build=list):
    return dict(zip("abc", map(build, map(list, zip(*rows, strict=True))), strict=False))


def masked(values):
    null = [x is None for x in values]
    return np.ma.array([values[0] if x is None else x for x in values], mask=null)


def chunked(values):
    whole = pa.array(values)
    return pa.chunked_array(
        [part.dictionary_encode() for part in (whole[:2], whole[:0], whole[2:])]
    )


def attributes(values):
    graph = nx.Graph()
    graph.add_nodes_from((i, {"x": x}) for i, x in enumerate(values))
    return graph.nodes(data="x")


def in_jax(values):
    if BIG in values:
        raise OverflowError("JAX keeps 32 bits")
    return jnp.asarray(np.array(values))


def in_polars(values):
    """With strict=False, a dict or a number can wipe out other types before anyone reads them."""
    series = pl.Series(values, strict=False)
    timed = any(isinstance(x, dt.date | dt.time) for x in values)
    if series.dtype == pl.Struct or (timed and series.dtype.is_numeric()):
        raise TypeError
    return series


def nested_in_arrow(rows):
    """Inside a list or struct, one date makes Arrow cut the other instants down to their days."""
    array = pa.array(rows)
    if "date32" in str(array.type) and "datetime.datetime" in repr(rows):
        raise TypeError
    return array


def numeric(build):
    def checked(values):
        if np.array(values).dtype.kind not in "biuf":
            raise TypeError
        return build(values)

    return checked


TABLES = {
    "rows": list,
    "numpy": np.array,
    "numpy objects": lambda rows: np.array(rows, object),
    "numpy records": lambda rows: np.rec.fromarrays(list(by_name(rows, np.array).values())),
    "sparse": numeric(lambda rows: sparse.csr_matrix(np.array(rows))),
    "pandas": lambda rows: pd.DataFrame(by_name(rows)),
    "pandas to_numpy": lambda rows: pd.DataFrame(by_name(rows)).to_numpy(),
    "polars": lambda rows: pl.DataFrame(by_name(rows, in_polars)),
    "arrow": lambda rows: pa.table(by_name(rows)),
    "arrow batch": lambda rows: pa.record_batch(by_name(rows)),
    "arrow structs": lambda rows: nested_in_arrow(
        [dict(zip("abc", x, strict=False)) for x in rows]
    ),
    "arrow lists": lambda rows: nested_in_arrow(list(map(list, rows))),
    "xarray": lambda rows: xr.Dataset(by_name(rows, lambda x: ("person", pd.Series(x).array))),
    "pandas csv": lambda rows: pd.read_csv(csv_of(rows)).iloc[:, :-1],
    "polars csv": lambda rows: pl.read_csv(csv_of(rows), try_parse_dates=True).drop("end"),
    "arrow csv": lambda rows: pyarrow.csv.read_csv(csv_of(rows)).drop_columns("end"),
}
COLUMNS = {
    "list": list,
    "iterator": iter,
    "numpy": np.array,
    "numpy objects": lambda values: np.fromiter(values, object),
    "numpy strings": lambda values: np.array(np.array(values).astype(str), np.dtypes.StringDType()),
    "masked": masked,
    "jax": numeric(in_jax),
    "sparse": numeric(lambda values: sparse.coo_array(np.array(values))),
    "pandas": pd.Series,
    "pandas index": pd.Index,
    "pandas nullable": pd.array,
    "pandas categorical": lambda values: pd.Series(values, dtype="category"),
    "pandas sparse": lambda values: pd.Series(pd.arrays.SparseArray(np.array(values))),
    "pandas arrow": lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))),
    "polars": in_polars,
    "polars categorical": lambda values: in_polars(values).cast(str).cast(pl.Categorical),
    "arrow": pa.array,
    "arrow dictionary": chunked,
    "xarray": xr.DataArray,
    "networkx": attributes,
    **{
        name: lambda values, read=TABLES[name]: read([[x] for x in values])
        for name in ("pandas csv", "polars csv", "arrow csv")
    },
}


def build(container, records):
    """Return the container, or None if its library cannot hold these records."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return container(records)
        except (Exception, pl.exceptions.PanicException):
            return None
