"""A pair taken apart for composition: tables with their counts, and what has a closed form."""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from r2dpjax.pairs.table import LOG_NEGLIGIBLE, LossTable
from r2dpjax.runtime.arrays import stop_gradient, xp
from r2dpjax.runtime.types import Numeric


def times(count: Numeric, cost: Numeric) -> Array:
    """Return count · cost, which is 0 if either is, even if the other is inf."""
    infinite = xp.isinf(cost) | xp.isinf(count)  # kept out of the product and its gradient
    product = xp.where(infinite, 0.0, count) * xp.where(infinite, 0.0, cost)
    return xp.where(infinite & (count != 0) & (cost != 0), stop_gradient(count * cost), product)


class Detail(NamedTuple):
    """How tables are made. The first two fields are the arguments of `Pair.loss_table`."""

    log_negligible: Numeric = LOG_NEGLIGIBLE
    fineness: float = 1
    from_below: bool = False
    """Whether the tables reveal at most as much as the pair, and not at least as much."""


class Stack(NamedTuple):
    """The fields of several `LossTable` of one length, and how often each is used."""

    loss: Float[Array, "stack outputs"]
    log_weight: Float[Array, "stack outputs"]
    infinite: Float[Array, " stack"]
    infinite_swapped: Float[Array, " stack"]
    spacing: Float[Array, "stack outputs"]
    count: Float[Array, " stack"]  # type: ignore[assignment]

    @classmethod
    def of(cls, table: LossTable, count: Numeric) -> "Stack":
        """Stack the members of a table's batch."""
        table = table.broadcast(xp.shape(count))
        loss, log_weight, spacing = (
            x.reshape(len(x), -1).T for x in (table.loss, table.log_weight, table.spacing)
        )
        count = xp.broadcast_to(count, table.infinite.shape).ravel()
        infinite = table.infinite.ravel(), table.infinite_swapped.ravel()
        return cls(loss, log_weight, *infinite, spacing, count)

    def table(self) -> LossTable:
        """Return the tables as one batch, or the single table of one row of a stack."""
        infinite = self.infinite, self.infinite_swapped
        return LossTable(self.loss.T, self.log_weight.T, *infinite, self.spacing.T, True)

    def swapped(self) -> "Stack":
        """Exchange the two inputs."""
        return Stack.of(self.table().swapped(), self.count)


class Pieces(NamedTuple):
    """Independent losses. Gaussian losses add up exactly, and so do steps known by their zCDP."""

    stacks: tuple[Stack, ...] = ()
    variance: Numeric = 0.0  # of the Gaussian losses together
    concentrated: Float[Array, "2"] | None = None  # ρ and ξ of the other steps together

    def joined(self, other: "Pieces") -> "Pieces":
        """Return the losses of both."""
        given = [x.concentrated for x in (self, other) if x.concentrated is not None]
        concentrated = xp.stack(given).sum(0) if given else None
        return Pieces(self.stacks + other.stacks, self.variance + other.variance, concentrated)

    def swapped(self) -> "Pieces":
        """Exchange the two inputs, which only tables can tell apart."""
        return self._replace(stacks=tuple(stack.swapped() for stack in self.stacks))

    def flattened(self) -> "Pieces":
        """Join pieces that were made side by side, so that every array has a further first axis."""
        stacks = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self.stacks)
        concentrated = None if self.concentrated is None else self.concentrated.sum(0)
        return Pieces(stacks, xp.sum(self.variance), concentrated)
