"""Read pandas, polars, Arrow and whatever else narwhals knows, one column at a time.

No column is converted to NumPy with its nulls, or together with another column: either would
round its large integers. A library's own interface is used only where narwhals has no such
column type, or refuses repeated column names.
"""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from r2dpjax.io.columns import Column, RecordTable, from_array, objects, with_nulls
from r2dpjax.io.scalars import is_a, structs_as_tuples

_NATIVE = (
    *(nw.Boolean, nw.Float32, nw.Float64, nw.Date, nw.Datetime, nw.Duration),
    *(nw.Int8, nw.Int16, nw.Int32, nw.Int64, nw.UInt8, nw.UInt16, nw.UInt32, nw.UInt64),
)
"""The types that NumPy holds without loss."""


def as_series(data: object) -> nw.Series | None:
    """Return a library's one-axis container as a narwhals Series, or None for anything else."""
    native: Any = data
    if is_a(data, "pyarrow", "Array"):
        native = sys.modules["pyarrow"].chunked_array([data])
    elif is_a(data, "pandas", "MultiIndex"):
        return as_series(native.to_flat_index())
    elif is_a(data, "pandas", "Index") or is_a(data, "pandas.api.extensions", "ExtensionArray"):
        native = sys.modules["pandas"].Series(data, dtype=native.dtype)
    series = nw.from_native(native, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def as_table(data: Any, name: str) -> RecordTable | None:
    """Return a dataframe's columns, or None for anything else."""
    if isinstance(data, nw.DataFrame):
        data = data.to_native()
    if nw.dependencies.is_pandas_like_dataframe(data):
        return RecordTable(
            len(data), data.shape[1], lambda i: _read(data.iloc[:, i]), list(data.columns)
        )
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        names = list(data.schema.names)  # its `columns` are the data themselves
        return RecordTable(data.num_rows, len(names), lambda i: _read(data.column(i)), names)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame) or is_a(data, "pyarrow", "RecordBatchReader"):
        raise TypeError(
            f"{name} must be in memory, got a {type(data).__name__}. Call collect() or read_all() "
            "on it first: reading may fail on one record, with an error that is not private."
        )
    if not isinstance(frame, nw.DataFrame):
        return None
    return RecordTable(len(frame), frame.shape[1], lambda i: read(frame[:, i]), list(frame.columns))


def struct_fields(series: nw.Series) -> RecordTable | None:
    """Return the columns of a series of structs, or None for another series."""
    if not isinstance(dtype := series.dtype, nw.Struct):
        return None
    names = [field.name for field in dtype.fields]
    if series.implementation.is_pyarrow():  # by position, as its fields may share a name
        fields = series.to_native().flatten()
        return RecordTable(len(series), len(names), lambda i: _read_arrow(fields[i]), [*names])
    return RecordTable(
        len(series), len(names), lambda i: read(series.struct.field(names[i])), [*names]
    )


def holds_rows(series: nw.Series) -> bool:
    """Say whether a series' type allows each entry to be a row."""
    if series.implementation.is_pandas_like():
        return series.dtype in (nw.List, nw.Array)
    # Unknown includes the type of a series that is empty or all null.
    return series.dtype in (nw.List, nw.Array, nw.Object, nw.Unknown)


def row_width(series: nw.Series) -> int | None:
    """Return the length of a series' rows, if its type fixes one."""
    return dtype.size if isinstance(dtype := series.dtype, nw.Array) else None


def read(series: nw.Series) -> Column:
    """Return a series' records."""
    if series.implementation.is_pandas_like():
        return _read_pandas(series)
    if series.implementation.is_pyarrow():
        return _read_arrow(series.to_native())
    if series.dtype in (nw.Categorical, nw.Enum):
        series = series.cast(nw.String)
    if series.dtype == nw.String:
        distinct = series.unique().drop_nulls().to_list()
        if not distinct:
            return Column(objects([]), np.full(len(series), -1))
        codes = series.replace_strict(distinct, list(range(len(distinct))), return_dtype=nw.Int64)
        return Column(objects(distinct), codes.fill_null(-1).to_numpy())
    return _read_plain(series)


def _read(native: object) -> Column:
    series = as_series(native)
    assert series is not None
    return read(series)


