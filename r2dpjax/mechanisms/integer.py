"""What all integer noise has."""

import abc
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from r2dpjax.mechanisms.base import PANEL_NODES, Mechanism
from r2dpjax.mechanisms.laplace import standard_laplace
from r2dpjax.mechanisms.sensitivity import Sensitivity, VectorSensitivity
from r2dpjax.numerics.quadrature import leading, panels
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import NOT_NAN, PROBABILITY, Rule
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.tracing import frozen
from r2dpjax.runtime.types import ArrayLike, Shape

SUMMED = 1024
"""Expectations sum this many integers of a smooth tail. The integral that follows them is within
about 1e-8 of the sum."""

_ON_A_STEP = 1e-12
"""A log-probability this near a step of the distribution function is on it."""


def whole_rules(sensitivity: Sensitivity) -> Iterator[Rule]:
    """Yield the rule that integer noise has for its sensitivity."""
    lengths: dict[str, Any] = {"sensitivity": sensitivity}
    if isinstance(sensitivity, VectorSensitivity):
        lengths = {"linf": sensitivity.linf, "l1": sensitivity.l1}
    for name, length in lengths.items():
        yield Rule(name, length, length == length.round(), "a whole number for integer noise")


def whole_change(change: Change) -> Change:
    """Tighten a change by the fact that an integer which moves does so by at least 1."""
    return change._replace(l0=xp.where(change.l0 <= change.l1, change.l0, change.l1))


class IntegerMechanism(Mechanism):
    """Noise on the integers, for an answer that is one. A subclass writes `log_mass`.

    Its `log_prob` is of the mass, and its entropy is Shannon's. `sample` and `quantile` give whole
    numbers in float64, and `release` gives int64.
    """

    is_integer: ClassVar[bool] = True

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from whole_rules(self.sensitivity)

    @abc.abstractmethod
    def log_mass(self, k: Array) -> Array:
        """Return log P(noise = k) for k >= 0. Past `summed_integers` it must be smooth in k."""

    def summed_integers(self) -> int:
        """Return over how many integers, from 0 on, expectations are summed term by term."""
        return SUMMED

    def log_density(self, x: Array) -> Array:
        return jnp.where(x == jnp.floor(x), self.log_mass(jnp.floor(x)), -jnp.inf)

    @kernel(x=NOT_NAN)
    def cdf(self, x: ArrayLike) -> Array:
        """Return P(noise <= x), with full relative accuracy in the left tail.

        Args:
            x: Real numbers, which broadcast against the batch.

        Returns:
            The probability at each ``x``.

        Raises:
            ValueError: If ``x`` is NaN. A traced one gives NaN instead.
        """
        k = jnp.floor(jnp.asarray(x))
        infinite = jnp.isinf(k)
        magnitude = jnp.where(infinite, 0.0, jnp.where(k < 0, -k - 1, k))
        half = jnp.where(infinite, 0.0, jnp.exp(self.log_tail(magnitude)) / 2)
        return jnp.where(k < 0, half, 1 - half)

    @kernel(q=PROBABILITY)
    def quantile(self, q: ArrayLike) -> Array:
        """Return the least integer at which `cdf` is at least ``q``.

        Args:
            q: Probabilities in [0, 1], which broadcast against the batch.

        Returns:
            Whole numbers in float64, or -inf at 0 and inf at 1.

        Raises:
            ValueError: If ``q`` is out of range. A traced one gives NaN instead.
        """
        q = jnp.asarray(q)
        end, lower = (q == 0) | (q == 1), q < 0.5
        tail = jnp.where(end, 0.5, 2 * jnp.where(lower, q, 1 - q + 2**-54))
        log_tail = jnp.log(tail) + jnp.where(lower, -_ON_A_STEP, _ON_A_STEP)
        magnitude = jnp.where(end, jnp.inf, self.inverse_tail(log_tail))
        return jnp.where(lower, 0.0 - magnitude, magnitude)

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        # A draw jumps as the parameters move, so it has no pathwise derivative.
        jumps = nan_derivative(self.noise_scale(), jumps=True)
        return frozen(self).draw_integers(key, shape + self.batch_shape) * jumps + 0.0

    def draw_integers(self, key: Array, shape: Shape) -> Array:
        """Draw noise of exactly this shape."""
        draws = standard_laplace(key, shape)
        return jnp.sign(draws) * self.inverse_tail(-jnp.abs(draws))

    def vector_pair(self, change: Change) -> Pair:
        return SpreadPair(self, whole_change(change))

    def noise_scale(self) -> Array:
        return jnp.exp(-self.log_mass(jnp.zeros(()))) / 2

    def log_moment(self, p: Array) -> Array:
        x, weights, log_mass = self.quadrature_rule(jnp.zeros((0, *jnp.shape(p))))
        counts = (weights > 0) & (x > 0)
        logs = jnp.where(counts, p * jnp.log(jnp.where(counts, x, 1.0)) + log_mass, -jnp.inf)
        return logsumexp(logs, axis=0, b=weights)

    def noise_entropy(self) -> Array:
        _, weights, log_both = self.quadrature_rule(jnp.zeros((0, *self.batch_shape)))
        log_both = jnp.maximum(log_both, -1e4)
        return (weights * jnp.exp(log_both) * (math.log(2) - log_both)).sum(0)

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array, Array]:
        """Sum the first integers, and integrate over the others by the midpoint rule in reverse."""
        count = self.summed_integers()
        batch = jnp.broadcast_shapes(self.batch_shape, breakpoints.shape[1:])
        # The integers on both sides of a breakpoint get a panel each, with its nodes on them.
        breakpoints = jnp.broadcast_to(leading(breakpoints, len(batch)), (len(breakpoints), *batch))
        edges = self._edges(jnp.concatenate([breakpoints + step for step in (-1, 0, 1)]))
        edges = jax.lax.stop_gradient(jnp.maximum(jnp.floor(edges) + 0.5, count - 0.5))
        x, weights = panels(edges, PANEL_NODES)
        x = jnp.where(jnp.repeat(jnp.diff(edges, axis=0) <= 1, PANEL_NODES, 0), jnp.round(x), x)
        first = jnp.broadcast_to(leading(np.arange(float(count)), len(batch)), (count, *batch))
        x, weights = jnp.concatenate([first, x]), jnp.concatenate([jnp.ones_like(first), weights])
        return x, jnp.where(x == 0, 0.5, weights), math.log(2) + self.log_mass(x)
