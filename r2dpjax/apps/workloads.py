"""The matrix mechanism: answer many counting queries through a few well-chosen ones."""

from typing import Unpack

import numpy as np
from scipy.linalg import solve_triangular

from r2dpjax.apps import records
from r2dpjax.apps.design import NoiseKeywords, design
from r2dpjax.apps.noise import Noise, Options, Release, check_keywords, entries
from r2dpjax.apps.strategies import MOST_CELLS, strategy_matrix, workload_of
from r2dpjax.io.containers import Records
from r2dpjax.mechanisms import VectorSensitivity
from r2dpjax.metrics import Lp
from r2dpjax.runtime.checks import check_count
from r2dpjax.runtime.types import ArrayLike


def matrix_mechanism(
    data: Records,
    bins: ArrayLike | None = None,
    *,
    categories: Records | None = None,
    workload: str | ArrayLike = "range",
    strategy: str | ArrayLike = "hierarchical",
    **noise: Unpack[Options],
) -> Release:
    """Answer linear queries about a `histogram` of at most 2048 cells.

    Noise is added to the answers of ``strategy``, the cells are estimated from them by least
    squares, and ``workload`` is answered from that estimate.

    Neighbours differ by adding or removing one record, which changes the strategy's answers by
    one of its columns.

    Args:
        data: One value for each record, as a list, array or Series.
        bins: Public, increasing edges of the cells.
        categories: In place of ``bins``, the cells' public labels.
        workload: A matrix with a row per query and a column per cell, or a name. ``"range"`` sums
            cells i to j inclusive, in the order of ``np.triu_indices``. With ``"predicate"``,
            for up to 24 cells, answer k sums the cells whose bits are set in k.
        strategy: ``"hierarchical"`` (a binary tree of sums), ``"haar"`` (the wavelet),
            ``"identity"``, or an integer matrix of full column rank.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Returns:
        A `Release` whose ``value`` answers the workload, and whose ``noisy`` answers the strategy.

    Raises:
        ValueError: If there are too many cells, ``workload`` or ``strategy`` is none of the above,
            or for an argument that `histogram` refuses.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> print(matrix_mechanism([0, 1, 1], categories=[0, 1], epsilon=1e6).value.round(2))
        [1. 3. 2.]
    """
    domain = records.cells(bins, categories)
    matrix = strategy_matrix(strategy, domain.size)
    queries = workload_of(workload, domain.size, answered=True)
    counts = records.tally(domain.locate(records.column(data)), domain.size)
    source = Noise(_sensitivity(matrix), noise, counts=True, answers=len(matrix))
    noisy = source.add(matrix @ counts)
    q, r = np.linalg.qr(matrix)
    return source.result(queries.answer(solve_triangular(r, q.T @ noisy)), noisy)


def total_error(
    cells: int,
    *,
    workload: str | ArrayLike = "range",
    strategy: str | ArrayLike = "hierarchical",
    **noise: Unpack[NoiseKeywords],
) -> float:
    """Return `matrix_mechanism`'s expected squared error, summed over the workload.

    For a workload W and a strategy A this is E[noise²] · trace(WᵀW (AᵀA)⁻¹), whatever the data.

    Args:
        cells: The number of cells, up to 2048, or up to 1000 for ``"predicate"``.
        workload: ``"range"``, ``"predicate"`` or a matrix, as in `matrix_mechanism`.
        strategy: ``"hierarchical"``, ``"haar"``, ``"identity"`` or an integer matrix, as there.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism`` and ``noise``, as in `count`.
            Nothing is released, so there is no ``key`` or ``budget``.

    Returns:
        The total error, which is inf for noise of infinite variance.

    Raises:
        ValueError: If ``cells`` is out of range, ``workload`` or ``strategy`` is not valid, or the
            keywords are refused as in `count`.
        TypeError: If a keyword is unknown.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> round(total_error(2, strategy="identity", epsilon=1.0), 9)
        8.0
    """
    check_keywords(noise, NoiseKeywords)
    cells = check_count("cells", cells, most=MOST_CELLS)
    matrix = strategy_matrix(strategy, cells)
    gram = workload_of(workload, cells, answered=False).gram()
    mechanism, _ = design(_sensitivity(matrix), noise, counts=True, answers=len(matrix))
    inverse = solve_triangular(np.linalg.qr(matrix, mode="r"), np.eye(cells))
    with np.errstate(over="ignore"):
        return float(Lp(2.0)(mechanism) ** 2 * np.sum(gram * (inverse @ inverse.T)))


def _sensitivity(matrix: np.ndarray) -> VectorSensitivity:
    sizes = np.abs(matrix)
    return entries(int((sizes > 0).sum(0).max()), int(sizes.max()), int(sizes.sum(0).max()))
