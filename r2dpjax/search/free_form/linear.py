"""(ε, δ)-DP of one use as linear constraints on the masses.

In each direction, two cells of probabilities a and b add max(0, a - e^ε · b) to their shift's δ.
A variable, the *charge*, bounds that from above. It and its multipliers are eliminated pair by
pair, which leaves a Newton system of the same shape as under Rényi DP.
"""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.search.free_form.interior import Arrays, Constraints, Local, Positives
from r2dpjax.search.free_form.lattice import Lattice
from r2dpjax.search.free_form.newton import System

_LEAST_DELTA = 1e-100
"""Stands in for a smaller δ, such as 0. The barrier keeps every mass far above it."""


class LinearConstraints(Constraints):
    """One use is (``epsilon``, ``delta``)-DP.

    An array over pairs gets a first axis of two directions: a is the inner cell, then the outer.
    """

    delta: Array

    most_pairs: ClassVar[float] = 2**17

    def geometric_rate(self) -> Array:
        return self.epsilon

    def window(self, bounded_loss: Array, precise: bool) -> Array:
        truncated = 1.1 * jnp.log1p(jnp.expm1(self.epsilon) / (2 * self.delta))
        return jnp.minimum(truncated, 25.0 if precise else 16.5) / self.epsilon

    def relaxed_to_tractable(self) -> Self:
        return dataclasses.replace(self, delta=jnp.maximum(self.delta, _LEAST_DELTA))

    def barrier_weights(self, lattice: Lattice) -> Arrays:
        weight = jnp.stack([lattice.pairs, lattice.pairs]) / lattice.cells
        return weight, weight

    def start(self, lattice: Lattice, masses: Array, barrier: Array) -> Positives:
        aim = barrier / lattice.cells
        charge = self.delta / (2 * jnp.maximum(lattice.pairs.sum(1, keepdims=True), 1))
        slack = charge - self._surplus(lattice, masses)
        variables = (slack, charge), (aim / slack, 2 * aim / charge - aim / slack)
        both = jnp.stack([lattice.pairs, lattice.pairs])
        return Positives(*(tuple(jnp.where(both, x, 1.0) for x in xs) for xs in variables))

    def shares(self, lattice: Lattice, masses: Array) -> Array:
        return jnp.maximum(self._surplus(lattice, masses), 0.0).sum((0, 2)) / self.delta

    def lagrangian(self, lattice: Lattice, masses: Array, own: Positives) -> Array:
        priced = own.dual[0] * self._surplus(lattice, masses)
        return priced.sum() - self.delta * self._prices(lattice, own.dual[0]).sum()

    def linearize(self, lattice: Lattice, masses: Array, own: Positives, barrier: Array) -> Local:
        (slack, charge), (price, rest) = own
        aim, used = barrier / lattice.cells, lattice.pairs
        outer, inner = self._gradients(lattice, masses)
        weight = jnp.where(used, 1 / (charge / rest + slack / price), 0.0)
        share = weight * charge / rest
        offset = weight * (aim / price - slack - aim / rest + charge)

        def to_cells(values: Array) -> Array:
            return lattice.to_cells((values * outer).sum(0), (values * inner).sum(0))

        charged = jnp.where(used, (aim + charge * offset) / rest, 0.0).sum((0, 2))
        system = System(
            lattice.to_cells((weight * outer**2).sum(0), (weight * inner**2).sum(0)).sum(0),
            (weight * outer * inner).sum(0),
            -to_cells(price + offset).sum(0),
            to_cells(share) / self.delta,
            jnp.where(lattice.shifts, (share * slack / price).sum((0, 2)) / self.delta**2, 1.0),
            jnp.where(lattice.shifts, 1 - charged / self.delta, 0.0),
        )

        def move(y: Array, w: Array) -> tuple[Positives, Array]:
            total = w[:, None] / self.delta
            price_move = weight * (outer * y + inner * lattice.at_inner(y)) + share * total + offset
            rest_move = total - price_move
            primal = (
                (aim - slack * price_move) / price - slack,
                (aim - charge * rest_move) / rest - charge,
            )
            moves = primal, (price_move, rest_move)
            masked = (tuple(jnp.where(used, x, 0.0) for x in xs) for xs in moves)
            return Positives(*masked), jnp.ones(())

        # Lowering each gradient by a share of its size covers the rounding of their sum.
        lowered = ((price * (x - 10 * FEW_ULPS * jnp.abs(x))).sum(0) for x in (outer, inner))
        slopes = lattice.to_cells(*lowered).sum(0) / masses
        allowance = self.delta * self._prices(lattice, price).sum()
        return Local(system, slopes, allowance, jnp.zeros(()), move)

    def _prices(self, lattice: Lattice, price: Array) -> Array:
        """Return the least multiplier of each shift's δ that these pairs' multipliers allow."""
        return jnp.where(lattice.pairs, price, 0.0).max((0, 2))

    def _gradients(self, lattice: Lattice, masses: Array) -> tuple[Array, Array]:
        """Return the two terms of a - e^ε · b: the outer cell's, and the inner cell's."""
        each = masses / lattice.copies
        outer, inner = (jnp.where(lattice.pairs, x, 0.0) for x in (each, lattice.at_inner(each)))
        factor = -jnp.exp(self.epsilon)
        return jnp.stack([factor * outer, outer]), jnp.stack([inner, factor * inner])

    def _surplus(self, lattice: Lattice, masses: Array) -> Array:
        return jnp.add(*self._gradients(lattice, masses))
