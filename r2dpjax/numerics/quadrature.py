"""Fixed quadrature rules. Nodes run along a new first axis, so that batches broadcast."""

import functools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

A = TypeVar("A", np.ndarray, Array)


def leading(values: A, ndim: int) -> A:
    """Pad an array of nodes so that its first axis stands before ``ndim`` batch axes."""
    return values.reshape(values.shape[:1] + (1,) * (ndim + 1 - values.ndim) + values.shape[1:])


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def panels(edges: Array, count: int) -> tuple[Array, Array]:
    """Return nodes and weights for ``count`` Gauss points between each two sorted edges."""
    nodes, weights = (leading(x, edges.ndim - 1) for x in gauss_legendre(count))
    start, width = edges[:-1, None], jnp.diff(edges, axis=0)[:, None]
    shape = (-1, *edges.shape[1:])
    return (start + width * nodes).reshape(shape), (width * weights).reshape(shape)
