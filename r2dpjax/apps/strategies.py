"""The matrices of the matrix mechanism: strategies that get noise, and workloads to answer."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from r2dpjax.runtime.checks import FINITE, Interval, Rule, check, check_count
from r2dpjax.runtime.types import ArrayLike

MOST_CELLS = 2048
MOST_PREDICATE_ANSWERS = 24
"""There are 2^cells predicates, so they are answered for at most this many cells."""
_MOST_PREDICATE_CELLS = 1000
_ENTRY = Interval(-(2**20), 2**20, "[]")
"""With entries this small, a strategy's answers stay exact in int64 for 2^43 records."""


def _halves(start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Yield the start, middle and stop of each range that is split on the way down to cells."""
    if stop - start > 1:
        middle = (start + stop + 1) // 2
        yield start, middle, stop
        yield from _halves(start, middle)
        yield from _halves(middle, stop)


def strategy_matrix(strategy: str | ArrayLike, cells: int) -> np.ndarray:
    """Return an integer matrix of full column rank. ``cells`` need not be a power of two."""
    index = np.arange(check_count("the number of cells", cells, most=MOST_CELLS))
    if not isinstance(strategy, str):
        matrix = _matrix("strategy", strategy, cells, _ENTRY)
        whole = "whole numbers, so that its answers are exact: scale it up and round"
        Rule("strategy", matrix, matrix == matrix.round(), whole).enforce()
        if np.linalg.matrix_rank(matrix) < cells:
            raise ValueError("strategy must determine every cell: add rows of the identity")
        return matrix.astype(np.int64)

    def span(start: int, stop: int) -> np.ndarray:
        return ((start <= index) & (index < stop)).astype(np.int64)

    identity, splits = np.eye(cells, dtype=np.int64), _halves(0, cells)
    if strategy == "identity":
        return identity
    if strategy == "hierarchical":
        return np.vstack([*(span(a, b) for a, _, b in splits), identity])
    if strategy == "haar":
        return np.vstack([span(0, cells), *(span(a, m) - span(m, b) for a, m, b in splits)])
    raise ValueError(
        f'strategy must be "hierarchical", "haar", "identity" or a matrix, got {strategy!r}'
    )


class Workload(NamedTuple):
    """A matrix W that may be too large to write down."""

    gram: Callable[[], np.ndarray]  # WᵀW
    answer: Callable[[np.ndarray], np.ndarray]  # x ↦ Wx


def workload_of(workload: str | ArrayLike, cells: int, answered: bool) -> Workload:
    """Read a workload, whose answers are wanted or else only its total error."""
    if not isinstance(workload, str):
        matrix = _matrix("workload", workload, cells, FINITE)
        return Workload(lambda: matrix.T @ matrix, lambda x: matrix @ x)
    if workload == "range":
        i = np.arange(cells, dtype=float)
        return Workload(
            lambda: (np.minimum.outer(i, i) + 1) * (cells - np.maximum.outer(i, i)), _ranges
        )
    if workload == "predicate":
        most = MOST_PREDICATE_ANSWERS if answered else _MOST_PREDICATE_CELLS
        check_count("the number of cells under all 2^cells predicates", cells, most=most)
        return Workload(lambda: 2.0 ** (cells - 2) * (1 + np.eye(cells)), _subsets)
    raise ValueError(f'workload must be "range", "predicate" or a matrix, got {workload!r}')


def _ranges(x: np.ndarray) -> np.ndarray:
    return np.concatenate([np.cumsum(x[first:]) for first in range(len(x))])


def _subsets(x: np.ndarray) -> np.ndarray:
    sums = np.zeros(1)
    for cell in x:
        sums = np.concatenate([sums, sums + cell])
    return sums


def _matrix(name: str, value: ArrayLike, cells: int, allowed: Interval) -> np.ndarray:
    array = np.asarray(value)
    matrix = check(name, array.astype(int) if array.dtype == bool else array, allowed)
    if matrix.ndim != 2 or matrix.shape[1] != cells or not len(matrix):
        raise ValueError(
            f"{name} must have a row per query and {cells} columns, got shape {matrix.shape}"
        )
    return np.asarray(matrix)
