"""What K-norm noise and the joint staircase share: a random radius times a point of a ball."""

import abc
import dataclasses
import math
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from r2dpjax.exact.base import PrivacyMap, Sampler
from r2dpjax.mechanisms.base import Mechanism
from r2dpjax.mechanisms.sensitivity import L2Sensitivity, VectorSensitivity, largest_step
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.radii import Band, log_total
from r2dpjax.numerics.sphere import log_cap
from r2dpjax.runtime.checks import Interval, Rule
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import Exact, Numeric, Shape

DIMENSION = Interval(1, 10**4, "[]")

_NARROW = 0.01
"""Below this probability of a smaller error, 1 minus the tail has lost digits."""

_DEVIATIONS = np.arange(-8.0, 9.0, 2.0)
"""Panel edges around the mean radius, where a cube's entry has a steep shoulder."""

_FARTHEST = 1e150  # in radii of the unit ball, so that a square stays finite


def dimension_rules(sensitivity: Any, dimension: Array) -> Iterator[Rule]:
    """Yield the conditions under which a sensitivity is a ball in this many dimensions."""
    yield Rule("dimension", dimension, DIMENSION.contains(dimension), DIMENSION)
    yield Rule("dimension", dimension, dimension == dimension.round(), "a whole number of entries")
    if isinstance(sensitivity, VectorSensitivity):
        allowed = "the dimension, as joint noise is for a vector whose entries can all change"
        yield Rule("l0", sensitivity.l0, sensitivity.l0 == dimension, allowed)
    elif not isinstance(sensitivity, L2Sensitivity):
        allowed = (
            "1 if the sensitivity is a number. For a vector, name the norm: r2.L2Sensitivity(l2), "
            "or r2.VectorSensitivity(l0=dimension, linf=...)"
        )
        yield Rule("dimension", dimension, dimension == 1, allowed)


