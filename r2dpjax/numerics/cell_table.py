"""A symmetric distribution on cells: a table of them, and then a geometric tail."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from r2dpjax.numerics.special import expm1
from r2dpjax.runtime.arrays import (
    fori_loop,
    stop_gradient,
    xp,
)
from r2dpjax.runtime.types import Shape


class CellTable(NamedTuple):
    """Cell i >= 0 and its mirror image each have a probability proportional to e^log_weights[i].

    Past the last entry the log-weight falls by ``decay`` from cell to cell. If ``centred`` is 1,
    cell 0 is its own image. Cell numbers are floats, since a tail can outrun the integers, and
    they broadcast against the batch.
    """

    log_weights: Array  # with the cells along the last axis
    decay: Array
    centred: Array

    @property
    def length(self) -> int:
        """The number of entries."""
        return self.log_weights.shape[-1]

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of tables."""
        shapes = self.log_weights.shape[:-1], np.shape(self.decay), np.shape(self.centred)
        return np.broadcast_shapes(*shapes)

    def fall(self, cell: Array, other: Array) -> tuple[Array, Array]:
        """Return two terms, each accurate to rounding, whose sum is log P(cell)/P(other)."""
        listed = self._read(self.log_weights, cell) - self._read(self.log_weights, other)
        return listed, self.decay * (self._past_end(other) - self._past_end(cell))

    def log_probability(self, cell: Array) -> Array:
        """Return the log-probability of one cell, without its mirror image."""
        return self._read(self.listed_logs(), cell) - self.decay * self._past_end(cell)

    def listed_logs(self) -> Array:
        """Return `log_probability` of the entries, along the last axis."""
        top = stop_gradient(self.log_weights.max(-1, keepdims=True))
        logs = self._with_tail(self.log_weights - top)
        doubled = (np.arange(self.length + 1) >= self.centred[..., None]) * math.log(2)
        return self.log_weights - top - xp.logsumexp(logs + doubled, axis=-1, keepdims=True)

    def log_beyond(self, cell: Array) -> Array:
        """Return the log-probability of the cells past this one, on one side."""
        return self._read(self._listed_beyond(), cell) - self.decay * self._past_end(cell)

    def first_with(self, log_beyond: Array) -> Array:
        """Return the first cell whose `log_beyond` is at most this."""
        listed = stop_gradient(self._listed_beyond())

        def halve(step: int, cell: Array) -> Array:
            stride = 1.0 * (1 << (self.length.bit_length() - 1 - step))
            return xp.where(self._read(listed, cell + stride - 1) > log_beyond, cell + stride, cell)

        start = xp.zeros(np.broadcast_shapes(self.batch_shape, np.shape(log_beyond)))
        inside = fori_loop(0, self.length.bit_length(), halve, start)
        outside = xp.ceil((listed[..., -1] - log_beyond) / self.decay)
        return stop_gradient(xp.where(outside <= 0, inside, self.length - 1 + outside))

    def _listed_beyond(self) -> Array:
        logs = self._with_tail(self.listed_logs())[..., 1:]
        return jax.lax.cumlogsumexp(logs, axis=logs.ndim - 1, reverse=True)

    def _with_tail(self, logs: Array) -> Array:
        """Append the log of the tail's sum."""
        tail = (logs[..., -1] - self.decay - xp.log(-expm1(-self.decay)))[..., None]
        return xp.concatenate([xp.broadcast_to(logs, (*tail.shape[:-1], self.length)), tail], -1)

    def _past_end(self, cell: Array) -> Array:
        return xp.maximum(cell - (self.length - 1), 0.0)

    def _read(self, entries: Array, cell: Array) -> Array:
        """Return each table's own entry for a cell, or its last one."""
        starts = self.length * xp.arange(math.prod(entries.shape[:-1])).reshape(entries.shape[:-1])
        place = starts + xp.clip(cell, 0, self.length - 1).astype(int)
        return xp.take(xp.ravel(entries), place, mode="clip")
