"""A pair on a fixed number of outputs, which is what the accountant composes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from r2dpjax.numerics.quadrature import leading
from r2dpjax.runtime.arrays import (
    on_numpy,
    xp,
)
from r2dpjax.runtime.types import Numeric, Shape

LOG_NEGLIGIBLE = -92.0
"""A table follows an unbounded loss to this log-probability, 1e-40, unless it is told otherwise."""

_SUM_ROUNDING = 1e-12
"""Bounds the relative error of a sum over a table's thousands of outputs."""


class LossTable(NamedTuple):
    """Outputs along a first axis, which reveal at least as much as the pair that they stand for.

    An output's weight is the larger of its probabilities under P and Q. The other follows from
    the loss, and may underflow. The probabilities may add up to a little more than 1.
    """

    loss: Float[Array, "outputs ..."]
    log_weight: Float[Array, "outputs ..."]
    infinite: Float[Array, "..."]  # the probability under P of an infinite loss
    infinite_swapped: Float[Array, "..."]  # and under Q, of an output that P cannot give
    spacing: Float[Array, "outputs ..."]
    """The distance to the next loss where the table samples a steep density, and 0 elsewhere."""

    cuts_tails: bool
    """Whether the infinite masses may include the far tails of a finite loss."""

    @classmethod
    def of(
        cls,
        loss: Array,
        log_weight: Array,
        infinite: tuple[Numeric, Numeric] = (0.0, 0.0),
        *,
        cuts_tails: bool = False,
    ) -> "LossTable":
        """Broadcast the parts of a table together."""
        loss, log_weight = xp.broadcast_arrays(loss, log_weight)
        forward, backward = (xp.broadcast_to(x, loss.shape[1:]) for x in infinite)
        return cls(loss, log_weight, forward, backward, xp.zeros(loss.shape), cuts_tails)

    @classmethod
    def mirrored(
        cls, loss: Array, log_mass: Array, infinite: Numeric = 0.0, *, cuts_tails: bool = False
    ) -> "LossTable":
        """Complete a symmetric pair from its losses of 0 or more. A loss of 0 then counts twice."""
        loss, log_mass = xp.broadcast_arrays(loss, log_mass)
        both = xp.concatenate([loss, -loss]), xp.concatenate([log_mass, log_mass])
        return cls.of(*both, (infinite, infinite), cuts_tails=cuts_tails)

    @property
    def log_mass(self) -> Array:
        """Each output's log-probability under P."""
        return self.log_weight + xp.where(self.loss < 0, self.loss, 0.0)

    def delta(self, epsilon: Array) -> Array:
        """Return δ at each ε, rounded up. Memory grows with the outputs times the ε."""
        ndim = max(np.ndim(epsilon), self.loss.ndim - 1)
        loss, log_mass = leading(self.loss, ndim), leading(self.log_mass, ndim)
        gain = xp.exp(log_mass) * -xp.expm1(xp.minimum(epsilon - loss, 0.0))
        return (1 + _SUM_ROUNDING) * (gain.sum(0) + self.infinite)

    def swapped(self) -> "LossTable":
        """Return the table of the pair (Q, P)."""
        return self._replace(
            loss=-self.loss, infinite=self.infinite_swapped, infinite_swapped=self.infinite
        )

    def broadcast(self, batch: Shape) -> "LossTable":
        """Return the same table, with a batch shape that takes in ``batch``."""
        batch = np.broadcast_shapes(batch, self.loss.shape[1:])
        loss, log_weight, spacing = (
            xp.broadcast_to(leading(x, len(batch)), (len(x), *batch))
            for x in (self.loss, self.log_weight, self.spacing)
        )
        infinite = self.infinite, self.infinite_swapped
        table = LossTable.of(loss, log_weight, infinite, cuts_tails=self.cuts_tails)
        return table._replace(spacing=spacing)


def either(
    choice: Array, if_true: Callable[[], LossTable], if_false: Callable[[], LossTable]
) -> LossTable:
    """Return one table where ``choice`` holds and another elsewhere, whatever their lengths."""
    if on_numpy() and not np.ndim(choice):
        return if_true() if choice else if_false()
    first, second = if_true(), if_false()
    batch = np.broadcast_shapes(np.shape(choice), first.infinite.shape, second.infinite.shape)
    first, second = first.broadcast(batch), second.broadcast(batch)

    def joined(name: str, unused: float) -> Array:
        one, other = getattr(first, name), getattr(second, name)
        return xp.concatenate([xp.where(choice, one, unused), xp.where(choice, unused, other)])

    return LossTable(
        joined("loss", 0.0),
        joined("log_weight", -xp.inf),
        xp.where(choice, first.infinite, second.infinite),
        xp.where(choice, first.infinite_swapped, second.infinite_swapped),
        joined("spacing", 0.0),
        first.cuts_tails or second.cuts_tails,
    )


def log_or_minus_inf(mass: Array) -> Array:
    """Return log(mass), with a derivative of 0 where the mass is 0."""
    return xp.where(mass == 0, -xp.inf, xp.log(xp.where(mass == 0, 1.0, mass)))
