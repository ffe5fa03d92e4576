"""What every law has, and what follows from its log-MGF."""

import abc
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.derivative_check import derivative_rules
from r2dpjax.laws.moments import inverse_moment_by_quadrature, log_mgf_and_slope, mean_rate
from r2dpjax.runtime.checks import FINITE, Checked, enforce, nan_unless
from r2dpjax.runtime.kernels import is_trusted, kernel, sampler
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.types import ArrayLike, Numeric, Shape

SMALLEST_RATE = 1e-307
"""Samplers round a rate that underflows up to this, so that a rate is never 0."""

_FAR_OUT = 1e60  # in units of the noise's scale, where only a power law is left of the tail
_INDEX_ROUNDING = 1e-13
"""A tail index is lowered by this share, so that the moment of exactly that order diverges."""


class Free(NamedTuple):
    """A positive parameter that the optimizer may move, as `Law.free_parameters` lists them.

    Random starts are log-uniform on ``[low, high]``, for a law whose mean is about 1.

    Attributes:
        low: The least starting value.
        high: The largest starting value.
        point: With every parameter at its ``point``, the law is concentrated at 1. None means
            that it cannot be.

    Examples:
        >>> import r2dpjax as r2
        >>> r2.Uniform.free_parameters()
        {'gap': Free(low=2.0, high=20.0, point=0.0)}
    """

    low: float
    high: float
    point: float | None = None


class WarmStart(NamedTuple):
    """The rate ``constant + weight · u``, where u has these free parameters."""

    constant: Numeric
    weight: Numeric
    free: Mapping[str, Numeric]


