"""The linear system of a Newton step: a banded matrix with a dense border."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from r2dpjax.search.free_form.lattice import Lattice

_LEAST_BLOCK = 16
"""Smaller blocks would spend their time in calls, and not in arithmetic."""

_MOST_FOR_LAPACK = 24
"""OpenBLAS gives a larger matrix to threads that wait by spinning. Beside other work on the same
cores, that was seen to be 100 times as slow."""

_JITTER = 4e-15
"""Added to each diagonal, relatively, so that rounding cannot make a matrix indefinite."""


class System(NamedTuple):
    """A · y + borderᵀ · w = right, and border · y - corner · w = border_right."""

    diagonal: Array  # of A, which is positive definite
    off_diagonal: Array  # over the lattice's pairs
    right: Array
    border: Array
    corner: Array  # a diagonal, of 0 or more
    border_right: Array


def solve(lattice: Lattice, system: System) -> tuple[Array, Array]:
    """Return y and w, by the Schur complement of A."""
    diagonal = system.diagonal * (1 + _JITTER)
    columns = jnp.concatenate([system.border, system.right[None]]).T

    def multipliers(products: Array) -> Array:
        schur = products[:, :-1] + jnp.diag(system.corner)
        schur += jnp.diag(_JITTER * jnp.diag(schur))
        inverse = _inverse_factor(schur)
        return (inverse @ (products[:, -1] - system.border_right)) @ inverse

    if lattice.band == 1:
        below = system.off_diagonal[0]
        solved = jax.lax.linalg.tridiagonal_solve(below, diagonal, jnp.roll(below, -1), columns)
        w = multipliers(system.border @ solved)
        return solved[:, -1] - sum(solved[:, i] * w[i] for i in range(len(w))), w
    inverses, couplings, halfway = _eliminate(lattice, diagonal, system.off_diagonal, columns)
    flat = halfway.reshape(columns.shape)
    w = multipliers(flat[:, :-1].T @ flat)

    def substitute(owed: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, coupling, right = block
        y = (right - owed) @ inverse
        return coupling @ y, y

    rights = halfway[..., -1] - halfway[..., :-1] @ w
    blocks = inverses, couplings, rights
    return jax.lax.scan(substitute, jnp.zeros_like(rights[0]), blocks, reverse=True)[1].ravel(), w


def _inverse_factor(matrix: Array) -> Array:
    """Return L⁻¹, where L · Lᵀ has the lower triangle of this matrix."""
    size, half = len(matrix), len(matrix) // 2
    if size <= _MOST_FOR_LAPACK:
        factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(factor, jnp.eye(size), lower=True)
    first = _inverse_factor(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    second = _inverse_factor(matrix[half:, half:] - below @ below.T)
    return jnp.block([[first, jnp.zeros(below.T.shape)], [-second @ (below @ first), second]])


def _eliminate(
    lattice: Lattice, diagonal: Array, off_diagonal: Array, columns: Array
) -> tuple[Array, Array, Array]:
    """Factor A = L · Lᵀ as a block tridiagonal matrix.

    Returns the inverses of L's diagonal blocks, the transposes of those below, and L⁻¹ · columns.
    A product with an inverse is several times as fast as a small triangular solve.
    """
    size = max(lattice.band, _LEAST_BLOCK)
    cells = jnp.arange(lattice.length).reshape(-1, size)
    rows, beside = cells[:, :, None], cells[:, None, :]
    own = lattice.between(off_diagonal, rows, beside) + diagonal[rows] * jnp.eye(size)
    # Only the lower triangle of each diagonal block is filled in, and only that is read.
    before = lattice.between(off_diagonal, beside, rows - size)

    def advance(
        last: tuple[Array, Array], block: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        own, before, right = block
        coupling = last[0] @ before
        inverse = _inverse_factor(own - coupling.T @ coupling)
        halfway = inverse @ (right - coupling.T @ last[1])
        return (inverse, halfway), (inverse, coupling, halfway)

    rights = columns.reshape(len(cells), size, -1)
    first = jnp.eye(size), jnp.zeros_like(rights[0])
    return jax.lax.scan(advance, first, (own, before, rights))[1]
