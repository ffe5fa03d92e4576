"""Read numbers out of any container without rounding them, and put results back in its form."""

import itertools
import math
import sys
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from r2dpjax.io import dataframes
from r2dpjax.io.columns import Column, RecordTable, from_array
from r2dpjax.io.containers import read_column
from r2dpjax.io.graph_views import is_graph_or_view, node_values
from r2dpjax.io.scalars import is_a, unwrap
from r2dpjax.runtime.types import Exact, Shape

_NOT_FINITE = (
    "value must be finite and have no missing entries, since no sensitivity bounds a change to "
    "NaN or inf. Clip each record to public bounds first, as r2dpjax.apps does: this error itself "
    "is not private."
)

_NOT_INTEGERS = (
    "integer noise needs values of an integer type, with none missing. A float is refused even if "
    "it is whole, since a fraction would show through the noise. Convert counts with astype(int), "
    "or use noise for real numbers."
)


class Unpacked(NamedTuple):
    """A value's entries. ``repack`` gives a flat result the same form, shape and labels."""

    entries: list[Exact]
    shape: Shape
    repack: Callable[[np.ndarray], Any]

    def __repr__(self) -> str:
        return f"Unpacked(shape={self.shape})"  # the entries are private


def unpack(value: object, integers: bool = False) -> Unpacked:
    """Read a number, or a container of them.

    Converting an int64 or a Fraction to float64 would move neighbouring values further apart
    than the sensitivity allows, so each entry becomes a Python number of equal value. Labels are
    public and are kept. Attributes and other metadata are dropped.

    With ``integers``, any other type is refused before a value is looked at.
    """
    if isinstance(value, int | float | Fraction | Decimal):
        return _plain([_exact(value, integers)], ())
    if isinstance(value, list | tuple | range):
        return _nested(list(value), integers)
    if isinstance(value, np.ndarray | np.generic):
        return _array(value, integers)
    if is_a(value, "xarray", "Dataset"):
        return _dataset(value, integers)
    if is_a(value, "xarray", "DataArray"):
        return _data_array(value, integers)
    if sparse.issparse(value):
        return _sparse(value, integers)
    if is_graph_or_view(value):
        return _graph_view(value, integers)
    if (table := dataframes.as_table(value, "value")) is not None:
        return _frame(value, table, integers)
    if (series := dataframes.as_series(value)) is not None:
        return _series(value, series, integers)
    if is_a(value, "pyarrow", "Scalar"):
        return unpack(unwrap(value), integers)
    array = np.asarray(value) if hasattr(value, "__array__") else np.array(value, dtype=object)
    return _array(array, integers)


def _plain(entries: list[Exact], shape: Shape) -> Unpacked:
    return Unpacked(entries, shape, lambda flat: flat.reshape(shape)[()])


def _nested(items: list[Any], integers: bool) -> Unpacked:
    """Read each item by itself, as NumPy would convert the inner containers to one type."""
    kinds = set(map(type, items))
    if kinds <= {int} or (kinds == {float} and not integers and all(map(math.isfinite, items))):
        return _plain(items, (len(items),))
    if kinds <= {int, float, Fraction, Decimal}:
        return _plain([_exact(item, integers) for item in items], (len(items),))
    parts = [unpack(item, integers) for item in items]
    if len({part.shape for part in parts}) > 1:
        raise TypeError("value must be a rectangular array, but its rows differ in shape")
    entries = [entry for part in parts for entry in part.entries]
    return _plain(entries, (len(parts), *parts[0].shape))


def _array(array: np.ndarray | np.generic, integers: bool) -> Unpacked:
    if array.dtype.names:
        return _structured(np.asanyarray(array), integers)
    if np.ma.is_masked(array):
        raise ValueError("value must have no masked entries: fill them with a public constant")
    return _plain(_entries(from_array(np.asarray(array).ravel()), integers), array.shape)


def _structured(array: np.ndarray, integers: bool) -> Unpacked:
    parts = {name: unpack(array[name], integers) for name in array.dtype.names or ()}

    def build(fields: dict[Any, np.ndarray]) -> np.ndarray:
        layout = [(name, x.dtype, x.shape[array.ndim :]) for name, x in fields.items()]
        result = np.empty(array.shape, layout)
        for name, field in fields.items():
            result[name] = field
        return result

    return _joined(parts, build)


def _joined(parts: dict[Any, Unpacked], build: Callable[[dict[Any, Any]], object]) -> Unpacked:
    """Read named parts of any shapes as one vector."""
    ends = list(itertools.accumulate(len(part.entries) for part in parts.values()))

    def repack(flat: np.ndarray) -> object:
        pieces = zip(parts.items(), np.split(flat, ends), strict=False)
        return build({name: part.repack(piece) for (name, part), piece in pieces})

    entries = [entry for part in parts.values() for entry in part.entries]
    return Unpacked(entries, (len(entries),), repack)