class Law(Checked):
    """The law of a positive random rate. Subclass it to define your own.

    A subclass declares its parameters as fields and writes `log_mgf` with JAX operations,
    elementwise in ``t``. That is enough for accounting, metrics, optimization and `release`;
    `sample` is needed only to simulate. The optimizer takes each field to be a positive number,
    unless `free_parameters` and `from_free` say otherwise.

    The derivatives come from `jax.grad`, which differentiates a guard at t = 0 as it is written.
    The accountants check them against the function's values, and refuse a law where they differ.

    Examples:
        >>> import jax, jax.numpy as jnp, r2dpjax as r2
        >>> class Exponential(r2.Law):
        ...     scale: jax.Array
        ...     def log_mgf(self, t):
        ...         return jnp.where(self.scale * t < 1, -jnp.log1p(-self.scale * t), jnp.inf)
        >>> print(Exponential(3.0).mean())
        3.0
    """

    scale_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that are multiplied when the rate is."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "log_mgf" in vars(cls):
            argument = list(inspect.signature(cls.log_mgf).parameters)[1]
            cls.log_mgf = kernel(**{argument: FINITE})(cls.log_mgf)  # type: ignore[method-assign]
            for closed_form in ("mgf_tail_index", "log_inverse_moment"):
                if closed_form not in vars(cls):  # a parent's belongs to the parent's MGF
                    setattr(cls, closed_form, vars(Law)[closed_form])
        if "sample" in vars(cls):
            cls.sample = sampler(cls.sample)  # type: ignore[method-assign]

    @abc.abstractmethod
    def log_mgf(self, t: ArrayLike) -> Array:
        """Return K(t) = log E[e^(tu)], which is +inf at and past a pole.

        Args:
            t: Finite numbers, which broadcast against the law's batch.

        Returns:
            K at each ``t``.

        Raises:
            ValueError: If ``t`` is not finite. A traced one gives NaN instead.

        Examples:
            >>> import r2dpjax as r2
            >>> print(r2.Gamma(2.0, 1.0).log_mgf(-1.0).round(4))
            -1.3863
        """

    def sample(self, key: Array, shape: Shape = ()) -> Array:
        """Draw rates, for simulation only.

        Args:
            key: A JAX key.
            shape: How many to draw from each law of the batch, as a tuple or an integer.

        Returns:
            Positive rates of shape ``shape + batch_shape``.

        Raises:
            TypeError: If ``key`` is not a JAX key.
            ValueError: If a size is negative.
            NotImplementedError: If a subclass has not written this method.

        Examples:
            >>> import jax, r2dpjax as r2
            >>> print(r2.PointMass(2.0).sample(jax.random.key(0), 3))
            [2. 2. 2.]
        """
        raise NotImplementedError(
            f"{type(self).__name__} cannot be sampled: give it a method sample(self, key, shape)"
        )

    @kernel(t=FINITE)
    def mgf(self, t: ArrayLike) -> Array:
        """Return M(t) = E[e^(tu)].

        Args:
            t: Finite numbers, which broadcast against the law's batch.

        Returns:
            M at each ``t``, which is inf at and past a pole.

        Raises:
            ValueError: If ``t`` is not finite. A traced one gives NaN instead.

        Examples:
            >>> import r2dpjax as r2
            >>> print(r2.Gamma(2.0, 1.0).mgf([-1.0, 1.0]))
            [0.25  inf]
        """
        return jnp.exp(self.log_mgf(t))

    @float64
    def mean(self) -> Array:
        """Return E[u] = K′(0).

        Returns:
            The mean rate, of shape ``batch_shape``.

        Raises:
            ValueError: If the derivative of your own `log_mgf` does not match its values.

        Examples:
            >>> import r2dpjax as r2
            >>> print(r2.Uniform(1.0, 3.0).mean())
            2.0
        """
        valid = True if is_trusted() else enforce(derivative_rules(self, []))
        return nan_unless(mean_rate(self), valid)

    @property
    @float64
    def batch_shape(self) -> Shape:
        """The shape of a batch of laws, or () for a single one."""
        return jax.eval_shape(lambda: self.log_mgf(0.0)).shape

    @classmethod
    def free_parameters(cls) -> Mapping[str, Free]:
        """Name the positive numbers that the optimizer searches over.

        Returns:
            A `Free` for each name. By default every field that is not static starts in [0.1, 10].
        """
        fields = (f for f in dataclasses.fields(cls) if not f.metadata.get("static"))
        return {field.name: Free(0.1, 10.0) for field in fields}

    @classmethod
    def from_free(cls, **free: Numeric) -> "Law":
        """Build a law from values of its `free_parameters`.

        Args:
            **free: A positive number for each name.

        Returns:
            The law. The search sets its scale afterwards, to meet the guarantee.
        """
        return cls(**free)

    @classmethod
    def warm_start(cls, gap: Array, odds: Array) -> "WarmStart | None":
        """Start a search near the rate that is 1 at these odds and else 1 + gap, if it can be."""
        return None

    @classmethod
    def search_surrogate(cls, linear: bool) -> type["Law"]:
        """Return the class to search in: this one, or a cheaper one that has a `full_law`.

        ``linear`` says that both the objective and the constraint are linear in the law.
        """
        return cls

    def full_law(self) -> "Law":
        """Return the law for which this one is a `search_surrogate`."""
        return self

    def mgf_tail_index(self) -> Numeric:
        """Return the a for which M(-x) decays like x^-a, or a huge number if it is faster."""
        x = _FAR_OUT / mean_rate(self)
        value, slope = log_mgf_and_slope(self, -x)
        return jnp.where(value > -jnp.inf, x * slope * (1 - _INDEX_ROUNDING), jnp.inf)

    def log_inverse_moment(self, p: Array) -> Array:
        """Return log E[u^-p], which is +inf from the tail index on."""
        mean, index = jax.lax.stop_gradient((mean_rate(self), self.mgf_tail_index()))
        return inverse_moment_by_quadrature(self.log_mgf, p, mean, index)


def sample_broadcast(law: Law, key: Array, shape: Shape) -> Array:
    """Draw independent rates of exactly ``shape``, to which the law's batch broadcasts."""
    batch = law.batch_shape
    rank = len(batch)
    front, back = shape[: len(shape) - rank], shape[len(shape) - rank :]
    repeats = tuple(size if own == 1 else 1 for size, own in zip(back, batch, strict=True))
    draws = law.sample(key, front + repeats)
    pairs = [len(front) + axis + offset for axis in range(rank) for offset in (0, rank)]
    return draws.transpose(*range(len(front)), *pairs).reshape(shape)
