"""Rényi DP as a smooth convex constraint on the masses.

With t = order - 1, two cells of probabilities a ≥ b and loss L = log(a/b) add

    a · (e^(tL) - 1)/t · (1 - e^(-order · L))

to the *excess* of their shift, which may be at most (e^(tε) - 1)/t.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.accounting.renyi import LARGEST_ORDER
from r2dpjax.numerics.roots import find_root
from r2dpjax.numerics.special import horner, log_exprel
from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.pairs.three_point import ThreePointPair
from r2dpjax.search.free_form.interior import Arrays, Constraints, Linearization, PrimalDual
from r2dpjax.search.free_form.lattice import Lattice
from r2dpjax.search.free_form.newton import NewtonSystem

_SHIFTS_WEIGHT = 0.3
"""The barrier's weight for all the shifts, as a share of that of all the masses. With less, the
steps creep along the curved boundary."""

_GROWTH = 2.0
"""One step may raise the log of a pair's pull on its lighter cell by this much, once it matters."""

_STIFFEST = 1e4
"""Past this value of (order - 1) · ε, the constraint is that of pure ε to 1e-4, and far stiffer."""

_EXPREL = (1, -1 / 2, 1 / 6, -1 / 24, 1 / 120, -1 / 720, 1 / 5040)


class _PairTerms(NamedTuple):
    """Each pair's share of the allowed excess, and its derivatives in the cells' log-masses."""

    loss: Array  # positive where the inner cell is the heavier
    share: Array
    slope: Array  # in |loss|, at a fixed heavier cell
    curvature: Array


class RenyiConstraints(Constraints):
    """One use has Rényi DP of this ``order`` at most ``epsilon``."""

    order: Array

    def geometric_rate(self) -> Array:
        """Find the randomized response that costs ``epsilon``."""
        t = jnp.minimum(self.order, LARGEST_ORDER) - 1

        def excess(log_rate: Array) -> Array:
            return jnp.log(ThreePointPair.worst(jnp.exp(log_rate)).renyi(t) / self.epsilon)

        guess = jnp.log(self.epsilon + jnp.sqrt(2 * self.epsilon / self.order))
        rate = jnp.exp(find_root(excess, guess, -100.0, 10.0, 1e-10))
        return jnp.where(self.order < LARGEST_ORDER, rate, self.epsilon)

    def window(self, bounded_loss: Array, precise: bool) -> Array:
        # The optimum's tails go from Gaussian to geometric as order · rate grows.
        rate = self.geometric_rate()
        geometric = 1 / (1 + 3 / (self.order * rate))
        light, extra, heavy = (8.0, 17.0, 19.0) if precise else (6.5, 10.0, 11.0)
        return jnp.maximum(light + extra * geometric, heavy * bounded_loss) / rate

    def spendable(self) -> Self:
        return dataclasses.replace(self, order=jnp.zeros(()))

    def is_tractable(self) -> Array:
        return self.order <= self._highest_order()

    def relaxed_to_tractable(self) -> Self:
        return dataclasses.replace(self, order=jnp.minimum(self.order, self._highest_order()))

    def _highest_order(self) -> Array:
        return 1 + _STIFFEST / self.epsilon

    def barrier_weights(self, lattice: Lattice) -> Arrays:
        return (lattice.shifts * _SHIFTS_WEIGHT * lattice.length / lattice.cells,)

    def start(self, lattice: Lattice, masses: Array, barrier: Array) -> PrimalDual:
        slack = jnp.maximum(1 - self.shares(lattice, masses), 0.1)
        (weight,) = self.barrier_weights(lattice)
        return PrimalDual((slack,), (jnp.where(lattice.shifts, barrier * weight / slack, 1.0),))

    def shares(self, lattice: Lattice, masses: Array) -> Array:
        return self._terms(lattice, masses).share.sum(1)

    def lagrangian(self, lattice: Lattice, masses: Array, own: PrimalDual) -> Array:
        return own.dual[0] @ self.shares(lattice, masses)

    def linearize(
        self, lattice: Lattice, masses: Array, own: PrimalDual, barrier: Array
    ) -> Linearization:
        (slack,), (stored,), (weight,) = *own, self.barrier_weights(lattice)
        prices = jnp.where(lattice.shifts, stored, 0.0)
        # Without the barrier, XLA would compute the exponentials again for each of their uses.
        loss, share, slope, curvature = jax.lax.optimization_barrier(self._terms(lattice, masses))
        heavier, lighter, shares = share + slope, -slope, share.sum(1)
        sides = jnp.where(loss > 0, lighter, heavier), jnp.where(loss > 0, heavier, lighter)
        jacobian = lattice.to_cells(*sides)
        pull, stiffness = (prices[:, None] * jacobian).sum(0), prices[:, None] * curvature
        diagonal = lattice.to_cells(stiffness, stiffness).sum(0)
        # Taking the total mass out of each constraint keeps the border well conditioned.
        spent = prices @ shares
        system = NewtonSystem(
            diagonal,
            -stiffness,
            spent * masses - pull,
            jacobian - shares[:, None] * masses,
            slack / stored,
            jnp.where(lattice.shifts, 1 - shares - barrier * weight / stored, 0.0),
        )

        def move(y: Array, w: Array) -> tuple[PrimalDual, Array]:
            slack_move = lattice.shifts * ((barrier * weight - slack * w) / stored - slack)
            # A pair pulls with about e^(order · |loss|), which a linear model soon misses.
            scale = jnp.log((diagonal / self.order + barrier) * lattice.copies / masses)
            lightest = jnp.where(loss > 0, scale, lattice.at_inner(scale))
            felt = (lightest + self._log_allowed() - jnp.log(stored)[:, None]) / self.order
            limit = jnp.maximum(jnp.abs(loss) + _GROWTH / self.order, felt)
            inner = lattice.at_inner(y)
            room = limit - jnp.where(inner > y, loss, -loss)
            ratio = 1 + room + room**2 / 2  # under e^room
            rate = (jnp.maximum(inner, y) - ratio * jnp.minimum(inner, y)) / (ratio - 1)
            step = 1 / jnp.maximum(jnp.where(lattice.pairs, rate, 0.0).max(), 1.0)
            return PrimalDual((slack_move,), (w,)), step

        rounding = 10 * FEW_ULPS * diagonal
        return Linearization(
            system, (pull - rounding) / masses, prices.sum(), shares.max() - 1, move
        )

    def _log_allowed(self) -> Array:
        return jnp.log(self.epsilon) + log_exprel((self.order - 1) * self.epsilon)

    def _terms(self, lattice: Lattice, masses: Array) -> _PairTerms:
        order, t = self.order, self.order - 1
        outer = jax.lax.optimization_barrier(jnp.log(masses / lattice.copies))
        inner = lattice.at_inner(outer)
        loss = jnp.where(lattice.pairs, inner - outer, 0.0)
        size = jnp.abs(loss)
        scale = jnp.exp(jnp.maximum(inner, outer) + t * size - self._log_allowed())
        scale = jnp.where(lattice.pairs, scale, 0.0)
        fall, full_fall, small = jnp.exp(-t * size), jnp.exp(-order * size), t * size < 0.02
        rise = jnp.where(
            small, size * horner(_EXPREL, t * size), (1 - fall) / jnp.where(small, 1.0, t)
        )
        return _PairTerms(
            loss,
            scale * rise * (1 - full_fall),
            scale * (1 - full_fall + order * full_fall * rise),
            scale * order * (1 + fall * full_fall),
        )
