"""The mean of vectors."""

from fractions import Fraction
from typing import Unpack

import numpy as np

from r2dpjax.apps.noise import Noise, Options, Release
from r2dpjax.apps.records import table
from r2dpjax.io.containers import Records
from r2dpjax.mechanisms import L2Sensitivity
from r2dpjax.mechanisms.joint.base import DIMENSION
from r2dpjax.runtime.checks import Interval, check_count
from r2dpjax.secure.budget import single

_NORM = Interval(1e-12, 1e12, "[]")

_ONE = 2**30
"""Vectors are counted in this share of the norm, so that int64 sums 2^33 of them exactly."""

_INSIDE = 1 - 1e-10  # far more than the rounding of a length in 10,000 dimensions


def vector_mean(data: Records, norm: float, dimension: int, **noise: Unpack[Options]) -> Release:
    """Average the rows, each scaled down to a Euclidean length of at most ``norm``.

    An entry that is no number counts as 0. The number of rows is public, and neighbours differ in
    one row, which moves the sum by at most 2 · ``norm``. A metric describes the error of one entry
    of that sum. The noise is joint by default, as with ``noise="joint"``.

    Args:
        data: A row for each record, as a list of rows, an array or a data frame. The rows of a
            list are cut or padded to ``dimension``.
        norm: The public limit on a row's length, in [1e-12, 1e12].
        dimension: The public number of entries in a row, from 1 to 10,000.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``key`` and ``budget``, as in
            `count`. A ``mechanism`` must take an `r2dpjax.L2Sensitivity`.

    Returns:
        A `Release` whose ``value`` is an unbiased estimate of the clipped rows' mean, or 0 with no
            rows. Its ``noisy`` holds the sum.

    Raises:
        ValueError: If a number is out of range, a table has another number of columns, or the
            keywords are refused as in `count`. So is any ``noise`` but ``"joint"``.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> print(vector_mean([[3, 4], [0, 100]], norm=5, dimension=2, epsilon=1e6).value.round(2))
        [1.5 4.5]
    """
    norm = single("norm", norm, _NORM)
    dimension = check_count("dimension", dimension, most=DIMENSION.high)
    rows = table(data, dimension, "data")
    if rows.width != dimension:
        raise ValueError(f"data has {rows.width} columns, but dimension is {dimension}")
    vectors = np.stack([rows.column(i).numbers() for i in range(dimension)], axis=1)
    total = _clipped_steps(vectors, norm).sum(0)
    source = Noise(L2Sensitivity(2 * norm), noise, answers=dimension)
    noisy = source.add(total, Fraction(norm) / _ONE)
    return source.result(noisy / rows.length if rows.length else np.zeros(dimension), noisy)


def _clipped_steps(vectors: np.ndarray, norm: float) -> np.ndarray:
    """Return integer rows of a length of at most `_ONE`. An infinite entry sets the direction."""
    vectors = np.nan_to_num(vectors)
    with np.errstate(all="ignore"):
        largest = np.abs(vectors).max(1, keepdims=True)
        directions = vectors / np.where(largest > 0, largest, 1.0)
        lengths = np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1.0)
        scale = np.minimum(largest / norm, _INSIDE / lengths)
        return np.trunc(directions * scale * _ONE).astype(np.int64)
