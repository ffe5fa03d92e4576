"""(ε, δ)-DP of one use as linear constraints on the masses.

In each direction, two cells of probabilities a and b add max(0, a - e^ε · b) to their shift's δ.
A variable, the *charge*, bounds that from above, which makes a linear program:

    slack = charge - (a - e^ε · b) >= 0,        charge >= 0,        Σ charge = δ for each shift

The slack's multiplier is the *price*, and the charge's is the *rest*. They add up to λ_t, the
multiplier of the shift's sum. A pair's four variables appear in no other pair, so they are
eliminated one pair at a time. For a move d of a - e^ε · b and w of λ_t, the price moves by

    weight · d + share · w + offset

with the three factors of `LinearConstraints.linearize`. That leaves a Newton system of the same
shape as under Rényi DP.
"""

import dataclasses
from typing import ClassVar, Self, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.search.free_form.interior import Arrays, Constraints, Linearization, PrimalDual
from r2dpjax.search.free_form.lattice import Lattice, PerCell
from r2dpjax.search.free_form.newton import NewtonSystem

_BothWays: TypeAlias = Float[Array, "2 band length"]

_LEAST_DELTA = 1e-100
"""Stands in for a smaller δ, such as 0. The barrier keeps every mass far above it."""

_NEGLIGIBLE = 1e-7
"""A chance of this share of δ is as good as none."""


class LinearConstraints(Constraints):
    """One use is (``epsilon``, ``delta``)-DP.

    An array over pairs gets a first axis of two directions: a is the inner cell, then the outer.
    """

    delta: Array

    most_pairs: ClassVar[float] = 2**17

    def geometric_rate(self) -> Array:
        return self.epsilon

    def window(self, bounded_loss: Array, precise: bool) -> Array:
        # Truncated Laplace noise ends here, and the best noise is seldom much wider.
        truncated = 1.1 * jnp.log1p(jnp.expm1(self.epsilon) / (2 * self.delta))
        return jnp.minimum(truncated, 25.0 if precise else 16.5) / self.epsilon

    def relaxed_to_tractable(self) -> Self:
        return dataclasses.replace(self, delta=jnp.maximum(self.delta, _LEAST_DELTA))

    def negligible_mass(self) -> Array:
        return _NEGLIGIBLE * self.delta

    def barrier_weights(self, lattice: Lattice) -> Arrays:
        weight = jnp.stack([lattice.pairs, lattice.pairs]) / lattice.cells
        return weight, weight

    def start(self, lattice: Lattice, masses: PerCell, barrier: Array) -> PrimalDual:
        aim = barrier / lattice.cells
        charge = self.delta / (2 * jnp.maximum(lattice.pairs.sum(1, keepdims=True), 1))
        slack = charge - self._surplus(lattice, masses)
        variables = (slack, charge), (aim / slack, 2 * aim / charge - aim / slack)
        both = jnp.stack([lattice.pairs, lattice.pairs])
        return PrimalDual(*(tuple(jnp.where(both, x, 1.0) for x in xs) for xs in variables))

    def shares(self, lattice: Lattice, masses: PerCell) -> Array:
        return jnp.maximum(self._surplus(lattice, masses), 0.0).sum((0, 2)) / self.delta

    def lagrangian(self, lattice: Lattice, masses: PerCell, own: PrimalDual) -> Array:
        price, _ = own.dual
        priced = price * self._surplus(lattice, masses)
        return priced.sum() - self.delta * self._prices(lattice, price).sum()

    def linearize(
        self, lattice: Lattice, masses: PerCell, own: PrimalDual, barrier: Array
    ) -> Linearization:
        (slack, charge), (price, rest) = own
        aim, used = barrier / lattice.cells, lattice.pairs
        outer, inner = self._gradients(lattice, masses)
        weight = jnp.where(used, 1 / (charge / rest + slack / price), 0.0)
        share = weight * charge / rest
        offset = weight * (aim / price - slack - aim / rest + charge)

        def to_cells(values: Array) -> Array:
            return lattice.to_cells((values * outer).sum(0), (values * inner).sum(0))

        charged = jnp.where(used, (aim + charge * offset) / rest, 0.0).sum((0, 2))
        # Each shift's row is divided by δ, so that its w is δ times the move of λ_t.
        system = NewtonSystem(
            diagonal=lattice.to_cells((weight * outer**2).sum(0), (weight * inner**2).sum(0)).sum(
                0
            ),
            off_diagonal=(weight * outer * inner).sum(0),
            right=-to_cells(price + offset).sum(0),
            border=to_cells(share) / self.delta,
            corner=jnp.where(
                lattice.shifts, (share * slack / price).sum((0, 2)) / self.delta**2, 1.0
            ),
            border_right=jnp.where(lattice.shifts, 1 - charged / self.delta, 0.0),
        )

        def move(y: Array, w: Array) -> tuple[PrimalDual, Array]:
            total = w[:, None] / self.delta
            price_move = weight * (outer * y + inner * lattice.at_inner(y)) + share * total + offset
            rest_move = total - price_move
            primal = (
                (aim - slack * price_move) / price - slack,
                (aim - charge * rest_move) / rest - charge,
            )
            moves = primal, (price_move, rest_move)
            masked = (tuple(jnp.where(used, x, 0.0) for x in xs) for xs in moves)
            return PrimalDual(*masked), jnp.ones(())

        # Lowering each gradient by a share of its size covers the rounding of their sum.
        lowered = ((price * (x - 10 * FEW_ULPS * jnp.abs(x))).sum(0) for x in (outer, inner))
        slopes = lattice.to_cells(*lowered).sum(0) / masses
        allowance = self.delta * self._prices(lattice, price).sum()
        return Linearization(
            system=system, slopes=slopes, allowance=allowance, excess=jnp.zeros(()), move=move
        )

    def _prices(self, lattice: Lattice, price: _BothWays) -> Float[Array, "band"]:
        """Return the least multiplier of each shift's δ that these pairs' multipliers allow."""
        return jnp.where(lattice.pairs, price, 0.0).max((0, 2))

    def _gradients(self, lattice: Lattice, masses: PerCell) -> tuple[_BothWays, _BothWays]:
        """Return the two terms of a - e^ε · b: the outer cell's, and the inner cell's."""
        each = masses / lattice.copies
        outer, inner = (jnp.where(lattice.pairs, x, 0.0) for x in (each, lattice.at_inner(each)))
        factor = -jnp.exp(self.epsilon)
        return jnp.stack([factor * outer, outer]), jnp.stack([inner, factor * inner])

    def _surplus(self, lattice: Lattice, masses: PerCell) -> _BothWays:
        return jnp.add(*self._gradients(lattice, masses))