def _read_plain(series: nw.Series) -> Column:
    if (fields := struct_fields(series)) is not None and fields.names:
        # Field by field, each value is read as it would be in a column of its own.
        rows = zip(*(fields.column(i).tolist() for i in range(fields.width)), strict=True)
        null = series.is_null().to_numpy()
        return Column(objects(rows), np.where(null, -1, np.arange(len(null))))
    if series.dtype not in _NATIVE:
        values = _python_values(series)
        nested = series.dtype in (nw.List, nw.Array, nw.Struct, nw.Unknown)
        return Column(objects(map(structs_as_tuples, values) if nested else values))
    null = series.is_null().to_numpy()
    present = series.drop_nulls() if null.any() else series
    return with_nulls(from_array(present.to_numpy()), null)  # zoned times come out in UTC


def _python_values(series: nw.Series) -> list[object]:
    """Convert to Python objects. An entry that has none, such as year 10000, becomes missing."""
    try:
        return series.to_list()
    except BaseException as error:
        # A panic in polars' Rust code is not an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
    if len(series) <= 1:
        return [None] * len(series)
    half = len(series) // 2
    return _python_values(series[:half]) + _python_values(series[half:])


def _read_pandas(series: nw.Series) -> Column:
    native = series.to_native()
    if isinstance(native.dtype, np.dtype):
        return from_array(native.to_numpy())
    if is_a(native.dtype, "pandas", "CategoricalDtype"):
        return _read(native.cat.categories).take(native.cat.codes.to_numpy())
    if is_a(native.array, "pandas.arrays", "ArrowExtensionArray"):
        return _read_arrow(native.array.__arrow_array__())
    if is_a(native.dtype, "pandas", "SparseDtype"):
        stored, fill = from_array(native.array.sp_values).tolist(), native.array.fill_value
        if native.dtype.subtype.kind == "f" and type(fill) is int:
            fill = float(fill)  # or an entry's type would depend on whether it is stored
        codes = np.zeros(len(native), np.int64)
        codes[native.array.sp_index.indices] = np.arange(1, len(stored) + 1)
        return Column(objects([fill, *stored]), codes)
    return _read_plain(series)


def _read_arrow(array: Any) -> Column:
    import pyarrow as pa

    if isinstance(array, pa.Array):
        array = pa.chunked_array([array])
    kind, types = array.type, pa.types
    if not len(array):
        return Column(objects([]))
    if types.is_run_end_encoded(kind):
        return _join([_read_runs(chunk) for chunk in array.chunks if len(chunk)])
    if types.is_float16(kind):
        return _read_arrow(array.cast(pa.float32()))
    if types.is_dictionary(kind):
        return _join([_read_dictionary(chunk) for chunk in array.chunks if len(chunk)])
    if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        # Every chunk comes back with the same dictionary.
        chunks = array.dictionary_encode().chunks
        indices = pa.chunked_array([chunk.indices for chunk in chunks])
        distinct = nw.from_native(pa.chunked_array([chunks[-1].dictionary]), series_only=True)
        return _read_plain(distinct).take(indices.fill_null(-1).to_numpy())
    return _read_plain(nw.from_native(array, series_only=True))


def _read_dictionary(chunk: Any) -> Column:
    """Read indices and their dictionary. Either may hold nulls."""
    codes = chunk.indices.cast("int64").fill_null(-1).to_numpy()
    return _read_arrow(chunk.dictionary).take(codes)


def _read_runs(chunk: Any) -> Column:
    """Read run-end-encoded values. Arrow's own decoder takes only some types of value."""
    positions = np.arange(chunk.offset, chunk.offset + len(chunk))
    runs = np.searchsorted(chunk.run_ends.to_numpy(), positions, side="right")
    return _read_arrow(chunk.values[runs[0] : runs[-1] + 1]).take(runs - runs[0])


def _join(parts: list[Column]) -> Column:
    """Concatenate columns of one type that have codes."""
    codes, start = [], 0
    for part in parts:
        assert part.codes is not None
        codes.append(np.where(part.codes < 0, -1, part.codes.astype(np.int64) + start))
        start += len(part.values)
    # An empty part has dtype object, which would spread to the others.
    values = [part.values for part in parts if len(part.values)] or [objects([])]
    return Column(np.concatenate(values), np.concatenate(codes))
