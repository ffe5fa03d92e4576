"""Read any container as a column or a table, so that no record changes how another is read.

An error here depends only on a container's type and shape, which are public, and shows no record.
"""

from collections import UserString
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from r2dpjax.io import dataframes, iterables
from r2dpjax.io.columns import Column, RecordTable, from_array, objects
from r2dpjax.io.graph_views import is_attribute_view, is_degree_view, is_node_or_edge_view
from r2dpjax.io.scalars import is_a


class SupportsArray(Protocol):
    """An array or dataframe of any library."""

    def __array__(self) -> np.ndarray: ...


Records: TypeAlias = Iterable[object] | SupportsArray
"""A container with one record for each entry or row."""


def count_records(data: Any, name: str = "data") -> int:
    """Return the number of entries or rows."""
    if (frame := as_frame(data, name)) is not None:
        return frame.length
    # Grouped data answers to the names of its columns, and one of them may be "shape".
    if isinstance(shape := getattr(data, "shape", None), tuple) and shape:
        return shape[0]
    return len(list(data) if is_degree_view(data) else read_column(data, name))


def read_column(data: Records, name: str = "data") -> Column:
    """Return one value for each record. A dataframe or sparse matrix may have one column."""
    if (frame := as_frame(data, name)) is not None:
        if frame.width == 1:
            return frame.column(0)
        if frame.width == frame.length == 0:  # what a dataframe of no records looks like
            return Column(objects([]))
        raise ValueError(
            f"{name} must have one axis, with a record per entry, got a table of {frame.width} "
            "columns: select one of them"
        )
    if (series := dataframes.as_series(_without_xarray(data))) is not None:
        return dataframes.read(series)
    if (array := as_array(data)) is None:
        items = _items(data, name)
        if is_attribute_view(data):
            items = objects(item[-1] for item in items)
        return Column(items, typed=False, rows_of=iterables.rows_of(data))
    if array.ndim != 1:
        raise ValueError(f"{name} must have one axis, with a record per entry, got {array.ndim}")
    return from_array(array)


def read_table(data: Any, width: int | None, name: str) -> RecordTable:
    """Return a row for each record. Rows of no fixed length are cut or padded to ``width``."""
    if (frame := as_frame(data, name)) is not None:
        empty = frame.width == frame.length == 0
        return _from_rows(objects([]), width or 0, name, typed=True) if empty else frame
    if is_a(data, "networkx", "Graph"):
        data = data.edges()
    if (series := dataframes.as_series(data)) is not None:
        if (fields := dataframes.struct_fields(series)) is not None:
            return fields
        if not dataframes.holds_rows(series):
            raise _not_a_table(name, 1)
        rows = objects(dataframes.read(series).tolist())
        return _from_rows(rows, dataframes.row_width(series) or width, name, typed=True)
    if (array := as_array(data)) is None:
        return _from_rows(_items(data, name), width, name, typed=False)
    if array.ndim == 2:
        return RecordTable(len(array), array.shape[1], lambda i: from_array(array[:, i]))
    if array.ndim != 1:
        raise _not_a_table(name, array.ndim)
    if fields_named := array.dtype.names:
        return RecordTable(
            len(array),
            len(fields_named),
            lambda i: read_column(array[fields_named[i]], f"each field of {name}"),
            list(fields_named),
        )
    if not len(array):
        return _from_rows(objects([]), width or 0, name, typed=True)
    if array.dtype != object:
        raise _not_a_table(name, 1)
    # One row of another length is enough to make NumPy build a 1-D array of rows.
    return _from_rows(objects(from_array(array).tolist()), width, name, typed=True)


def read_adjacency(data: Any, size: int) -> np.ndarray | None:
    """Return the rows and columns of a sparse square matrix's entries that are not 0.

    The result is None for anything else, and for two columns, which make a table of edges.
    """
    if not sparse.issparse(data) or data.shape != (size, size) or size == 2:
        return None
    return np.array(_widened(data).tocsr().nonzero(), np.int64)  # CSR adds up repeated entries


