"""Rényi DP as a smooth convex constraint on the masses.

With t = order - 1, two cells of probabilities a ≥ b and loss L = log(a/b) add

    a · (e^(tL) - 1)/t · (1 - e^(-order · L))

to the *excess* of their shift, which may be at most (e^(tε) - 1)/t. The term covers the pair
and its mirror image: over all pairs it adds up to (Σ a^order · b^-t - 1)/t, and at order 1 to the
Kullback–Leibler divergence. It is never negative, so pairs can be dropped from a bound. It is also
convex and homogeneous in (a, b), so its Hessian in relative moves of the two masses is

    curvature · [[1, -1], [-1, 1]],        curvature = order · a · (e^(tL) + e^(-order · L))

Each shift's constraint is divided by what is allowed, so that it reads Σ share + slack = 1.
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
from r2dpjax.search.free_form.lattice import Lattice, PerCell, PerPair
from r2dpjax.search.free_form.newton import NewtonSystem

_SHIFTS_WEIGHT = 0.3
"""The barrier's weight for all the shifts, as a share of that of all the masses. With less, the
steps creep along the curved boundary."""

_GROWTH = 2.0
"""One step may raise order · |loss| by this much, for a pair whose curvature is not negligible."""

_STIFFEST = 1e4
"""Past this value of (order - 1) · ε, the constraint is that of pure ε to 1e-4, and far stiffer."""

_EXPREL = (1, -1 / 2, 1 / 6, -1 / 24, 1 / 120, -1 / 720, 1 / 5040)
"""The series of (1 - e^-x)/x."""


class _PairTerms(NamedTuple):
    """Each pair's share of the allowed excess, and its derivatives in the cells' log-masses."""

    loss: PerPair  # positive where the inner cell is the heavier
    share: PerPair
    slope: PerPair  # in |loss|, at a fixed heavier cell
    curvature: PerPair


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

    def start(self, lattice: Lattice, masses: PerCell, barrier: Array) -> PrimalDual:
        slack = jnp.maximum(1 - self.shares(lattice, masses), 0.1)
        (weight,) = self.barrier_weights(lattice)
        return PrimalDual((slack,), (jnp.where(lattice.shifts, barrier * weight / slack, 1.0),))

    def shares(self, lattice: Lattice, masses: PerCell) -> Array:
        return self._terms(lattice, masses).share.sum(1)

    def lagrangian(self, lattice: Lattice, masses: PerCell, own: PrimalDual) -> Array:
        (prices,) = own.dual
        return prices @ self.shares(lattice, masses)

    def linearize(
        self, lattice: Lattice, masses: PerCell, own: PrimalDual, barrier: Array
    ) -> Linearization:
        (slack,), (stored,), (weight,) = *own, self.barrier_weights(lattice)
        prices = jnp.where(lattice.shifts, stored, 0.0)
        # XLA would otherwise compute the exponentials again for each of their uses.
        loss, share, slope, curvature = jax.lax.optimization_barrier(self._terms(lattice, masses))
        heavier, lighter, shares = share + slope, -slope, share.sum(1)
        sides = jnp.where(loss > 0, lighter, heavier), jnp.where(loss > 0, heavier, lighter)
        jacobian = lattice.to_cells(*sides)
        pull, stiffness = (prices[:, None] * jacobian).sum(0), prices[:, None] * curvature
        diagonal = lattice.to_cells(stiffness, stiffness).sum(0)
        # By homogeneity each row of the Jacobian is near a multiple of the masses, which are the
        # row of Σ p = 1. Taking that multiple out keeps the border well conditioned.
        spent = prices @ shares
        system = NewtonSystem(
            diagonal=diagonal,
            off_diagonal=-stiffness,
            right=spent * masses - pull,
            border=jacobian - shares[:, None] * masses,
            corner=slack / stored,
            border_right=jnp.where(lattice.shifts, 1 - shares - barrier * weight / stored, 0.0),
        )

        def move(y: Array, w: Array) -> tuple[PrimalDual, Array]:
            slack_move = lattice.shifts * ((barrier * weight - slack * w) / stored - slack)
            # A pair's curvature grows as e^(order · |loss|), which Newton's model soon misses. So
            # the step is cut to keep each |loss| under a limit: a little above what it is now, or
            # where the pair's curvature would be felt beside its lighter cell's diagonal.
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
            system=system,
            slopes=(pull - rounding) / masses,
            allowance=prices.sum(),
            excess=shares.max() - 1,
            move=move,
        )

    def _log_allowed(self) -> Array:
        return jnp.log(self.epsilon) + log_exprel((self.order - 1) * self.epsilon)

    def _terms(self, lattice: Lattice, masses: PerCell) -> _PairTerms:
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
            loss=loss,
            share=scale * rise * (1 - full_fall),
            slope=scale * (1 - full_fall + order * full_fall * rise),
            curvature=scale * order * (1 + fall * full_fall),
        )
