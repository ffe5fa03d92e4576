"""The staircase mechanism for a whole vector."""

import functools
import math
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.exact.base import Sampler
from r2dpjax.exact.finite_laws import rational
from r2dpjax.exact.joint import StairBall
from r2dpjax.mechanisms.base import PANEL_NODES
from r2dpjax.mechanisms.joint.base import DIMENSION, JointNoise
from r2dpjax.mechanisms.sensitivity import (
    GaussianSensitivityField,
    L2Sensitivity,
    SensitivityLike,
    sensitivity_field,
)
from r2dpjax.numerics.quadrature import gauss_legendre, leading
from r2dpjax.numerics.radii import Band, log_power_sum
from r2dpjax.numerics.roots import implicit
from r2dpjax.pairs import Pair
from r2dpjax.pairs.three_point import ThreePointPair
from r2dpjax.runtime.arrays import fori_loop, stop_gradient, using_numpy, xp
from r2dpjax.runtime.checks import POSITIVE, PROBABILITY, as_real, parameter
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.imports import tfd
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import is_concrete
from r2dpjax.runtime.types import ArrayLike, Parameter, Shape

_EXACT_STAIRS = 128
"""Expectations follow this many stairs exactly, and a smooth envelope beyond them. Noise that
reaches so far is spread over many stairs."""

_JUNCTION = 1 / 2 - 1 / math.sqrt(12)
"""The envelope starts this far into a stair, where its leading error in an integral vanishes."""

_MOST_ROUNDS = 1000  # of a rejection that accepts one draw in seven or more

_SHARES, _ZOOMS = np.linspace(0.0, 1.0, 17), 9
_FLAT = 1e-8
"""If no step changes the log-variance by more than this, none is better than another."""


class JointStaircase(JointNoise):
    """Noise for a whole vector, whose density falls in stairs with the sensitivity's norm.

    It falls by the factor e^-epsilon where ‖x‖ is (k + step) times the sensitivity, for k = 0, 1
    and so on. The norm is as for `KNorm`, which it beats clearly once ε passes the dimension. In
    one dimension it is the `Staircase`. In more, its δ, Rényi DP and composition are those of the
    worst mechanism with its pure ε.

    For the Euclidean norm no ε-DP additive noise has a lower mean squared error (Kulesza, Suresh
    and Wang, arXiv 2601.14597).

    Args:
        epsilon: The pure ε of one use, above 0.
        sensitivity: An `L2Sensitivity`, or a `VectorSensitivity` whose ``l0`` is ``dimension``.
            In one dimension a number will do.
        dimension: The number of entries, from 1 to 10,000.
        step: Where in each stair the density falls, in [0, 1]. The default minimizes the mean
            squared error, and in one dimension is the `Staircase`'s.

    Raises:
        ValueError: If a number is out of range, or the sensitivity does not fit the dimension.

    Examples:
        >>> import r2dpjax as r2
        >>> print(r2.Lp(2)(JointStaircase(8.0, r2.L2Sensitivity(1.0), dimension=3)).round(4))
        0.157
    """

    epsilon: Parameter = parameter("epsilon", POSITIVE)
    sensitivity: GaussianSensitivityField = sensitivity_field(takes_l2=True)
    dimension: Parameter = parameter("dimension", DIMENSION)
    step: Parameter = parameter("step", PROBABILITY)

    def __init__(
        self,
        epsilon: ArrayLike,
        sensitivity: SensitivityLike | L2Sensitivity = 1.0,
        dimension: ArrayLike = 1,
        step: ArrayLike | None = None,
    ) -> None:
        self.epsilon = epsilon = as_real("epsilon", epsilon)
        self.sensitivity = sensitivity
        self.dimension = dimension = as_real("dimension", dimension)
        self.step = _default_step(epsilon, dimension) if step is None else step

    @property
    def _top(self) -> Array:
        return xp.where(self.step == 0, 1.0, self.step)  # the same density

    def _radii(self, band: Band, x: Array, smooth: Array | bool = False) -> tuple[Array, Array]:
        part = x - jnp.floor(x)
        nearest = jnp.where(part < self._top, self._top - part, 1 - part + self._top)
        return band.sum(nearest, smooth)

    def _log_weight(self, power: Array) -> Array:
        return log_power_sum(power, self.epsilon, self._top)

    def _draw_radii(self, key: Array, shape: Shape) -> Array:
        """Draw each stair by the rejection that `StairBall` explains."""
        d, fall, top = jax.lax.stop_gradient((self.dimension, self.epsilon, self._top))
        before = jnp.maximum(jnp.floor(d / fall - top), 0.0)
        mode = before + (d * jnp.log1p(1 / (before + top)) > fall)
        block = jnp.ceil((1 + jnp.sqrt(2 * d)) / fall) + 1

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            count, found = state
            uniform = tfd().Uniform(jnp.zeros(()), jnp.ones(()))
            far, near, coin = uniform.sample((3, *shape), seed=jax.random.fold_in(key, count))
            blocks, within = jnp.floor(-jnp.log1p(-far)), jnp.floor((2 * near - 1) * block)
            k = mode + within + jnp.where(within < 0, -blocks, blocks) * block
            log_ratio = d * jnp.log((k + top) / (mode + top)) - fall * (k - mode)
            kept = (k >= 0) & (jnp.log1p(-coin) <= log_ratio + blocks)
            return count + 1, jnp.where(jnp.isnan(found) & kept, k, found)

        start = jnp.zeros((), int), jnp.full(shape, jnp.nan)
        unfinished = lambda state: jnp.isnan(state[1]).any() & (state[0] < _MOST_ROUNDS)  # noqa: E731
        stairs = jax.lax.while_loop(unfinished, attempt, start)[1]
        # The stair jumps as either parameter moves, so a draw has no derivative in them.
        jumps = (nan_derivative(x, jumps=True) for x in (self.epsilon, self.step))
        return (stairs + top) * math.prod(jumps)

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array, Array]:
        batch = jnp.broadcast_shapes(self.batch_shape, breakpoints.shape[1:])
        falls = (leading(np.arange(_EXACT_STAIRS + 1.0), len(batch)) + self._top) * self._unit
        junction = falls[-1:] + _JUNCTION * self._unit
        parts = falls, junction, leading(breakpoints, len(batch))
        edges = self._edges(jnp.concatenate([jnp.broadcast_to(x, (len(x), *batch)) for x in parts]))
        # A disc's density ends like a square root, which is smooth in these nodes.
        nodes, shares = (leading(x[::-1], len(batch)) for x in gauss_legendre(PANEL_NODES))
        end, width = edges[1:, None], jnp.diff(edges, axis=0)[:, None]
        x, weights = (
            y.reshape(-1, *batch) for y in (end - width * nodes**2, width * shares * 2 * nodes)
        )

        radii = functools.partial(self._radii, smooth=x > junction)
        log_height = self._log_height(x / self._unit, radii)
        return x, weights, log_height + jnp.log(2 / self._unit)

    def pair(self) -> Pair:
        # The loss is ε, -ε or 0. Only in one dimension is the probability of ε known.
        top, ratio = self._top, xp.exp(-self.epsilon)
        gained = xp.where(2 * top < 1, 2 * top, 1.0) * -xp.expm1(-self.epsilon)
        single = (gained + ratio) / (2 * (top + (1 - top) * ratio))
        mass = xp.where(self.dimension == 1, single, xp.expit(self.epsilon))
        return ThreePointPair(xp.broadcast_to(mass, self.batch_shape), xp.asarray(self.epsilon))

    def exact_sampler(self) -> Sampler:
        lengths = rational(self._unit), rational(self.step) or Fraction(1)
        return StairBall(int(self.dimension), self._is_euclidean, rational(self.epsilon), *lengths)


