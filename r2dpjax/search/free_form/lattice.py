"""Symmetric noise on equal cells, and the pairs of cells that a shift sets side by side."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

PerCell: TypeAlias = Float[Array, "length"]
PerPair: TypeAlias = Float[Array, "band length"]


class TableSize(NamedTuple):
    """The shape of a compiled program: the most cells to a sensitivity, and the cells in all."""

    band: int
    length: int


class CellGrid(NamedTuple):
    """The fields of a `Lattice` that may be traced."""

    cells: Array
    centred: Array

    @classmethod
    def with_edge(cls, cells: Array, halves: Array) -> "CellGrid":
        """Return the grid that has an edge so many half cells from 0."""
        return cls(cells.astype(int), halves.astype(int) % 2)


class Lattice(eqx.Module):
    """A window of ``length`` cells on each side of 0, with ``cells`` of them to a sensitivity.

    A cell and its mirror image are one unknown, whose *mass* is that of both. If ``centred`` is 1,
    cell 0 lies across 0 and is its own image. If it is 0, cell 0 starts at 0.

    An array over pairs has the shape (``band``, ``length``). At [t - 1, j] it describes cell j,
    the *outer* one, and the *inner* cell that lies t before it, perhaps across 0.
    """

    band: int = eqx.field(static=True)  # the most cells to a sensitivity
    length: int = eqx.field(static=True)
    cells: Array
    centred: Array

    @property
    def copies(self) -> PerCell:
        """How many cells share each mass."""
        return jnp.where(jnp.arange(self.length) < self.centred, 1.0, 2.0)

    @property
    def middles(self) -> PerCell:
        """The cells' distances from 0, in cells."""
        return jnp.arange(self.length) + (1 - self.centred) / 2

    @property
    def shifts(self) -> Bool[Array, "band"]:
        """Which rows of an array over pairs are shifts within the sensitivity."""
        return jnp.arange(self.band) < self.cells

    @property
    def pairs(self) -> Bool[Array, "band length"]:
        """Which entries count: a pair and its mirror image are listed once."""
        return self.shifts[:, None] & (self._inner() < jnp.arange(self.length))

    def at_inner(self, values: PerCell) -> PerPair:
        """Spread the cells' values over the pairs in which they are the inner cell."""
        if self.band == 1:
            return jnp.concatenate([values[:1], values[:-1]])[None]
        return values.at[self._inner()].get(mode="clip")

    def to_cells(self, outer: PerPair, inner: PerPair) -> Float[Array, "band length"]:
        """Add up, for each shift, what the pairs give to their outer and to their inner cell."""
        if self.band == 1:
            return outer + jnp.pad(inner[:, 1:], ((0, 0), (0, 1)))
        shift, cell = jnp.arange(1, self.band + 1)[:, None], jnp.arange(self.length)
        # A cell is the inner one of the pair that ends one shift further out. Near 0, its mirror
        # image is also the inner cell of a pair that lies across 0.
        ahead = _take(inner, shift - 1, cell + shift)
        near = cell[: self.band]
        mirrored = near + 1 - self.centred
        across = _take(inner, shift - 1, jnp.where(mirrored > 0, shift - mirrored, -1))
        return (outer + ahead).at[:, : self.band].add(across)

    def between(self, values: PerPair, outer: Array, inner: Array) -> Array:
        """Add up the values of the pairs that join two cells. It is 0 unless inner < outer."""
        mirrored = inner + 1 - self.centred
        across = _take(values, jnp.where(mirrored > 0, outer + mirrored - 1, -1), outer)
        return jnp.where(inner >= 0, _take(values, outer - inner - 1, outer) + across, 0.0)

    def _inner(self) -> Array:
        """Return each pair's inner cell, or its mirror image if it lies across 0."""
        signed = jnp.arange(self.length) - jnp.arange(1, self.band + 1)[:, None]
        return jnp.where(signed < 0, self.centred - 1 - signed, signed)


def _take(values: Array, row: Array, column: Array) -> Array:
    """Index a matrix, which is 0 beyond its edges."""
    rows, columns = values.shape
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    flat = jnp.where(inside, row * columns + column, 0)
    return jnp.where(inside, values.ravel().at[flat].get(mode="promise_in_bounds"), 0.0)
