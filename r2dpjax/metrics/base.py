"""What every metric has, and what the solvers ask of one."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Laplace, Mechanism
from r2dpjax.numerics.checks import Checked, check_type
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.tracing import is_traced


class Data(Checked):
    """An array that a metric holds as a whole, and that does not make a batch of metrics."""

    array: Real


class Scaling(NamedTuple):
    """How a metric follows a change of units. A sweep solves such problems only once."""

    lengths: tuple[str, ...]  # the parameters that are in the query's units
    value_is_length: bool


class Metric(Checked):
    """A measure of utility, called on a mechanism. For a vector it describes one entry.

    A plain function of a mechanism also serves as a metric to minimize. Subclass this to give
    one parameters that broadcast and differentiate, or to maximize it: declare the parameters
    as scalar fields, and write `evaluate` for a single mechanism.
    """

    maximize: ClassVar[bool] = False

    is_closed_form: ClassVar[bool] = False
    """Whether it needs the MGF at a few points only, so that many problems fit in a cache."""

    unit_scaling: ClassVar[Scaling | None] = None

    @kernel()
    def __call__(self, mechanism: Mechanism) -> Array:
        check_type("mechanism", mechanism, Mechanism, "a mechanism such as r2.R2DP(law)")
        return self.evaluate(mechanism)

    @abc.abstractmethod
    def evaluate(self, mechanism: Mechanism) -> Array:
        """Compute the metric with JAX operations."""

    def search_objective(self, mechanism: Mechanism) -> Array:
        """Return what the search minimizes: lower is better, and ideally linear in log(rate)."""
        value = self.evaluate(mechanism)
        return -value if self.maximize else value

    def resampled(self, key: Array) -> "Metric":
        """Return the metric with random numbers that the search has not been fitted to."""
        return self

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


def as_metric(metric: Any) -> Metric:
    """Accept a metric, or a function of a mechanism."""
    if isinstance(metric, Metric):
        return metric
    if isinstance(metric, type) or not callable(metric):
        raise TypeError(
            f"metric must be like r2.Usefulness(0.1), or a function of a mechanism, got {metric!r}"
        )
    return FunctionMetric(metric)


class LossMetric(Metric):
    """A monotone function of an expected loss of the noise.

    The expected loss is linear in the law, so the best of all laws can be found and certified.
    """

    @abc.abstractmethod
    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        """Return the log of the expected loss."""

    def value_at_log_loss(self, log_loss: Real) -> Array:
        """Return the metric's value at that log-loss."""
        return jnp.exp(log_loss)

    def evaluate(self, mechanism: Mechanism) -> Array:
        return self.value_at_log_loss(self.log_expected_loss(mechanism))

    def search_objective(self, mechanism: Mechanism) -> Array:
        return self.log_expected_loss(mechanism)


class TwoBasinMetric(LossMetric):
    """A loss whose Lagrangian is proved to have at most two local minima in the rate.

    The direct solver then needs no grid. The proof is in docs/mathematics.md.
    """

    tangent_rounds: ClassVar[int] = 12
    """How many rounds the direct solver needs for any parameters."""

    @abc.abstractmethod
    def rate_at_slope(self, log_slope: Real) -> Array:
        """Return the rate u at which Laplace noise's loss c has log(-c′(u)) = ``log_slope``."""

    @abc.abstractmethod
    def guess_rates(self, epsilon: Real, shift: Real) -> tuple[Array, Array]:
        """Return the optimal rates, times ``shift``, in the limit where they lie far apart."""


class LevelMetric(Metric):
    """The least value at which an expected loss, which falls as the value grows, meets a level.

    Bisection on the value turns the direct solver and its certificate to such a metric.
    """

    @abc.abstractmethod
    def loss_at(self, value: Real) -> LossMetric:
        """Return the loss that belongs to a value."""

    @abc.abstractmethod
    def log_level(self) -> Array:
        """Return the log of the level that the loss must meet."""

    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        return jnp.log(self.evaluate(mechanism))

    def value_at_log_loss(self, log_loss: Real) -> Array:
        return jnp.exp(log_loss)

    def search_objective(self, mechanism: Mechanism) -> Array:
        return self.log_expected_loss(mechanism)
