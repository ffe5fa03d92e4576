"""The linear system of a Newton step: a banded matrix with a dense border."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular

from r2dpjax.search.free_form.lattice import Lattice

_LEAST_BLOCK = 32
"""Smaller blocks would spend their time in calls, and not in arithmetic."""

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
        return cho_solve(cho_factor(schur, lower=True), products[:, -1] - system.border_right)

    if lattice.band == 1:
        below = system.off_diagonal[0]
        solved = jax.lax.linalg.tridiagonal_solve(below, diagonal, jnp.roll(below, -1), columns)
        w = multipliers((system.border[:, :, None] * solved).sum(1))
        return solved[:, -1] - (solved[:, :-1] * w).sum(1), w
    factors, couplings, halfway = _eliminate(lattice, diagonal, system.off_diagonal, columns)
    flat = halfway.reshape(columns.shape)
    w = multipliers(flat[:, :-1].T @ flat)

    def substitute(owed: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        factor, coupling, right = block
        y = solve_triangular(factor, right - owed, lower=True, trans=1)
        return coupling @ y, y

    rights = halfway[..., -1] - halfway[..., :-1] @ w
    blocks = factors, couplings, rights
    return jax.lax.scan(substitute, jnp.zeros_like(rights[0]), blocks, reverse=True)[1].ravel(), w


def _eliminate(
    lattice: Lattice, diagonal: Array, off_diagonal: Array, columns: Array
) -> tuple[Array, Array, Array]:
    """Factor A = L · Lᵀ as a block tridiagonal matrix. Return L's blocks, and L⁻¹ · columns."""
    size = max(lattice.band, _LEAST_BLOCK)
    cells = jnp.arange(lattice.length).reshape(-1, size)
    rows, beside = cells[:, :, None], cells[:, None, :]
    own = lattice.between(off_diagonal, rows, beside) + diagonal[rows] * jnp.eye(size) / 2
    before = lattice.between(off_diagonal, beside, rows - size)

    def advance(
        last: tuple[Array, Array], block: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        own, before, right = block
        coupling = solve_triangular(last[0], before, lower=True)
        factor = jnp.linalg.cholesky(own + own.T - coupling.T @ coupling)
        halfway = solve_triangular(factor, right - coupling.T @ last[1], lower=True)
        return (factor, halfway), (factor, coupling, halfway)

    rights = columns.reshape(len(cells), size, -1)
    first = jnp.eye(size), jnp.zeros_like(rights[0])
    return jax.lax.scan(advance, first, (own, before, rights))[1]
