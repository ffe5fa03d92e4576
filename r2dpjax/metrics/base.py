"""What every metric has, and what the solvers ask of one."""

import abc
import enum
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Laplace, Mechanism
from r2dpjax.runtime.checks import Checked, check_type
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.tracing import is_traced
from r2dpjax.runtime.types import Numeric


class Data(Checked):
    """An array that a metric holds as a whole, and that does not make a batch of metrics."""

    array: Array

    def __repr__(self) -> str:
        is_key = jax.dtypes.issubdtype(getattr(self.array, "dtype", float), jax.dtypes.prng_key)
        return "Data(array=<key>)" if is_key else super().__repr__()


class Scaling(NamedTuple):
    """How a metric follows a change of units. A sweep solves such problems only once."""

    lengths: tuple[str, ...]  # the parameters that are in the query's units
    value_is_length: bool


def definition_depth(kind: type, *names: str) -> int:
    """Return how far up the method resolution order the newest of these members was written."""

    def depth(name: str) -> int:
        member = inspect.getattr_static(kind, name)
        return max(i for i, base in enumerate(kind.__mro__) if vars(base).get(name) is member)

    return min(depth(name) for name in names if hasattr(kind, name))


class Metric(Checked):
    """A measure of utility, called on a mechanism. For a vector it describes one entry.

    A plain function of a mechanism also serves as a metric to minimize. Subclass this to give
    one parameters that broadcast and differentiate, or to maximize it: declare the parameters
    as scalar fields, and write `evaluate` for a single mechanism. docs/extending-metrics.md has
    examples.

    Examples:
        >>> import r2dpjax as r2
        >>> class NotTooHigh(r2.Metric):
        ...     limit: float
        ...     maximize = True
        ...     def evaluate(self, mechanism):
        ...         return mechanism.cdf(self.limit)
        >>> print(NotTooHigh(1.0)(r2.Laplace(1.0)).round(4))
        0.8161
    """

    maximize: ClassVar[bool] = False
    """Whether a higher value is better."""

    is_closed_form: ClassVar[bool] = False
    """Whether it needs the MGF at a few points only, so that many problems fit in a cache."""

    unit_scaling: ClassVar[Scaling | None] = None
    """How the metric follows a change of units, if it does. A subclass does not inherit it."""

    former_names: ClassVar = {"_objective": "search_objective", "_fresh": "resampled"}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not hasattr(cls, "log_expected_loss"):
            return
        # A parent's objective is about the parent's value, so a new value or loss gets a new one.
        value, objective = (definition_depth(cls, x) for x in ("evaluate", "search_objective"))
        if value < min(objective, definition_depth(cls, "log_expected_loss", "loss_at")):
            cls.search_objective = vars(Metric)["search_objective"]  # type: ignore[method-assign]
        elif definition_depth(cls, "log_expected_loss") < objective:
            cls.search_objective = vars(LossMetric)["search_objective"]  # type: ignore[method-assign]

    @kernel()
    def __call__(self, mechanism: Mechanism) -> Array:
        """Measure a mechanism's noise, compiled and in float64.

        Args:
            mechanism: Additive noise, or a batch of it.

        Returns:
            The value, in the broadcast shape of the batch and the metric's parameters.

        Raises:
            TypeError: If ``mechanism`` is not a `Mechanism`.
            ValueError: If a parameter is out of range. A traced one gives NaN instead.
        """
        check_type("mechanism", mechanism, Mechanism, "a mechanism such as r2.R2DP(law)")
        return self.evaluate(mechanism)

    @abc.abstractmethod
    def evaluate(self, mechanism: Mechanism) -> Array:
        """Compute the metric with JAX operations. A subclass writes this; users call the metric.

        Args:
            mechanism: The noise to measure, already checked.

        Returns:
            The metric's value.
        """

    def search_objective(self, mechanism: Mechanism) -> Array:
        """Return what the search minimizes: lower is better, and ideally linear in log(rate)."""
        value = self.evaluate(mechanism)
        return -value if self.maximize else value

    def resampled(self, key: Array) -> "Metric":
        """Return the metric with random numbers that the search has not been fitted to."""
        return self

    def is_even(self) -> bool:
        """Say whether errors of both signs are known to count alike, so symmetric noise is best."""
        return False

    def closes_over_tracer(self) -> bool:
        """Say whether a user's function in this metric uses a value that is being traced."""
        if all(map(eqx.is_array, jax.tree.leaves(self))):
            return False
        return is_traced(jax.make_jaxpr(lambda: self.evaluate(Laplace(1.0)))().consts)


class FunctionMetric(Metric):
    """A plain function of a mechanism, to be minimized."""

    function: Callable[[Mechanism], Array]

    def evaluate(self, mechanism: Mechanism) -> Array:
        value = jnp.asarray(self.function(mechanism), float)
        if value.shape != mechanism.batch_shape:
            raise ValueError(
                f"a metric must return one number for a mechanism, got shape {value.shape}"
            )
        return value


