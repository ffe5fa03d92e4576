"""Tell from an iterable's type what its items are. The items are private, and decide nothing."""

import re
from collections.abc import ItemsView
from typing import Any

from r2dpjax.io.scalars import is_a

_FRAME_LIBRARIES = frozenset({"cudf", "modin", "narwhals", "pandas", "polars", "pyarrow", "xarray"})
_OF_PARTS = re.compile(r"group_?by|dataloader|^batched$", re.IGNORECASE)
"""Classes of any library whose items are groups or batches, such as ``itertools.groupby``."""
_METHODS_OF_PARTS = re.compile(
    r"iter_?(batches|columns|slices)$|\.(to_batches|get_iterator|_query_iterator)$"
    r"|^DataFrame\.items$|(GroupBy|Rolling|Window|TableIterator)\.(__iter__|_iter_grouped)$"
)
"""The dataframe libraries' generators of groups, windows, chunks and columns."""


def refuse_parts(data: object, name: str) -> None:
    """Raise for an iterable, not itself a frame or a series, whose items are parts of a data set.

    A dataframe library's other iterables hold groups, windows, chunks or names, so all are refused.
    """
    kinds = type(data).__mro__
    if type(data).__name__ == "generator":  # Python's or Cython's
        source = getattr(data, "__qualname__", "")
        refused = bool(_METHODS_OF_PARTS.search(source))
    else:
        source, libraries = type(data).__name__, {x.__module__.partition(".")[0] for x in kinds}
        refused = not isinstance(data, list | tuple) and (
            bool(libraries & _FRAME_LIBRARIES) or any(_OF_PARTS.search(x.__name__) for x in kinds)
        )
    if refused:
        raise TypeError(
            f"{name} must be a list, array or Series with a record per item, but the items of "
            f"{source} are groups, windows, chunks or columns. Pass the whole column. For a result "
            "by group, filter it by each key in a public list."
        )


def rows_of(data: Any) -> str | None:
    """Name the iterable's class if each of its items is a row, and so cannot be a number."""
    if is_a(data, "sqlite3", "Cursor"):
        rows = data.row_factory is None or getattr(data.row_factory, "__module__", "") == "sqlite3"
    else:
        rows = (
            isinstance(data, zip | enumerate | ItemsView)
            or is_a(data, "_csv", "Reader")
            or is_a(data, "csv", "DictReader")
            or is_a(data, "numpy", "ndenumerate")
        )
    return type(data).__name__ if rows else None