def as_frame(data: Any, name: str) -> RecordTable | None:
    """Return the columns of a dataframe, Dataset or sparse matrix, or None for anything else."""
    if isinstance(data, list | tuple | np.ndarray):
        return None
    if is_a(data, "xarray", "Dataset"):
        return _from_dataset(data, name)
    if sparse.issparse(data):
        if data.ndim != 2:
            return None
        matrix = _widened(data).tocsc()
        rows, width = data.shape
        return RecordTable(rows, width, lambda i: from_array(matrix[:, [i]].toarray()[:, 0]))
    return dataframes.as_table(data, name)


def as_array(data: Any) -> np.ndarray | None:
    """Return an array of any library as a NumPy array, with its mask, or None for anything else."""
    if sparse.issparse(data):
        return _widened(data).toarray()
    if isinstance(data, np.ma.MaskedArray):
        return data
    return np.asarray(data) if hasattr(data, "__array__") else None


def _without_xarray(data: Any) -> object:
    """Take out a pandas array, whose nulls xarray would convert along with its values."""
    if is_a(data, "xarray", "DataArray", "Variable") and not isinstance(data.dtype, np.dtype):
        return data.data
    return data


def _from_dataset(dataset: Any, name: str) -> RecordTable:
    variables = list(dataset.data_vars.values())
    axes = {variable.dims for variable in variables}
    if len(axes) > 1 or any(len(dims) != 1 for dims in axes):
        raise ValueError(
            f"the variables of {name} must all lie along one dimension, with a record per entry. "
            "Select or stack them: broadcasting would copy one value into many records."
        )
    length = len(variables[0]) if variables else max(dataset.sizes.values(), default=0)
    names = list(dataset.data_vars)
    return RecordTable(length, len(names), lambda i: read_column(variables[i], name), names)


def _widened(matrix: Any) -> sparse.coo_array:
    """Copy a sparse array into a type in which adding its repeated entries does not overflow."""
    entries = matrix.tocoo()
    wide = {"i": np.int64, "u": np.uint64, "f": np.float64}.get(entries.dtype.kind, entries.dtype)
    values = entries.data.astype(np.promote_types(entries.dtype, wide))
    return sparse.coo_array((values, entries.coords), entries.shape)


def _items(data: object, name: str) -> np.ndarray:
    """Return an iterable's items. Given to NumPy whole, one string would make them all strings."""
    if is_degree_view(data):
        raise TypeError(
            f"{name} must not be a graph's degrees, since one edge changes two of them. Use "
            "r2dpjax.apps.degree_sequence(graph, nodes)."
        )
    keyed = isinstance(data, Mapping) and not is_node_or_edge_view(data)
    if not isinstance(data, Iterable) or isinstance(data, str | bytes | UserString) or keyed:
        raise TypeError(f"{name} must be a list, array or Series, got a {type(data).__name__}")
    iterables.refuse_parts(data, name)
    return objects(data)


def _from_rows(rows: np.ndarray, width: int | None, name: str, typed: bool) -> RecordTable:
    if width is None:
        raise TypeError(
            f"{name} must be an array with two axes or a DataFrame, so that its width is public"
        )

    def column(index: int) -> Column:
        return Column(objects(_cell(row, index) for row in rows), typed=typed)

    return RecordTable(len(rows), width, column, rows=rows)


def _cell(row: Any, index: int) -> object:
    try:
        # Indexing a pandas Series would look for a label.
        return row[index] if type(row) in (tuple, list) else getattr(row, "iloc", row)[index]
    except Exception:
        return None


def _not_a_table(name: str, axes: int) -> ValueError:
    return ValueError(
        f"{name} must have two axes, with a record per row, got {axes}. Reshape your data, or "
        "pass a list of rows."
    )
