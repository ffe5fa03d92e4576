"""What every metric has, and what the solvers ask of one."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.numerics.checks import Checked, check_type
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.precision import Real


class Metric(Checked):
    """A measure of utility, called on a mechanism. For a vector it describes one entry.

    A plain function of a mechanism also serves as a metric to minimize. Subclass this to give
    one parameters that broadcast and differentiate, or to maximize it: declare the parameters
    as scalar fields, and write `evaluate` for a single mechanism.
    """

    maximize: ClassVar[bool] = False

    @kernel()
    def __call__(self, mechanism: Mechanism) -> Array:
        check_type("mechanism", mechanism, Mechanism, "a mechanism such as r2.R2DP(law)")
        return self.evaluate(mechanism)

    @abc.abstractmethod
    def evaluate(self, mechanism: Mechanism) -> Array:
        """Compute the metric with JAX operations."""

    def _objective(self, mechanism: Mechanism) -> Array:
        """Return what the search minimizes: lower is better, and ideally linear in log(rate)."""
        value = self.evaluate(mechanism)
        return -value if self.maximize else value


class LossMetric(Metric):
    """A monotone function of an expected loss of the noise.

    The expected loss is linear in the law, so the best of all laws can be found and certified.
    """

    @abc.abstractmethod
    def _log_loss(self, mechanism: Mechanism) -> Array:
        """Return the log of the expected loss."""

    def _from_log_loss(self, log_loss: Real) -> Array:
        """Return the metric's value at that log-loss."""
        return jnp.exp(log_loss)

    def evaluate(self, mechanism: Mechanism) -> Array:
        return self._from_log_loss(self._log_loss(mechanism))

    def _objective(self, mechanism: Mechanism) -> Array:
        return self._log_loss(mechanism)


class TwoBasinMetric(LossMetric):
    """A loss whose Lagrangian is proved to have at most two local minima in the rate.

    The direct solver then needs no grid. The proof is in docs/mathematics.md.
    """

    @abc.abstractmethod
    def _rate_at_slope(self, log_slope: Real) -> Array:
        """Return the rate u at which Laplace noise's loss c has log(-c′(u)) = ``log_slope``."""