def _data_array(array: Any, integers: bool) -> Unpacked:
    if array.ndim == 1:
        inner = _column(read_column(array, "value"), integers)
    else:
        inner = unpack(array.to_numpy(), integers)
    build = sys.modules["xarray"].DataArray
    return inner._replace(
        repack=lambda flat: build(flat.reshape(array.shape), array.coords, array.dims, array.name)
    )


def _dataset(dataset: Any, integers: bool) -> Unpacked:
    parts = {name: _data_array(x, integers) for name, x in dataset.data_vars.items()}
    return _joined(parts, lambda noisy: sys.modules["xarray"].Dataset(noisy, dataset.coords))


def _sparse(matrix: Any, integers: bool) -> Unpacked:
    """Read every entry, since which of them are stored is private. Repeats are added exactly."""
    stored = matrix.tocoo()
    entries: list[Exact] = [0] * math.prod(matrix.shape)
    places = np.ravel_multi_index(stored.coords, matrix.shape).tolist()
    for place, entry in zip(places, _entries(Column(stored.data), integers), strict=True):
        if not entries[place]:
            entries[place] = entry
        elif stored.dtype != bool:  # SciPy joins repeated truth values with "or"
            total = Fraction(entries[place]) + Fraction(entry)
            entries[place] = int(total) if integers else total
    build = sparse.coo_matrix if sparse.isspmatrix(matrix) else sparse.coo_array
    # A full matrix has too many diagonals for the "dia" format.
    layout = "csr" if matrix.format == "dia" else matrix.format
    return Unpacked(
        entries, matrix.shape, lambda flat: build(flat.reshape(matrix.shape)).asformat(layout)
    )


def _graph_view(view: object, integers: bool) -> Unpacked:
    values = node_values(view)
    nodes = list(values)
    return Unpacked(
        [_exact(value, integers) for value in values.values()],
        (len(nodes),),
        lambda flat: dict(zip(nodes, flat.tolist(), strict=True)),
    )


def _frame(frame: Any, table: RecordTable, integers: bool) -> Unpacked:
    shape = table.length, table.width
    columns = [_entries(table.column(i), integers) for i in range(table.width)]

    entries = [entry for row in zip(*columns, strict=True) for entry in row]
    if not nw.dependencies.is_pandas_like_dataframe(frame):
        return _plain(entries, shape)
    build = nw.get_native_namespace(nw.from_native(frame.iloc[:0, :0])).DataFrame
    return Unpacked(
        entries, shape, lambda flat: build(flat.reshape(shape), frame.index, frame.columns)
    )


def _series(value: Any, series: nw.Series, integers: bool) -> Unpacked:
    if (fields := dataframes.struct_fields(series)) is not None:
        columns = [_entries(fields.column(i), integers) for i in range(fields.width)]
        entries = [entry for row in zip(*columns, strict=True) for entry in row]
        return _plain(entries, (fields.length, fields.width))
    column = dataframes.read(series)
    if series.dtype in (nw.List, nw.Array):
        return _nested(column.tolist(), integers)
    if not nw.dependencies.is_pandas_like_series(value):
        return _column(column, integers)
    build = nw.get_native_namespace(series).Series
    inner = _column(column, integers)
    return inner._replace(repack=lambda flat: build(flat, value.index, name=value.name))


def _column(column: Column, integers: bool) -> Unpacked:
    return _plain(_entries(column, integers), (len(column),))


def _entries(column: Column, integers: bool) -> list[Exact]:
    values = column.values
    if values.dtype.kind in "mM":
        raise TypeError(
            f"value must hold real numbers, got dtype {values.dtype}. Convert times to numbers "
            "in the unit that the sensitivity is in."
        )
    if integers and values.dtype.kind == "f":
        raise TypeError(_NOT_INTEGERS)
    if column.codes is not None:
        if (column.codes < 0).any():
            raise ValueError(_NOT_FINITE)
        values = values[column.codes]
    native = values.dtype.kind in "biuf" and values.dtype.itemsize <= 8
    if native and np.isfinite(values).all():
        return values.tolist()
    return [_exact(value, integers) for value in values.tolist()]


def _exact(entry: object, integers: bool) -> Exact:
    """Convert one entry. The errors do not show it, because it is private."""
    entry = unwrap(entry)
    if isinstance(entry, int):
        return int(entry)
    if integers:
        raise TypeError(_NOT_INTEGERS)
    if not isinstance(entry, float | Fraction | Decimal | np.floating):
        raise TypeError(
            "value must be a real number or a rectangular array of them, got an entry of type "
            f"{type(entry).__name__}"
        )
    try:
        return Fraction(*entry.as_integer_ratio())
    except (ValueError, OverflowError):
        raise ValueError(_NOT_FINITE) from None