class JointNoise(Mechanism):
    """Noise that is uniform in a ball of the sensitivity's norm, whose radius is random.

    In units of the sensitivity, the radius r has the weight r^dimension · e^(-epsilon · r), on all
    the positive reals or on some of them. Densities, tails and moments are those of one entry.
    """

    if TYPE_CHECKING:

        @property
        def epsilon(self) -> Array: ...

        @property
        def dimension(self) -> Array: ...

    else:
        epsilon: eqx.AbstractVar[Array]
        dimension: eqx.AbstractVar[Array]

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from dimension_rules(self.sensitivity, self.dimension)

    @abc.abstractmethod
    def _radii(self, band: Band, x: Array) -> tuple[Array, Array]:
        """Return the offsets and weights of a rule over the radii beyond x."""

    @abc.abstractmethod
    def _log_weight(self, power: Array) -> Array:
        """Return the log of the total of r^power · e^(-epsilon · r) over the radii."""

    @abc.abstractmethod
    def _draw_radii(self, key: Array, shape: Shape) -> Array:
        """Draw radii of this shape, which ends in the batch's."""

    @property
    def _is_euclidean(self) -> bool:
        return isinstance(self.sensitivity, L2Sensitivity)

    @property
    def _unit(self) -> Array:
        return largest_step(self.sensitivity)

    @property
    def _entries(self) -> Array:
        return jax.lax.stop_gradient(self.dimension)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draw whole vectors of noise, for simulation only. Use `release` on real data.

        Args:
            key: A JAX key.
            shape: How many to draw from each mechanism of the batch, as a tuple or an integer.

        Returns:
            Noise of shape ``shape + batch_shape + (dimension,)``.

        Raises:
            TypeError: If ``key`` is not a JAX key, or ``dimension`` is traced.
            ValueError: If a size is negative, or the batch has several dimensions.

        Examples:
            >>> import jax, r2dpjax as r2
            >>> r2.KNorm(1.0, r2.L2Sensitivity(1.0), 7).sample(jax.random.key(0), 3).shape
            (3, 7)
        """
        if is_traced(self.dimension):
            raise TypeError(
                "dimension sets the sample's shape, so it cannot be traced. Close over the "
                "mechanism, or build it inside the function from a plain dimension."
            )
        if len(lengths := np.unique(self.dimension)) != 1:
            raise ValueError(f"a batch is sampled in one dimension, got {lengths.tolist()}")
        sizes: Any = shape if np.iterable(shape) else (shape,)
        return super().sample(key, (*map(operator.index, sizes), int(lengths[0])))

    def draw_noise(self, key: Array, shape: Shape) -> Array:
        """Draw vectors, whose length is the last of ``shape`` and becomes the last axis."""
        (radius_key, point_key), (*copies, length) = jax.random.split(key), shape
        outer, one = (*copies, *self.batch_shape), jnp.ones(())
        if self._is_euclidean:  # the first d entries of a point on the sphere in d + 2 dimensions
            normal = tfd().Normal(0 * one, one).sample((*outer, length + 2), seed=point_key)
            point = normal[..., :length] / jnp.linalg.norm(normal, axis=-1, keepdims=True)
        else:
            point = tfd().Uniform(-one, one).sample((*outer, length), seed=point_key)
        return (self._unit * self._draw_radii(radius_key, outer))[..., None] * point

    def log_density(self, x: Array) -> Array:
        return self._log_height(x / self._unit, self._radii) - jnp.log(self._unit)

    def log_tail(self, x: Array) -> Array:
        x, d = jnp.minimum(x / self._unit, _FARTHEST), self._entries
        offsets, weights = self._radii(self._band(x), x)
        if self._is_euclidean:
            cap = log_cap(d, jnp.sqrt(offsets / (offsets + 2 * x)))
            outside = cap + math.log(2) + self._log_section()
        else:
            outside = jnp.log(offsets / (x + offsets))
        logs = outside + d * jnp.log(x + offsets) - self.epsilon * offsets
        log_tail = log_total(logs, weights) - self.epsilon * x - self._log_weight(d)
        # The density never rises, which pins down a small probability of a smaller error.
        ends = leading(jnp.stack([x, jnp.zeros_like(x)]), log_tail.ndim)
        least, most = 2 * x * jnp.exp(self._log_height(ends, self._radii))
        upper, lower = (jnp.log1p(-jnp.where(p < _NARROW, p, 0.0)) for p in (least, most))
        log_tail = jnp.where((most < _NARROW) & (log_tail <= lower), lower, log_tail)
        return jnp.where(log_tail >= upper, upper, log_tail)

    def log_moment(self, p: Array) -> Array:
        d = self._entries
        if self._is_euclidean:
            point = gammaln((p + 1) / 2) - math.log(math.pi) / 2
            point += gammaln(d / 2 + 1) - gammaln((d + p) / 2 + 1)
        else:
            point = -jnp.log1p(p)
        return point + self._log_weight(d + p) - self._log_weight(d) + p * jnp.log(self._unit)

    def _band(self, x: Array) -> Band:
        return (Band.of_chord if self._is_euclidean else Band.of_power)(
            self._entries, self.epsilon, x
        )

    def _log_section(self) -> Numeric:
        """Return the log-density at 0 of one entry of a point in the unit ball."""
        if not self._is_euclidean:
            return -math.log(2)
        d = self._entries
        return gammaln(d / 2 + 1) - gammaln((d + 1) / 2) - math.log(math.pi) / 2

    def _log_height(self, x: Array, radii: Any) -> Array:
        """Return the log-density in units of the sensitivity, by this rule over the radii."""
        d, x = self._entries, jnp.minimum(x, _FARTHEST)
        offsets, weights = radii(self._band(x), x)
        if self._is_euclidean:
            log_chord = (jnp.log(offsets) + jnp.log(offsets + 2 * x)) / 2
        else:
            log_chord = jnp.log(x + offsets)
        total = log_total((d - 1) * log_chord - self.epsilon * offsets, weights)
        return total - self.epsilon * x - self._log_weight(d) + self._log_section()

    def _edges(self, breakpoints: Array) -> Array:
        batch = jnp.broadcast_shapes(self.batch_shape, breakpoints.shape[1:])
        d, scale = self._entries, jax.lax.stop_gradient(self._unit / self.epsilon)
        shoulder = (d + jnp.sqrt(d) * leading(_DEVIATIONS, len(batch))) * scale
        parts = shoulder, leading(breakpoints, len(batch))
        return super()._edges(
            jnp.concatenate([jnp.broadcast_to(x, (len(x), *batch)) for x in parts])
        )

    def with_less_noise(self, factor: Numeric) -> Self:
        return dataclasses.replace(self, epsilon=self.epsilon * factor)  # type: ignore[call-arg]

    def checked_value(self, entries: list[Exact], shape: Shape) -> list[Exact]:
        if len(entries) != self.dimension:
            raise ValueError(
                f"value has {len(entries)} entries, but this {type(self).__name__} has the "
                f"dimension {int(self.dimension)}. Its noise is drawn for one whole vector, so "
                "build it for that size, and release several vectors one at a time."
            )
        return entries

    def privacy_map(self, sampler: Sampler, entries: float) -> PrivacyMap:
        raise TypeError(
            f"{type(self).__name__} has no OpenDP measurement, since its noise is for one vector "
            "of a fixed size and norm. Use r2.release."
        )
