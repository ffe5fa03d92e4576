"""Rényi DP of noise with a random rate, when a change can be spread over many entries.

One entry's divergence D(s) is increasing in its shift s, but it is convex at first and often
concave later, so neither the even split nor the fullest one need be the worst. Shifts are
therefore sorted into bins. An entry in a bin is charged D at the bin's upper end, and uses up
only its lower end of the l1 budget. Choosing how many entries to put in each bin is a linear
program with two constraints, so its maximum uses at most two bins.
"""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.laws import laplace_mixture
from r2dpjax.laws.base import Law
from r2dpjax.numerics.quadrature import leading
from r2dpjax.pairs.base import Factor
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.mixtures.entry import MixturePair, public_rate_renyi, rounded_up
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.runtime.arrays import on_numpy, xp
from r2dpjax.runtime.kernels import in_jax

_BINS = 48
_DEPTHS = np.append(np.linspace(0, 1, _BINS - 4) ** 1.5, [1.1, 1.25, 1.5, 2.0])

_FOLLOWED = 1000
"""Entries get tables of their own up to this multiple of the fewest that can hold the change."""

_SLOPE_ROUNDING = 1e-12
"""Covers a law's rounding in `loss_slope`, which is squared, with room to spare."""


class SpreadMixture(SpreadPair):
    """Each entry of the vector has a rate of its own."""

    def loss_slope(self) -> Array | None:
        """Return a bound on one entry's largest loss for each unit of shift, if there is one."""
        return None

    @in_jax
    def renyi(self, t: Array) -> Array:
        l0, linf, l1 = self.change
        ndim = len(jnp.broadcast_shapes(self.batch_shape, jnp.shape(t)))
        unbounded = jnp.isinf(l0)
        entries = jnp.where(unbounded, 1.0, l0)

        # Well below the noise's own scale D is convex, and well below the even share the entries
        # run out. The worst change uses neither, so the bins can be coarse there.
        scale = cast(MixturePair, self.noise.entry_pair(linf)).noise_scale()
        even = jnp.where(unbounded, 0.0, l1 / entries)
        fine = jnp.minimum(jnp.maximum(even, scale / (1 + t) / 8), linf) / 4
        uppers = linf * (fine / linf) ** leading(_DEPTHS, ndim)
        costs = jnp.maximum(self.noise.entry_pair(uppers).renyi(t), SMALLEST)
        uppers = jnp.broadcast_to(uppers, costs.shape)
        lowers = jnp.concatenate([uppers[1:], jnp.zeros_like(uppers[:1])])

        # With all l0 entries in use, the average of `lowers` must be at most the even share.
        small, large = lowers[:, None], lowers[None]
        between = (small <= even) & (even < large)
        share = jnp.where(between, (even - small) / jnp.where(between, large - small, 1.0), 0.0)
        mixed = costs[:, None] + share * (costs[None] - costs[:, None])
        total = entries * jnp.where(small <= even, mixed, 0.0).max((0, 1))
        if (slope := self.loss_slope()) is None:
            return jnp.where(unbounded, jnp.inf, total)

        # Without the bound on l0, the worst bin is the one with the most cost per unit of shift.
        # In the last, an ε of at most slope · s costs at most order · ε²/2.
        slope *= 1 + _SLOPE_ROUNDING
        last = slope * jnp.minimum(1.0, (1 + t) * slope * uppers[-1] / 2)
        steepest = jnp.maximum((costs[:-1] / lowers[:-1]).max(0), last)
        return jnp.where(unbounded | (l1 * steepest < total), l1 * steepest, total)


class SpreadLaplaceMixture(SpreadMixture):
    """R²DP noise on every entry of a vector.

    One entry's ε(Δ) is concave. A change over l0 entries therefore costs most when it is spread
    evenly, l0 · ε(l1/l0), and with no bound on l0 it costs l1 · ε′(0) = l1 · E[u²]/E[u].
    """

    law: Law

    def estimated_loss(self) -> Array:
        return self._loss_and_tangent()[0]

    @in_jax
    def largest_loss(self) -> Array:
        epsilon, tangent = self._loss_and_tangent()
        return rounded_up(epsilon, self._entries(), tangent)

    @in_jax
    def renyi_bound(self, t: Array) -> Array:
        count, rest = self.change.fullest()  # the bound is convex in the shift
        each = public_rate_renyi(self.law, self.change.linf, t)
        return count * each + public_rate_renyi(self.law, rest, t)

    @in_jax
    def loss_slope(self) -> Array:
        return laplace_mixture.initial_fall(self.law, laplace_mixture.mean(self.law))

    def factors(self) -> list[Factor]:
        if not on_numpy():
            return super().factors()
        l0, linf, l1 = map(float, self.change)
        slope = float(self.loss_slope())
        followed = _FOLLOWED * math.floor(l1 / linf) * min(max(slope * linf, 1.0), 1e3) ** 2
        found = self.largest_entries(followed)
        if (done := sum(count for _, count in found)) >= l0:
            return found
        # The j-th entry is ε-DP with ε <= slope · l1/j, and so reveals less than Gaussian noise at
        # the distance √(π/2) · ε. The squares of 1/j past `done` add up to less than 1/done.
        return [*found, (GaussianPair(xp.sqrt(math.pi / 2 / done) * slope * l1), 1.0)]

    def _loss_and_tangent(self) -> tuple[Array, Array]:
        l0, _, l1 = self.change
        each, rate = laplace_mixture.log_density_fall(self.law, l1 / self._entries())
        tangent = l1 * laplace_mixture.initial_fall(self.law, rate)
        return jnp.where(jnp.isinf(l0), tangent, self._entries() * each), tangent

    def _entries(self) -> Array:
        return jnp.where(jnp.isinf(self.change.l0), 1.0, self.change.l0)