def as_metric(metric: object) -> Metric:
    """Accept a metric, or a function of a mechanism."""
    if isinstance(metric, Metric):
        return metric
    if isinstance(metric, type) or not callable(metric):
        raise TypeError(
            f"metric must be like r2.Usefulness(0.1), or a function of a mechanism, got {metric!r}"
        )
    return FunctionMetric(metric)


class LossKind(enum.IntEnum):
    """What is known of a loss of the noise. Each kind includes the one before."""

    UNKNOWN = 0
    RESOLVED = 1
    """It is never negative, and its expectation is computed to rounding."""
    MONOTONE = 2
    """It also never falls as the noise's magnitude grows."""


class LossMetric(Metric):
    """A monotone function of an expected loss of the noise. Subclass it to define your own.

    The expected loss is linear in the law, so under pure ε the direct solver finds the best of
    all laws. Write `log_expected_loss`, and `value_at_log_loss` unless the value is the expected
    loss itself. The optimum is certified only if the class also sets `monotone`.

    Examples:
        >>> import jax.numpy as jnp, r2dpjax as r2
        >>> class TwoMisses(r2.LossMetric):
        ...     monotone = True
        ...     def log_expected_loss(self, mechanism):
        ...         return jnp.log(2 * mechanism.cdf(-1.0) + 2 * mechanism.cdf(-2.0))
        >>> print(TwoMisses()(r2.Laplace(1.0)).round(4))  # 1/e + 1/e²
        0.5032
    """

    former_names: ClassVar = {
        **Metric.former_names,
        "_log_loss": "log_expected_loss",
        "_from_log_loss": "value_at_log_loss",
    }

    @property
    def monotone(self) -> bool:
        """Set this to True to state the assumptions that a certificate rests on.

        They are that `log_expected_loss` gives log E[loss(noise)] to rounding, for a loss that is
        never negative and never falls as |noise| grows. A subclass that replaces the loss or the
        value must state it again.
        """
        return False

    def stated_loss_kind(self) -> LossKind:
        """Return what this class says of its loss. Solvers ask `known_loss_kind` instead."""
        return LossKind.MONOTONE if self.monotone else LossKind.UNKNOWN

    @abc.abstractmethod
    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        """Return log E[loss(noise)], which is inf where that diverges.

        Args:
            mechanism: The noise to take the expectation over.

        Returns:
            One number for each mechanism of a batch.
        """

    def value_at_log_loss(self, log_loss: Numeric) -> Array:
        """Return the metric's value at that log-loss. A lower loss must give a better value.

        Args:
            log_loss: A result of `log_expected_loss`.

        Returns:
            The value, which by default is the expected loss itself.
        """
        return jnp.exp(log_loss)

    def largest_jump(self) -> tuple[Numeric, Numeric]:
        """Return where the loss jumps most, and by how much. A table puts a cell's edge there."""
        return 0.0, 0.0

    def log_chord_excess(self, low: Array, high: Array) -> Array | None:
        """Bound the log of how far the loss's chord between two sizes rises above it, if known."""
        return None

    def evaluate(self, mechanism: Mechanism) -> Array:
        return self.value_at_log_loss(self.log_expected_loss(mechanism))

    def search_objective(self, mechanism: Mechanism) -> Array:
        return self.log_expected_loss(mechanism)


class TwoBasinMetric(LossMetric):
    """A monotone loss whose Lagrangian is proved to have at most two local minima in the rate.

    The direct solver then needs no grid. The proof is in docs/mathematics.md.
    """

    former_names: ClassVar = {
        **LossMetric.former_names,
        "_rate_at_slope": "rate_at_slope",
        "_guess_rates": "guess_rates",
    }

    tangent_rounds: ClassVar[int] = 12
    """How many rounds the direct solver needs for any parameters."""

    @abc.abstractmethod
    def rate_at_slope(self, log_slope: Numeric) -> Array:
        """Return the rate u at which Laplace noise's loss c has log(-c′(u)) = ``log_slope``."""

    @abc.abstractmethod
    def guess_rates(self, epsilon: Numeric, shift: Numeric) -> tuple[Array, Array]:
        """Return the optimal rates, times ``shift``, in the limit where they lie far apart."""


class LevelMetric(Metric):
    """The least value at which an expected loss, which falls as the value grows, meets a level.

    Bisection on the value turns the direct solver and its certificate to such a metric.
    """

    former_names: ClassVar = {
        **LossMetric.former_names,
        "_loss_at": "loss_at",
        "_log_level": "log_level",
    }

    @abc.abstractmethod
    def loss_at(self, value: Numeric) -> LossMetric:
        """Return the loss that belongs to a value."""

    @abc.abstractmethod
    def log_level(self) -> Array:
        """Return the log of the level that the loss must meet."""

    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        """Return the log of the value, which is what the certificate bounds."""
        return jnp.log(self.evaluate(mechanism))

    def value_at_log_loss(self, log_loss: Numeric) -> Array:
        """Invert `log_expected_loss`."""
        return jnp.exp(log_loss)

    def search_objective(self, mechanism: Mechanism) -> Array:
        return self.log_expected_loss(mechanism)
