"""Real noise, rounded to whole numbers."""

import dataclasses
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.exact.nearest import RoundedCells, RoundedStairs, RoundedTruncatedLaplace
from r2dpjax.mechanisms.base import PANEL_NODES
from r2dpjax.mechanisms.free_form import FreeForm
from r2dpjax.mechanisms.integer import IntegerMechanism
from r2dpjax.mechanisms.sensitivity import Sensitivity, exact_bounds
from r2dpjax.mechanisms.staircase import Staircase
from r2dpjax.mechanisms.truncated_laplace import TruncatedLaplace
from r2dpjax.numerics.quadrature import leading
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.runtime.checks import Rule
from r2dpjax.runtime.types import Numeric, Shape

_SUMMED = 4096
"""Expectations sum this many integers term by term. The integral that follows them is within
about 1e-8 of the sum."""

_ULPS = 4 * float(np.finfo(np.float64).eps)


class Rounded(IntegerMechanism):
    """Real noise that is rounded to the nearest integer, for a whole sensitivity of any size.

    An integer plus the rounded noise is the rounded sum, which is post-processing. So it has the
    real noise's guarantee. ``optimize(..., noise="integer")`` designs one where a table with a mass
    for each integer would be too long. `release` takes only values of an integer type.

    A `Staircase` whose step is (r - 1/2)/sensitivity becomes Geng and Viswanath's discrete
    staircase with r integers on its top stair, which for the best r is optimal under pure ε.

    Attributes:
        noise: A `Staircase`, a `FreeForm` or a `TruncatedLaplace`, whose sensitivity is a whole
            number or a `VectorSensitivity` of whole numbers.

    Raises:
        ValueError: If the sensitivity is not whole.
        TypeError: If ``noise`` is of another class.

    Examples:
        >>> import r2dpjax as r2
        >>> m = Rounded(r2.Staircase(epsilon=10.0, sensitivity=1000, step=0.0275))
        >>> print(r2.epsilon(m), r2.Lp(2)(m).round(1))
        10.0 29.1
    """

    noise: Staircase | FreeForm | TruncatedLaplace

    def __check_init__(self) -> None:
        self._checked_noise()

    @property
    def sensitivity(self) -> Sensitivity:
        """That of the real noise."""
        return self._checked_noise().sensitivity

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        return self.noise.batch_shape

    def _checked_noise(self) -> Staircase | FreeForm | TruncatedLaplace:
        # A subclass may have another density than the one that the exact samplers draw.
        if type(self.noise) not in (Staircase, FreeForm, TruncatedLaplace):
            raise TypeError(
                f"noise must be a Staircase, a FreeForm or a TruncatedLaplace, got {self.noise!r}. "
                "For Laplace or Gaussian noise use r2.DiscreteLaplace or r2.DiscreteGaussian."
            )
        return self.noise

    def log_tail(self, x: Array) -> Array:
        return self.noise.log_tail(_outer_edge(x))

    def inverse_tail(self, log_tail: Array) -> Array:
        size = jnp.maximum(jnp.ceil(self.noise.inverse_tail(log_tail) - 0.5), 0.0)
        # The real quantile may have been rounded across a half.
        size += self.log_tail(size) > log_tail
        return size - ((size > 0) & (self.log_tail(jnp.maximum(size - 1, 0.0)) <= log_tail))

    def largest_noise(self) -> Array:
        return jnp.ceil(self.noise.largest_noise() - 0.5)

    def log_mass(self, k: Array) -> Array:
        """Take the difference of two tails, or the density where that is as good.

        The density is exact on a flat cell, where the difference cancels if the noise is wide.
        """
        inner = jnp.where(k > 0, self.log_tail(jnp.maximum(k - 1, 0.0)), 0.0)
        reached = inner > -jnp.inf
        inner = jnp.where(reached, inner, 0.0)
        sides = jnp.where(k > 0, 2.0, 1.0)
        share = -jnp.expm1(self.log_tail(k) - inner)  # of the inner tail, on ±k
        log_density = self.noise.log_density(k)
        flat_share = sides * jnp.exp(log_density - inner)
        rounding = 8 * _ULPS * (1 + jnp.abs(inner) + k * flat_share)
        flat = (jnp.abs(share - flat_share) <= rounding) | (share <= 0)
        log_share = jnp.log(jnp.where(flat, 1.0, share) / sides)
        return jnp.where(reached, jnp.where(flat, log_density, inner + log_share), -jnp.inf)

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array, Array]:
        """Sum the first integers, and take the real noise's own rule beyond them."""
        batch = jnp.broadcast_shapes(self.batch_shape, breakpoints.shape[1:])
        # The integers on both sides of a breakpoint get a panel each.
        breakpoints = jnp.broadcast_to(leading(breakpoints, len(batch)), (len(breakpoints), *batch))
        last = jnp.full((1, *batch), _SUMMED - 1.0)
        cells = jnp.concatenate([last, *(breakpoints + step for step in (-1, 0, 1))])
        x, weights, logs = self.noise.quadrature_rule(_outer_edge(jnp.maximum(cells, last)))
        x, weights = (y.reshape(-1, PANEL_NODES, *y.shape[1:]) for y in (x, weights))
        middles, widths = x.mean(1, keepdims=True), weights.sum(1, keepdims=True)
        # n integers have the variance (n² - 1)/12, so the nodes of a panel n wide draw together.
        shrink = jax.lax.stop_gradient(jnp.sqrt(1 - jnp.maximum(widths, 1.0) ** -2))
        x = jnp.where(widths < 1.01, jnp.round(middles), middles + shrink * (x - middles))
        weights = jnp.where(middles > _SUMMED - 0.5, weights, 0.0)
        x, weights = (y.reshape(-1, *y.shape[2:]) for y in (x, weights))

        first = jnp.broadcast_to(leading(np.arange(float(_SUMMED)), len(batch)), (_SUMMED, *batch))
        first_logs = math.log(2) + self.log_mass(first)
        # Far out, the real rule follows a smooth envelope, which has the right mass only in whole
        # periods. The last summed integer makes up for the period in which the two rules meet.
        unit = jnp.where(first_logs[-1] > -jnp.inf, first_logs[-1], 0.0)
        beyond = (weights * jnp.exp(jnp.where(weights > 0, logs - unit, -jnp.inf))).sum(0)
        missing = jnp.exp(self.log_tail(last[0]) - unit) - beyond
        first_weights = jnp.where(first == 0, 0.5, 1.0).at[-1].add(jnp.clip(missing, -1.0, 1.0))
        pairs = (first, x), (first_weights, weights), (first_logs, logs)
        return tuple(map(jnp.concatenate, pairs))  # type: ignore[return-value]

    def entry_pair(self, shift: Array) -> Pair:
        return self.noise.entry_pair(shift)

    def vector_pair(self, change: Change) -> Pair:
        return self.noise.vector_pair(change)

    def accounting_rules(self) -> Iterator[Rule]:
        return self.noise.accounting_rules()

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, noise=self.noise.with_less_noise(factor))

    def exact_sampler(self) -> Sampler:
        noise = self._checked_noise()
        if isinstance(noise, FreeForm):
            width = exact_bounds(noise.sensitivity)[1] / int(noise.cells)
            return RoundedCells(noise.cell_table(), width)
        real: Any = noise.exact_sampler()
        if isinstance(noise, Staircase):
            return RoundedStairs(real)
        return RoundedTruncatedLaplace(real.scale, real.scale * real.reach)

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        real = self.noise.exact_sampler()

        def cost(distance: Fraction) -> Any:
            moved = min(entries, math.ceil(distance))  # each by 1 at least
            return self.noise.privacy_map(real, moved).cost(distance)

        return PrivacyMap(self.noise.privacy_map(real, 1).measure, cost)


def _outer_edge(x: Array) -> Array:
    """Return where the reals end that round to at most x.

    It is moved out by a few ulps, past a fall of the density that is meant to lie on it.
    """
    return (jnp.floor(jax.lax.stop_gradient(x)) + 0.5) * (1 + _ULPS)
