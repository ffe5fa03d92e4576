"""The pair of several independent steps, which are listed or are the members of a batch."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeVar

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.pairs.base import Pair
from r2dpjax.pairs.batches.products import product_of
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.pieces import Detail, Pieces, times
from r2dpjax.pairs.rounding import FEW_ULPS, SMALLEST
from r2dpjax.pairs.spread import any_infinite
from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.batches import map_blocks
from r2dpjax.runtime.types import Numeric, Shape

T = TypeVar("T")

_LONG = 64
"""A schedule of more steps than this has coarser tables, which are made this many at a time."""

_COARSE = 1 / 4


class Steps(Protocol):
    """What a schedule's pair needs of its batch of mechanisms, which is a pytree."""

    def pair(self) -> Pair: ...


class ComposedPair(Pair):
    """Independent steps that all see the same two inputs, or if ``adding`` the two exchanged."""

    adding: bool = eqx.field(static=True, default=False, kw_only=True)

    has_tight_delta: ClassVar[bool] = False
    has_wide_renyi: ClassVar[bool] = True

    @abc.abstractmethod
    def forms(self) -> tuple[Pair, ...]:
        """Return pairs of all the kinds that the steps have."""

    @abc.abstractmethod
    def add_up(self, cost: Callable[[Pair], Numeric]) -> Array:
        """Sum a cost over the steps."""

    @property
    def has_tight_table(self) -> bool:  # type: ignore[override]
        return all(pair.has_tight_table for pair in self.forms())

    @property
    def has_costly_renyi(self) -> bool:  # type: ignore[override]
        return self.is_long or any(pair.has_costly_renyi for pair in self.forms())

    @property
    def is_long(self) -> bool:  # type: ignore[override]
        return any(pair.is_long for pair in self.forms())

    def swapped(self) -> Pair:
        if all(pair.swapped() is pair for pair in self.forms()):
            return self
        return dataclasses.replace(self, adding=not self.adding)

    def largest_loss(self) -> Array:
        return self.add_up(lambda pair: pair.largest_loss())

    def infinite_mass(self) -> Numeric:
        total = self.add_up(lambda pair: pair.infinite_mass())
        return any_infinite(total, -self.add_up(lambda pair: -xp.log1p(-pair.infinite_mass())))

    def renyi(self, t: Array) -> Array:
        return self.add_up(lambda pair: xp.maximum(pair.renyi(t), SMALLEST))

    def zcdp_bound(self) -> Array:
        return self.add_up(lambda pair: pair.zcdp_bound())

    def delta(self, epsilon: Array) -> Array:
        if self.batch_shape:  # the accountant asks for one member at a time
            return xp.ones(np.broadcast_shapes(self.batch_shape, np.shape(epsilon)))
        return self.loss_table().delta(epsilon)

    def loss_table(self, log_negligible: Numeric = LOG_NEGLIGIBLE, fineness: int = 1) -> LossTable:
        if self.batch_shape:
            return LossTable.of(xp.zeros((1, *self.batch_shape)), -xp.inf, (1.0, 1.0))
        detail = Detail(log_negligible, fineness)
        return product_of(self.loss_pieces(1.0, detail), detail)

    def lower_table(self, detail: Detail) -> LossTable:
        return product_of(self.loss_pieces(1.0, detail), detail)

    def _directed(self, pair: Pair) -> Pair:
        return pair.swapped() if self.adding else pair


class ListPair(ComposedPair):
    """Each of the ``parts`` is used as often as ``counts`` says along its last axis."""

    parts: tuple[Pair, ...]
    counts: Float[Array, "... parts"]

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.counts.shape[:-1], *(x.batch_shape for x in self.parts))

    def forms(self) -> tuple[Pair, ...]:
        return self.parts

    def add_up(self, cost: Callable[[Pair], Numeric]) -> Array:
        costs = (times(count, cost(pair)) for pair, count in self._uses())
        return sum(costs, xp.zeros(self.batch_shape))

    def loss_pieces(self, count: Numeric, detail: Detail) -> Pieces:
        each = (pair.loss_pieces(times(count, own), detail) for pair, own in self._uses())
        return functools.reduce(Pieces.joined, each)

    def can_spread(self) -> bool:
        return any(pair.can_spread() for pair in self.parts)

    def for_many_orders(self) -> Pair:
        return dataclasses.replace(self, parts=tuple(x.for_many_orders() for x in self.parts))

    def _uses(self) -> list[tuple[Pair, Array]]:
        return [(self._directed(x), self.counts[..., i]) for i, x in enumerate(self.parts)]


class SchedulePair(ComposedPair):
    """The last axis of the batch ``steps``, whose pair is ``together``, runs in sequence."""

    steps: Steps
    together: Pair
    counts: Float[Array, "... steps"]

    @property
    def batch_shape(self) -> Shape:
        return self.counts.shape[:-1]

    @property
    def is_long(self) -> bool:  # type: ignore[override]
        return self.together.has_coarse_table and self.counts.shape[-1] > _LONG

    def forms(self) -> tuple[Pair, ...]:
        return (self.together,)

    def add_up(self, cost: Callable[[Pair], Numeric]) -> Array:
        return times(self.counts, cost(self._directed(self.together))).sum(-1)

    def renyi(self, t: Array) -> Array:
        t = xp.asarray(t)
        if self.batch_shape:
            return super().renyi(t[..., None])

        def of_block(pair: Pair, counts: Array) -> Array:
            each = xp.maximum(pair.renyi(t.reshape(t.shape + (1,) * np.ndim(counts))), SMALLEST)
            return times(counts, each).reshape(*t.shape, -1).sum(-1)

        return xp.concatenate(self._in_blocks(of_block)).sum(0)

    def loss_pieces(self, count: Numeric, detail: Detail) -> Pieces:
        if self.is_long:
            detail = detail._replace(fineness=detail.fineness * _COARSE)
        blocks = self._in_blocks(
            lambda pair, counts: pair.loss_pieces(times(count, counts), detail)
        )
        pieces = functools.reduce(Pieces.joined, (block.flattened() for block in blocks))
        if not self.is_long:
            return pieces
        # The steps smooth each other's corners. Smoothing for the coarsest of them would cost more
        # than the corners do, and that one step's derivative would be charged with all of it.
        stacks = (stack._replace(spacing=0 * stack.spacing) for stack in pieces.stacks)
        return pieces._replace(stacks=tuple(stacks))

    def _in_blocks(self, function: Callable[[Pair, Array], T]) -> list[T]:
        def of_block(block: tuple[Any, Array]) -> T:
            return function(self._directed(block[0].pair()), block[1])

        size = _LONG if self.together.has_coarse_table else 1
        return map_blocks(of_block, (self.steps, self.counts), len(self.counts), size)


def gaussian_if_all_are(pair: ComposedPair) -> Pair:
    """Return the one Gaussian pair that Gaussian steps compose to, or else the pair as it is."""
    if not all(form.is_gaussian for form in pair.forms()):
        return pair
    steps = pair.counts.shape[-1]  # type: ignore[attr-defined]
    rho = xp.maximum(pair.zcdp_bound(), SMALLEST) * (1 + steps * FEW_ULPS)
    return GaussianPair(xp.sqrt(2 * rho))
