"""What a metric's loss costs on each cell: on average, and at the least for a certificate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from r2dpjax.mechanisms import Mechanism
from r2dpjax.mechanisms.base import PANEL_NODES
from r2dpjax.metrics.assumptions import known_chord_excess
from r2dpjax.metrics.base import LossMetric
from r2dpjax.numerics.quadrature import gauss_legendre
from r2dpjax.runtime.types import ArrayLike, Shape
from r2dpjax.search.free_form.lattice import Lattice, PerCell

INSIDE = 1 + 1e-12
"""Takes a point past a cell's inner edge, on which a jump of the loss may lie up to rounding."""

_SAMPLES = 128
"""A loss that is only known to be monotone is sampled this often between two lattice points."""

_LOG_MOST = 200.0
"""Costs are cut this far above their mean, which only weakens a bound."""


class _FixedSizeNoise(Mechanism):
    """Noise of ±``size``, whose expected loss is the loss at that size."""

    size: Array
    sensitivity: Array

    def cdf(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        return ((x >= self.size) * 1.0 + (x >= -self.size)) / 2

    def log_density(self, x: Array) -> Array:
        return jnp.log((x == self.size) / 2)

    def log_tail(self, x: Array) -> Array:
        return jnp.where(x < self.size, 0.0, -jnp.inf)

    def log_moment(self, p: Array) -> Array:
        return p * jnp.log(self.size)

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        return self.size * jax.random.rademacher(key, shape)

    def noise_scale(self) -> Array:
        return self.size

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array, Array]:
        weights = jnp.zeros(2 * PANEL_NODES + 1).at[0].set(1.0)  # with two empty panels for a tail
        return jnp.full(len(weights), self.size), weights, jnp.zeros(len(weights))


def log_losses_at(metric: LossMetric, sizes: Float[Array, "sizes"]) -> Float[Array, "sizes"]:
    """Return the log of the loss of an error of each size."""
    return jax.vmap(lambda x: metric.log_expected_loss(_FixedSizeNoise(x, jnp.ones(()))))(sizes)


class CellCosts(NamedTuple):
    """A metric's loss on a lattice whose cells have this ``width``, in units of e^``log_unit``."""

    metric: LossMetric
    width: Array
    lattice: Lattice
    log_unit: Array

    @classmethod
    def of(
        cls, metric: LossMetric, sensitivity: Array, lattice: Lattice, masses: PerCell
    ) -> "CellCosts":
        """Take as the unit about the expected loss of these masses."""
        plain = cls(
            metric, width=sensitivity / lattice.cells, lattice=lattice, log_unit=jnp.zeros(())
        )
        logs = plain._log_at(lattice.middles)
        log_unit = logsumexp(jnp.where(logs < jnp.inf, logs, -jnp.inf), b=masses)
        return plain._replace(log_unit=jnp.where(jnp.isfinite(log_unit), log_unit, 0.0))

    def at_middles(self) -> PerCell:
        """Return the loss of integer noise."""
        return self._at(self.lattice.middles)

    def means(self) -> PerCell:
        """Return about the loss of noise that is uniform on each cell."""
        inner, outer = self._edges()
        nodes, weights = gauss_legendre(3)
        means = weights @ self._at(inner + (outer - inner) * nodes[:, None])
        # Simpson's rule sees a tolerance that is narrower than the first cell.
        first = np.array([1, 4, 1]) / 6 @ self._at(outer[0] * np.array([0, 0.5, 1 / INSIDE]))
        return means.at[0].set(first)

    def least(self, jumps: Array) -> PerCell:
        """Return costs that any real noise has at least, once it is rounded to the lattice.

        The loss must be monotone. If it ``jumps``, noise is rounded to its own cell, which loses
        nothing to a jump on an edge. Otherwise the lattice is centred, and noise goes at random to
        the two points around it, so that the chords of these costs must lie under the loss.
        """
        points = jnp.arange(self.lattice.length, dtype=float)
        here, ahead = self._at(points), self._at(points + 1)

        def sampled() -> Array:
            def excess(share: Array) -> Array:
                chord = here + (ahead - here) * (share + 1 / _SAMPLES)
                return chord - self._at(points + share)

            return jax.lax.map(excess, jnp.arange(_SAMPLES) / _SAMPLES).max(0)

        def by_chords() -> Array:
            known = known_chord_excess(self.metric, self.width * points, self.width * (points + 1))
            excess = sampled() if known is None else self._in_units(known)
            return here - jnp.maximum(excess, jnp.append(0.0, excess[:-1]))

        return jax.lax.cond(jumps, lambda: self._at(self._edges()[0] * INSIDE), by_chords)

    def _edges(self) -> tuple[Array, Array]:
        middles = self.lattice.middles
        return jnp.maximum(middles - 0.5, 0.0), middles + 0.5

    def _at(self, cells: Array) -> Array:
        return self._in_units(self._log_at(cells))

    def _in_units(self, logs: Array) -> Array:
        return jnp.minimum(jnp.exp(logs - self.log_unit), math.exp(_LOG_MOST))

    def _log_at(self, cells: Array) -> Array:
        return log_losses_at(self.metric, self.width * cells.ravel()).reshape(cells.shape)
