"""Statistics of a graph under edge privacy."""

from collections.abc import Iterable
from typing import Unpack

import numpy as np
from scipy.optimize import isotonic_regression

from r2dpjax.apps.noise import Noise, Options, Release, entries
from r2dpjax.apps.records import Categories, table
from r2dpjax.io.containers import Records, read_adjacency
from r2dpjax.runtime.checks import check_count

MOST_NODES = 10**7


def degree_sequence(edges: Records, nodes: int | Records, **noise: Unpack[Options]) -> Release:
    """Estimate the degrees of an undirected graph, in increasing order.

    Directions and weights are ignored, and loops, repeats and edges with an unknown end are left
    out. Neighbours differ in one edge. That raises two degrees by 1, and so two entries of the
    sorted sequence: the last of each run of equal degrees.

    Args:
        edges: A pair of nodes per row, a networkx graph, or a SciPy sparse adjacency matrix of
            three or more nodes.
        nodes: The public labels of the nodes, or their number, up to 1e7, if they are labelled
            from 0.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Returns:
        A `Release` whose ``noisy`` is the sorted sequence with noise. Its ``value`` is the
            isotonic regression of that, clipped to the possible degrees.

    Raises:
        ValueError: If ``edges`` does not have two columns, ``nodes`` is empty or repeats a label,
            or the keywords are refused as in `count`.
        TypeError: If a keyword is unknown, or the records are not in a container that can be read.
        BudgetExceeded: If the release does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap.

    Examples:
        >>> print(degree_sequence([(0, 1), (1, 2), (2, 1)], 3, epsilon=1e6).value.round(2))
        [1. 1. 2.]
    """
    if getattr(nodes, "ndim", None) == 0 or not isinstance(nodes, Iterable):
        nodes = np.arange(check_count("nodes", nodes, most=MOST_NODES))
    labels = Categories(nodes, "nodes")
    size, (low, high) = labels.size, np.sort(_ends(edges, labels), axis=0)
    source = Noise(entries(2, 1), noise, counts=True)

    distinct = np.unique((low * size + high)[(low >= 0) & (low < high)])
    degrees = np.bincount(np.concatenate(np.divmod(distinct, size)), minlength=size)
    noisy = source.add(np.sort(degrees))
    return source.result(np.clip(isotonic_regression(noisy).x, 0, size - 1), noisy)


def _ends(edges: Records, nodes: Categories) -> np.ndarray:
    """Return two rows, with the position of each edge's ends among the nodes, or -1."""
    if (positions := read_adjacency(edges, nodes.size)) is not None:
        return positions
    ends = table(edges, 2, "edges")
    if ends.width != 2:
        raise ValueError(
            f"edges must have 2 columns, one for each end, got {ends.width}. An adjacency matrix "
            f"must be SciPy sparse, with a row and a column for each of the {nodes.size} nodes."
        )
    return np.array([nodes.locate(ends.column(i)) for i in range(2)])
