"""The linear system of a Newton step: a banded matrix with a dense border.

    ┌ A    Bᵀ ┐ ┌ y ┐   ┌ r ┐
    └ B   -C  ┘ └ w ┘ = └ s ┘

A joins only cells that are at most one sensitivity apart, so it has ``band`` diagonals a side.
B has about ``band`` rows, and C is diagonal. With A = L · Lᵀ, block elimination gives

    (C + B · A⁻¹ · Bᵀ) · w = B · A⁻¹ · r - s,        y = A⁻¹ · (r - Bᵀ · w)

in about length · band² operations. See Boyd and Vandenberghe, "Convex Optimization", appendix C.4.
JAX has no banded Cholesky factorization, so A is factored as a block tridiagonal matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from r2dpjax.search.free_form.lattice import Lattice

_LEAST_BLOCK = 16
"""Smaller blocks would spend their time in calls, and not in arithmetic."""

_MOST_FOR_LAPACK = 24
"""OpenBLAS gives a larger matrix to threads that wait by spinning. On cores that are
busy with other work, that can be 100 times as slow."""

_JITTER = 4e-15
"""Added to each diagonal, relatively, so that rounding cannot make a matrix indefinite."""


class NewtonSystem(NamedTuple):
    """The blocks of the system above."""

    diagonal: Float[Array, "length"]  # of A, which is positive definite
    off_diagonal: Float[Array, "band length"]  # of A, over the lattice's pairs
    right: Float[Array, "length"]  # r
    border: Float[Array, "rows length"]  # B
    corner: Float[Array, "rows"]  # the diagonal of C, which is 0 or more
    border_right: Float[Array, "rows"]  # s


class _Elimination(NamedTuple):
    """The factor L of A, and the forward substitution, one block of cells after another."""

    inverse: Float[Array, "*blocks size size"]  # of L's diagonal block
    coupling: Float[Array, "*blocks size size"]  # the transpose of the block to the left of that
    halfway: Float[Array, "*blocks size columns"]  # L⁻¹ · [Bᵀ r]


def solve(
    lattice: Lattice, system: NewtonSystem
) -> tuple[Float[Array, "length"], Float[Array, "rows"]]:
    """Return y and w, by the Schur complement of A."""
    diagonal = system.diagonal * (1 + _JITTER)
    columns = jnp.concatenate([system.border, system.right[None]]).T

    def multipliers(products: Float[Array, "rows columns"]) -> Float[Array, "rows"]:
        """Return w, given B · A⁻¹ · [Bᵀ r]."""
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
        """Solve one block of Lᵀ · y = L⁻¹ · (r - Bᵀ · w), given the next block's term in it."""
        inverse, coupling, right = block
        y = (right - owed) @ inverse
        return coupling @ y, y

    rights = halfway[..., -1] - halfway[..., :-1] @ w
    blocks = inverses, couplings, rights
    _, y = jax.lax.scan(substitute, jnp.zeros_like(rights[0]), blocks, reverse=True)
    return y.ravel(), w


def _inverse_factor(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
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
    lattice: Lattice,
    diagonal: Float[Array, "length"],
    off_diagonal: Float[Array, "band length"],
    columns: Float[Array, "length columns"],
) -> _Elimination:
    """Factor A, whose diagonal blocks are D_k and whose blocks above those are U_k:

        E_k = L_(k-1)⁻¹ · U_k,        L_k · L_kᵀ = D_k - E_kᵀ · E_k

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
    ) -> tuple[tuple[Array, Array], _Elimination]:
        (last_inverse, last_halfway), (own, before, right) = last, block
        coupling = last_inverse @ before
        inverse = _inverse_factor(own - coupling.T @ coupling)
        halfway = inverse @ (right - coupling.T @ last_halfway)
        return (inverse, halfway), _Elimination(inverse, coupling, halfway)

    rights = columns.reshape(len(cells), size, -1)
    first = jnp.eye(size), jnp.zeros_like(rights[0])
    _, blocks = jax.lax.scan(advance, first, (own, before, rights))
    return blocks
