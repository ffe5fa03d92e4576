"""Read numbers out of any container without rounding them, and put results back in its form."""

import sys
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from r2dpjax.numerics.types import Exact, Shape


class Unpacked(NamedTuple):
    """A value's entries. ``repack`` gives a flat result the same shape and labels."""

    entries: list[Exact]
    shape: Shape
    repack: Callable[[np.ndarray], Any]


def unpack(value: Any) -> Unpacked:
    """Read a number, or a container of them.

    Converting an int64 or a Fraction to float64 would move neighbouring values further apart
    than the sensitivity allows, so each entry becomes a Python number of equal value.
    """
    if np.ma.is_masked(value):
        raise ValueError("value must have no masked entries: fill them with a public constant")
    if _is(value, "pandas", "DataFrame") or _is(value, "pandas", "Series"):
        array = value.astype(object).to_numpy()
    elif hasattr(value, "__array__"):
        array = np.asarray(value)
    else:
        array = np.array(value, dtype=object)

    if array.dtype.kind in "mM":
        raise TypeError(f"value must hold real numbers, got dtype {array.dtype}")
    entries = array.ravel().tolist()
    native = array.dtype.kind in "biuf" and array.dtype.itemsize <= 8
    if not (native and np.isfinite(array).all()):
        entries = list(map(_exact, entries))

    def repack(flat: np.ndarray) -> Any:
        result = flat.reshape(array.shape)
        if _is(value, "pandas", "DataFrame"):
            return sys.modules["pandas"].DataFrame(result, value.index, value.columns)
        if _is(value, "pandas", "Series"):
            return sys.modules["pandas"].Series(result, value.index, name=value.name)
        if _is(value, "xarray", "DataArray"):
            return sys.modules["xarray"].DataArray(result, value.coords, value.dims, value.name)
        return result[()]

    return Unpacked(entries, array.shape, repack)


def _is(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _exact(entry: Any) -> Exact:
    """Convert one entry. The errors do not show it, because it is private."""
    if getattr(entry, "shape", None) == () and not isinstance(
        entry, np.timedelta64 | np.datetime64
    ):
        entry = entry.item()
    if isinstance(entry, int):
        return int(entry)
    if not isinstance(entry, float | Fraction | Decimal | np.floating):
        raise TypeError(
            "value must be a real number or a rectangular array of them, got an entry of type "
            f"{type(entry).__name__}"
        )
    try:
        return Fraction(*entry.as_integer_ratio())
    except (ValueError, OverflowError):
        raise ValueError(
            "value must be finite, since no sensitivity bounds a change to NaN or inf. Clip each "
            "record to public bounds first, as r2dpjax.apps does: this error itself is not private."
        ) from None
