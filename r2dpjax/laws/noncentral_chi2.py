"""The noncentral chi-squared law."""

import functools
import warnings
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import SMALLEST_RATE, Free, Law, WarmStart
from r2dpjax.laws.gamma import gamma_log_mgf
from r2dpjax.laws.linear_combination import scaled
from r2dpjax.runtime.checks import NON_NEGATIVE, POSITIVE, parameter
from r2dpjax.runtime.derivatives import first_derivative_only, nan_derivative, with_derivative
from r2dpjax.runtime.imports import tfd, tfp
from r2dpjax.runtime.types import ArrayLike, Numeric, Parameter, Shape

_LARGEST_DIFFERENTIABLE_DF = 1e7
"""Beyond it, JAX's derivative of a Gamma draw in its shape loses its digits."""

_NEARLY_CENTRAL = 1e-200
"""Gives the same draws as a noncentrality of 0, and a square root whose slope is finite."""


class NoncentralChi2(Law):
    """The noncentral χ² law: K(t) = noncentrality · t/(1 - 2t) - (df/2) · log(1 - 2t).

    It has a pole at t = 1/2. It has no scale parameter, so the optimizer returns it inside a
    one-term `LinearCombination`.

    Attributes:
        df: The degrees of freedom, above 0. They need not be whole.
        noncentrality: 0 or more. The mean rate is ``df + noncentrality``.

    Raises:
        ValueError: If a parameter is out of range or not finite.

    Examples:
        >>> print(NoncentralChi2(df=7.0, noncentrality=1.5).mean())
        8.5
    """

    df: Parameter = parameter("df", POSITIVE)
    noncentrality: Parameter = parameter("noncentrality", NON_NEGATIVE)

    def log_mgf(self, t: ArrayLike) -> Array:
        t = jnp.asarray(t)
        safe = jnp.where(t < 0.5, t, 0.0)
        inverse = 1 / (1 - 2 * safe)
        # The first form's derivative cancels for large -t, and the second's value near 0.
        ratio = jnp.where(safe > -1, safe * inverse, (inverse - 1) / 2)
        return self.noncentrality * ratio + gamma_log_mgf(self.df / 2, 2 * t)

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        rates = _draw(shape, key, *jax.lax.stop_gradient((self.df, self.noncentrality)))
        rule = functools.partial(_draw_tangent, shape)
        rates = with_derivative(rates, rule, self.df, self.noncentrality, key)
        return jnp.maximum(rates, SMALLEST_RATE)

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        return {"df": Free(0.03, 1.0, point=1e13), "noncentrality": Free(0.5, 5.0, point=0.0)}

    @classmethod
    def from_free(cls, **free: Numeric) -> Law:
        df, noncentrality = free["df"], free["noncentrality"]
        return scaled(cls(df, noncentrality), 1 / (df + noncentrality))

    @classmethod
    def warm_start(cls, gap: Array, odds: Array) -> WarmStart:
        """Stand in for the low rate with the spike near 0 that a small df gives."""
        free = {"df": 0.03 / (1 + odds), "noncentrality": jnp.minimum(3 / odds, 8.0)}
        return WarmStart(1.0, gap / (1 + odds), free)

    def mgf_tail_index(self) -> Numeric:
        return self.df / 2


def _draw(shape: Shape, key: Array, df: Array, noncentrality: Array) -> Array:
    with warnings.catch_warnings():  # a derivative is traced outside the filter of `sample`
        warnings.filterwarnings("ignore", "shape requires ndarray", DeprecationWarning)
        return tfd().NoncentralChi2(df, noncentrality).sample(shape, seed=key)


def _draw_tangent(
    shape: Shape, x: Array, inputs: Sequence[Array], tangents: dict[int, Array]
) -> Array:
    """Take TFP's pathwise derivative where it has one, and implicit reparameterization elsewhere.

    It has none in the noncentrality if df <= 1, where it draws a Poisson count, nor at 0, where it
    takes a square root. At a fixed value of the CDF that derivative is the density for df + 2 over
    that for df, which is a ratio of Bessel functions. Second derivatives are then NaN.
    """
    key, centre = inputs[2], jax.lax.stop_gradient(inputs[1])
    rough = (inputs[0] <= 1) | (centre < _NEARLY_CENTRAL)

    def pathwise(moved: dict[int, Array]) -> Array:
        df, noncentrality = (moved.get(i, inputs[i]) for i in (0, 1))
        df = first_derivative_only(df) * nan_derivative(df, df > _LARGEST_DIFFERENTIABLE_DF)
        noncentrality = jnp.where(rough, jnp.maximum(centre, _NEARLY_CENTRAL), noncentrality)
        return _draw(shape, key, df, noncentrality)

    tangent = jax.jvp(pathwise, ({i: inputs[i] for i in tangents},), (tangents,))[1]
    if 1 in tangents:
        x, order = jax.lax.stop_gradient((x, inputs[0] / 2))
        z = jnp.sqrt(jnp.maximum(centre * x, _NEARLY_CENTRAL))
        ratio = tfp().math.bessel_iv_ratio(jnp.where(rough, order, 1.0), jnp.where(rough, z, 1.0))
        tangent += jnp.where(rough, x * (ratio / z), 0.0) * tangents[1]
    return tangent * (nan_derivative(inputs[0], rough) * nan_derivative(inputs[1], rough))
