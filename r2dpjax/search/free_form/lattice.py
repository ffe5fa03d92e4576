"""Symmetric noise on equal cells, and the pairs of cells that a shift sets side by side."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array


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
    def copies(self) -> Array:
        """How many cells share each mass."""
        return jnp.where(jnp.arange(self.length) < self.centred, 1.0, 2.0)

    @property
    def middles(self) -> Array:
        """The cells' distances from 0, in cells."""
        return jnp.arange(self.length) + (1 - self.centred) / 2

    @property
    def shifts(self) -> Array:
        """Which rows of an array over pairs are shifts within the sensitivity."""
        return jnp.arange(self.band) < self.cells

    @property
    def pairs(self) -> Array:
        """Which entries count: a pair and its mirror image are listed once."""
        return self.shifts[:, None] & (self._inner() < jnp.arange(self.length))

    def at_inner(self, values: Array) -> Array:
        """Spread the cells' values over the pairs in which they are the inner cell."""
        if self.band == 1:
            return jnp.concatenate([values[:1], values[:-1]])[None]
        return values.at[self._inner()].get(mode="clip")

    def to_cells(self, outer: Array, inner: Array) -> Array:
        """Add up, for each shift, what the pairs give to their outer and to their inner cell."""
        if self.band == 1:
            return outer + jnp.pad(inner[:, 1:], ((0, 0), (0, 1)))
        shift, cell = jnp.arange(1, self.band + 1)[:, None], jnp.arange(self.length)
        ahead = _take(inner, shift - 1, cell + shift)
        near = cell[: self.band]
        mirrored = near + 1 - self.centred
        across = _take(inner, shift - 1, jnp.where(mirrored > 0, shift - mirrored, -1))
        return (outer + ahead).at[:, : self.band].add(across)

    def between(self, values: Array, outer: Array, inner: Array) -> Array:
        """Add up the values of the pairs that join two cells. It is 0 unless inner < outer."""
        mirrored = inner + 1 - self.centred
        across = _take(values, jnp.where(mirrored > 0, outer + mirrored - 1, -1), outer)
        return jnp.where(inner >= 0, _take(values, outer - inner - 1, outer) + across, 0.0)

    def _inner(self) -> Array:
        signed = jnp.arange(self.length) - jnp.arange(1, self.band + 1)[:, None]
        return jnp.where(signed < 0, self.centred - 1 - signed, signed)


def _take(values: Array, row: Array, column: Array) -> Array:
    """Index a matrix, which is 0 beyond its edges."""
    rows, columns = values.shape
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    flat = jnp.where(inside, row * columns + column, 0)
    return jnp.where(inside, values.ravel().at[flat].get(mode="promise_in_bounds"), 0.0)
