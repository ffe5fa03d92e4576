"""A pair on a fixed number of outputs, which is what a traced accountant composes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.runtime.types import Numeric, Shape

LOG_NEGLIGIBLE = -92.0
"""A table follows an unbounded loss to this log-probability, 1e-40, unless it is told otherwise."""


class LossTable(NamedTuple):
    """Outputs along a first axis, which reveal at least as much as the pair that they stand for.

    An output's weight is the larger of its probabilities under P and Q. The other follows from
    the loss, and may underflow. The probabilities may add up to a little more than 1.
    """

    loss: Array
    log_weight: Array
    infinite: Array  # the probability under P of an infinite loss
    infinite_swapped: Array  # and under Q, of an output that P cannot give
    spacing: Array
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
        loss, log_weight = jnp.broadcast_arrays(loss, log_weight)
        forward, backward = (jnp.broadcast_to(x, loss.shape[1:]) for x in infinite)
        return cls(loss, log_weight, forward, backward, jnp.zeros(loss.shape), cuts_tails)

    @classmethod
    def mirrored(
        cls, loss: Array, log_mass: Array, infinite: Numeric = 0.0, *, cuts_tails: bool = False
    ) -> "LossTable":
        """Complete a symmetric pair from its losses of 0 or more. A loss of 0 then counts twice."""
        loss, log_mass = jnp.broadcast_arrays(loss, log_mass)
        both = jnp.concatenate([loss, -loss]), jnp.concatenate([log_mass, log_mass])
        return cls.of(*both, (infinite, infinite), cuts_tails=cuts_tails)

    @property
    def log_mass(self) -> Array:
        """Each output's log-probability under P."""
        return self.log_weight + jnp.where(self.loss < 0, self.loss, 0.0)

    def swapped(self) -> "LossTable":
        """Return the table of the pair (Q, P)."""
        return self._replace(
            loss=-self.loss, infinite=self.infinite_swapped, infinite_swapped=self.infinite
        )

    def broadcast(self, batch: Shape) -> "LossTable":
        """Return the same table, with a batch shape that takes in ``batch``."""
        batch = jnp.broadcast_shapes(batch, self.loss.shape[1:])
        loss, log_weight, spacing = (
            jnp.broadcast_to(leading(x, len(batch)), (len(x), *batch))
            for x in (self.loss, self.log_weight, self.spacing)
        )
        infinite = self.infinite, self.infinite_swapped
        table = LossTable.of(loss, log_weight, infinite, cuts_tails=self.cuts_tails)
        return table._replace(spacing=spacing)


def either(choice: Array, first: LossTable, second: LossTable) -> LossTable:
    """Return ``first`` where ``choice`` holds and ``second`` elsewhere, whatever their lengths."""
    batch = jnp.broadcast_shapes(jnp.shape(choice), first.infinite.shape, second.infinite.shape)
    first, second = first.broadcast(batch), second.broadcast(batch)

    def joined(name: str, unused: float) -> Array:
        one, other = getattr(first, name), getattr(second, name)
        return jnp.concatenate([jnp.where(choice, one, unused), jnp.where(choice, unused, other)])

    return LossTable(
        joined("loss", 0.0),
        joined("log_weight", -jnp.inf),
        jnp.where(choice, first.infinite, second.infinite),
        jnp.where(choice, first.infinite_swapped, second.infinite_swapped),
        joined("spacing", 0.0),
        first.cuts_tails or second.cuts_tails,
    )


def log_or_minus_inf(mass: Array) -> Array:
    """Return log(mass), with a derivative of 0 where the mass is 0."""
    return jnp.where(mass == 0, -jnp.inf, jnp.log(jnp.where(mass == 0, 1.0, mass)))