@float64
def _default_step(epsilon: Array, dimension: Array) -> Any:
    with using_numpy(is_concrete(epsilon, dimension)):
        odds = xp.exp(-abs(epsilon) / 2)
        return xp.where(dimension == 1, odds / (1 + odds), least_variance(epsilon, dimension)[0])


def least_variance(epsilon: Array, dimension: Array) -> tuple[Array, Array]:
    """Return the step at which the radius has the least mean square, and the log of that."""
    epsilon, d = xp.broadcast_arrays(epsilon, stop_gradient(dimension))
    fixed = stop_gradient(epsilon)

    def log_variance(log_step: Array, fall: Array = fixed) -> Array:
        step = xp.exp(log_step)
        return log_power_sum(d + 2, fall, step) - log_power_sum(d, fall, step)

    def zoom(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        middle, reach, spread = state
        trials = middle + reach * leading(2 * _SHARES - 1, d.ndim)
        values = log_variance(trials)
        best = xp.take_along_axis(trials, values.argmin(0)[None], 0)[0]
        return best, reach * 2 / (len(_SHARES) - 1), xp.maximum(spread, xp.ptp(values, axis=0))

    # Once ε passes the dimension, the top stair holds most of the mass and is about e^(-ε/d) long.
    reach = xp.minimum(fixed / d + 3, 500.0) / 2
    log_step, _, spread = fori_loop(0, _ZOOMS, zoom, (-reach, reach, xp.zeros_like(reach)))
    strict = (spread > _FLAT) & (log_step < 0)

    def slope(log_step: Array) -> Array:
        found = jax.jvp(lambda x: log_variance(x, epsilon), (log_step,), (xp.ones_like(log_step),))
        return xp.where(strict, found[1], log_step)

    log_step = implicit(slope, xp.where(strict, log_step, 0.0))
    return xp.exp(log_step), log_variance(log_step, epsilon)
