"""What every additive mechanism has."""

import abc
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms.abstract import AbstractMechanism
from r2dpjax.mechanisms.sensitivity import (
    L2Sensitivity,
    Sensitivity,
    VectorSensitivity,
    bounds,
    is_for_arrays,
    refuse_l2,
    sensitivity_rules,
)
from r2dpjax.numerics.quadrature import leading, panels
from r2dpjax.numerics.roots import increasing_root
from r2dpjax.pairs import Pair
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.runtime.arrays import using_numpy, xp
from r2dpjax.runtime.batches import batch_shape_of_fields
from r2dpjax.runtime.checks import NOT_NAN, PROBABILITY, Rule, magnitude_rule
from r2dpjax.runtime.kernels import is_library_class, kernel, sampler
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.types import ArrayLike, Exact, Shape

LARGEST = float(np.finfo(np.float64).max)
PANEL_NODES = 10

# Panel edges in log(x / scale): fine where Laplace noise has its mass, and long enough for a
# mixture whose rates lie e^100 apart.
_LOG_EDGES = np.concatenate([np.arange(-36, -4, 2), np.arange(-4, 5, 0.25), np.arange(5, 113)])


class Mechanism(AbstractMechanism):
    """Noise that is symmetric, and added to a query's answer.

    Array parameters make a batch of mechanisms, and broadcast against the arguments of every
    method. A subclass declares them as fields, ``sensitivity`` among them, and writes
    `log_density`, `log_tail`, `log_moment` and `draw_noise`, which the library calls in float64.
    That serves the metrics. For a guarantee it adds `entry_pair`, and for `release`
    `exact_sampler`.

    Attributes:
        sensitivity: How much one person can change the answer: a positive number, or a
            `VectorSensitivity` for an array.

    Examples:
        >>> import r2dpjax as r2
        >>> batch = r2.Laplace(epsilon=[1.0, 2.0])
        >>> print(isinstance(batch, Mechanism), batch.batch_shape, batch.cdf(1.0).round(4))
        True (2,) [0.8161 0.9323]
    """

    if TYPE_CHECKING:  # as a field, checkers would put it first among a subclass's arguments

        @property
        def sensitivity(self) -> Sensitivity: ...

    else:
        sensitivity: eqx.AbstractVar[Sensitivity]

    guarantee_hooks: ClassVar = (*AbstractMechanism.guarantee_hooks, "entry_pair", "vector_pair")
    former_names: ClassVar = {
        "_log_density": "log_density",
        "_log_tail": "log_tail",
        "_log_moment": "log_moment",
        "_sample": "draw_noise",
        "_scale": "noise_scale",
        "_inverse_tail": "inverse_tail",
        "_entropy": "noise_entropy",
        "_quadrature": "quadrature_rule",
    }

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from sensitivity_rules(self.sensitivity)

    @kernel(x=NOT_NAN)
    def log_prob(self, x: ArrayLike) -> Array:
        """Return the noise's log-density at ``x``.

        Args:
            x: Values of the noise, which broadcast against the batch.

        Returns:
            The log-density, which is -inf where the noise never falls.

        Raises:
            ValueError: If ``x`` is NaN. A traced one gives NaN instead.

        Examples:
            >>> import r2dpjax as r2
            >>> print(r2.Laplace(2.0).log_prob(1.5))
            -3.0
        """
        x = jnp.asarray(x)
        infinite = jnp.isinf(x)
        return jnp.where(infinite, -jnp.inf, self.log_density(jnp.where(infinite, 1.0, abs(x))))

    @kernel(x=NOT_NAN)
    def cdf(self, x: ArrayLike) -> Array:
        """Return P(noise <= x), with full relative accuracy in the left tail.

        Args:
            x: Values of the noise, which broadcast against the batch.

        Returns:
            The probability at each ``x``.

        Raises:
            ValueError: If ``x`` is NaN. A traced one gives NaN instead.

        Examples:
            >>> import r2dpjax as r2
            >>> print(r2.Laplace(1.0).cdf(-1.0).round(4))
            0.1839
        """
        x = jnp.asarray(x)
        infinite = jnp.isinf(x)
        magnitude = jnp.where(infinite, 1.0, jnp.where(x < 0, -x, x))
        half = jnp.where(infinite, 0.0, jnp.exp(self.log_tail(magnitude)) / 2)
        return jnp.where(x < 0, half, 1 - half)

    @kernel(q=PROBABILITY)
    def quantile(self, q: ArrayLike) -> Array:
        """Return the x at which `cdf` is ``q``. Its gradient is a pathwise one for the noise.

        Args:
            q: Probabilities in [0, 1], which broadcast against the batch.

        Returns:
            The quantiles. At 0 and 1 they are the ends of the noise's range, which may be infinite.

        Raises:
            ValueError: If ``q`` is out of range. A traced one gives NaN instead.

        Examples:
            >>> import r2dpjax as r2
            >>> print(r2.Laplace(1.0).quantile(0.975).round(4))
            2.9957
        """
        q = jnp.asarray(q)
        median, end = q == 0.5, (q == 0) | (q == 1)
        tail = jnp.where(median | end, 0.5, 2 * jnp.where(q < 0.5, q, 1 - q))
        magnitude = jnp.where(end, self.largest_noise(), self.inverse_tail(jnp.log(tail)))
        linear = (q - 0.5) * 2 * self.noise_scale()
        return jnp.where(median, linear, jnp.where(q < 0.5, -magnitude, magnitude))

    @sampler
    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draw noise, for simulation only.

        A JAX key is no secret and floating-point noise leaks through its low bits, so use
        `release` on real data. Noise beyond the range of float64 is clipped to that range.

        Args:
            key: A JAX key.
            shape: How many to draw from each mechanism of the batch, as a tuple or an integer.

        Returns:
            Noise of shape ``shape + batch_shape``.

        Raises:
            TypeError: If ``key`` is not a JAX key.
            ValueError: If a size is negative.

        Examples:
            >>> import jax, r2dpjax as r2
            >>> r2.Laplace([1.0, 2.0]).sample(jax.random.key(0), 3).shape
            (3, 2)
        """
        return jnp.clip(self.draw_noise(key, shape), -LARGEST, LARGEST)

    @property
    @float64
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        if is_library_class(type(self)):  # its fields tell, which is far quicker than tracing
            return batch_shape_of_fields(self)
        with using_numpy(False):
            noise = jax.eval_shape(lambda: self.log_tail(jnp.ones(()))).shape
        return jnp.broadcast_shapes(noise, *map(jnp.shape, jax.tree.leaves(self.sensitivity)))

    @abc.abstractmethod
    def log_density(self, x: Array) -> Array:
        """Return the log-density at x >= 0."""

    @abc.abstractmethod
    def log_tail(self, x: Array) -> Array:
        """Return log P(|noise| > x) for x >= 0."""

    @abc.abstractmethod
    def log_moment(self, p: Array) -> Array:
        """Return log E|noise|^p, which is +inf where the moment diverges."""

    @abc.abstractmethod
    def draw_noise(self, key: Array, shape: Shape) -> Array:
        """Draw noise of shape ``shape + batch_shape``."""

    def entry_pair(self, shift: Array) -> Pair:
        """Return one entry's noise, and the same noise moved by ``shift``.

        The shift is positive and at most the sensitivity, and broadcasts against the batch. The
        pair must cover every smaller shift too, which it does by itself if the noise is unimodal.
        """
        self._refuse("privacy guarantee", "entry_pair")

    def vector_pair(self, change: Change) -> Pair:
        """Return a pair that covers every way to spread a change over independent entries."""
        return SpreadPair(self, change)

    @float64
    def pair(self) -> Pair:
        if isinstance(self.sensitivity, L2Sensitivity):
            pair = self.entry_pair(xp.asarray(self.sensitivity.l2))
            return pair if pair.is_gaussian else refuse_l2()
        change = bounds(self.sensitivity)
        if isinstance(self.sensitivity, VectorSensitivity):
            return self.vector_pair(change)
        return self.entry_pair(change.linf)

    def accounting_rules(self) -> Iterator[Rule]:
        # What is left of l1 after whole multiples of linf must not be flushed to 0.
        lengths = jax.tree.leaves(self.sensitivity)
        return (magnitude_rule("sensitivity", length, 1 / SMALLEST) for length in lengths)

    def checked_value(self, entries: list[Exact], shape: Shape) -> list[Exact]:
        if len(entries) > 1 and not is_for_arrays(self.sensitivity):
            raise ValueError(
                f"value has {len(entries)} entries, but the mechanism's sensitivity is a single "
                "number. Each entry gets its own noise, so the ε of one entry does not hold when "
                "a person can change several, even by the same total. Say how many can change, "
                "and by how much: sensitivity=r2.VectorSensitivity(l0=..., linf=..., l1=...)."
            )
        return entries

    def largest_noise(self) -> Array:
        """Return the bound on |noise|, which for most noise is inf."""
        return jnp.asarray(jnp.inf)

    def noise_scale(self) -> Array:
        """Return the scale of the Laplace noise that has the same density at 0."""
        return jnp.exp(-self.log_density(jnp.zeros(()))) / 2

    def inverse_tail(self, log_tail: Array) -> Array:
        """Return the x > 0 at which `log_tail` has the given negative value."""
        target = jnp.log(-log_tail)
        log_x = increasing_root(
            lambda y: jnp.log(-self.log_tail(jnp.exp(y))) - target,
            guess=target + jnp.log(self.noise_scale()),
            low=-700.0,
            high=690.0,
        )
        return jnp.where(log_x > 689.9, jnp.inf, jnp.exp(log_x))

    def noise_entropy(self) -> Array:
        """Return the differential entropy."""
        _, weights, log_density = self.quadrature_rule(jnp.zeros((0, *self.batch_shape)))
        log_density = jnp.maximum(log_density, -1e4)
        masses = weights * jnp.exp(log_density)
        body = math.log(2) - (masses * log_density).sum(0)
        # What lies beyond the last panel is a power law, whose exponent follows from its mass.
        end = jax.lax.stop_gradient(self.noise_scale()) * math.exp(_LOG_EDGES[-1])
        log_mass, log_height = self.log_tail(end), self.log_density(end)
        heavy = log_mass > -40
        log_mass, log_height = (jnp.where(heavy, x, 0.0) for x in (log_mass, log_height))
        inverse_index = jnp.exp(log_mass - log_height) / (2 * end)
        return body + jnp.where(
            heavy, jnp.exp(log_mass) * (1 + inverse_index - log_height - math.log(2)), 0.0
        )

    def _edges(self, breakpoints: Array) -> Array:
        """Return sorted quadrature panel edges for |noise|, with ``breakpoints`` among them."""
        scale = jax.lax.stop_gradient(self.noise_scale())
        batch = jnp.broadcast_shapes(scale.shape, breakpoints.shape[1:])
        grid = leading(np.append(0.0, np.exp(_LOG_EDGES)), len(batch)) * scale
        # The last panels keep equal widths in log x, so that a tail can be extrapolated.
        inner = jnp.clip(leading(breakpoints, len(batch)), 0.0, grid[-3])
        parts = [jnp.broadcast_to(part, (len(part), *batch)) for part in (grid, inner)]
        return jnp.sort(jnp.concatenate(parts), axis=0)

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array, Array]:
        """Return nodes, panel weights and log-densities of |noise|, along a first axis.

        ``breakpoints`` lists along its first axis where the integrand is not smooth.
        """
        x, weights = panels(self._edges(breakpoints), PANEL_NODES)
        return x, weights, math.log(2) + self.log_density(x)
