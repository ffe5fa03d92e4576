"""Error bounds of private learning algorithms, as metrics.

Each is a bound for Laplace noise of scale b, averaged over the law of b, and taken with the
constant 1 in place of O(·). That makes it a function of E|noise| or of a tail of the noise, so
it applies to any mechanism, and `optimize` can certify the best law for it. Lengths are in the
units of a query of sensitivity 1.

Source: Mohammady et al., "R²DP", ACM CCS 2020, the table of error bounds for learning algorithms.
"""

import abc
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics import Lp, Usefulness
from r2dpjax.metrics.base import TwoBasinMetric
from r2dpjax.numerics.special import expm1
from r2dpjax.runtime.checks import POSITIVE, Interval, parameter
from r2dpjax.runtime.types import Numeric, Parameter

_ABOVE_ONE = Interval(1, math.inf)


class _Bound(TwoBasinMetric):
    """A monotone function of another metric's loss, which therefore has the same best law."""

    @abc.abstractmethod
    def _inner(self) -> TwoBasinMetric:
        """Return that metric."""

    def log_expected_loss(self, mechanism: Mechanism) -> Array:
        return self._inner().log_expected_loss(mechanism)

    def search_objective(self, mechanism: Mechanism) -> Array:
        return self._inner().search_objective(mechanism)

    def rate_at_slope(self, log_slope: Numeric) -> Array:
        return self._inner().rate_at_slope(log_slope)

    def guess_rates(self, epsilon: Numeric, shift: Numeric) -> tuple[Array, Array]:
        return self._inner().guess_rates(epsilon, shift)


class LinearSVMBound(_Bound):
    """The records that a linear SVM needs for error ``alpha`` with probability 1 - ``beta``.

    That is log(1/β)/α² + E[b] · (1 + log(1/β))/α, where b is the Laplace scale, so that E[b] is
    the mean absolute noise. Lower is better.

    Attributes:
        alpha: The error to reach, above 0.
        beta: The chance of missing it, strictly between 0 and 1.

    Raises:
        ValueError: If a parameter is out of range.

    Examples:
        >>> import r2dpjax as r2
        >>> print(LinearSVMBound(alpha=0.1, beta=0.05)(r2.Laplace(1.0)).round(2))
        339.53
    """

    alpha: Parameter = parameter("alpha", POSITIVE)
    beta: Parameter = parameter("beta", Interval(0, 1))

    def _inner(self) -> TwoBasinMetric:
        return Lp(1.0)

    def value_at_log_loss(self, log_loss: Numeric) -> Array:
        confidence = -jnp.log(self.beta)
        return confidence / self.alpha**2 + jnp.exp(log_loss) * (1 + confidence) / self.alpha


class NaiveBayesBound(_Bound):
    """The error of a probability that naive Bayes estimates from ``n`` records: E[b]/n.

    Here b is the Laplace scale, so E[b] is the mean absolute noise. Lower is better.

    Attributes:
        n: The number of records.

    Raises:
        ValueError: If ``n`` is not positive and finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(NaiveBayesBound(n=1000)(r2.Laplace(0.5)).round(6))
        0.002
    """

    n: Parameter = parameter("n", POSITIVE)

    def _inner(self) -> TwoBasinMetric:
        return Lp(1.0)

    def value_at_log_loss(self, log_loss: Numeric) -> Array:
        return jnp.exp(log_loss) / self.n


class RobustRegressionBound(_Bound):
    """Robust linear regression's bound for ``n`` records: E[n^(-log(n)/b)].

    With b the Laplace scale, that is the chance that the noise exceeds log(n)². Lower is better.

    Attributes:
        n: The number of records.

    Raises:
        ValueError: If ``n`` is not above 1 and finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(RobustRegressionBound(n=100)(r2.Laplace(0.1)).round(4))
        0.1199
    """

    n: Parameter = parameter("n", _ABOVE_ONE)

    def _inner(self) -> TwoBasinMetric:
        return Usefulness(jnp.log(self.n) ** 2)


class BayesianInferenceBound(_Bound):
    """Bayesian inference's bound: m · n · log(n) · (1 - M(-n/(2 · variables))).

    Higher is better here. The last factor is the chance that the noise stays within
    n/(2 · variables), so minimizing the expression would ask for infinite noise.

    Attributes:
        n: The number of records, above 1.
        m: The number of parameters that are updated, above 0.
        variables: The number of nodes in the network, above 0.

    Raises:
        ValueError: If a parameter is out of range or not finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(BayesianInferenceBound(n=100, m=4, variables=10)(r2.Laplace(0.2)).round(1))
        1164.4
    """

    n: Parameter = parameter("n", _ABOVE_ONE)
    m: Parameter = parameter("m", POSITIVE)
    variables: Parameter = parameter("variables", POSITIVE)

    maximize: ClassVar[bool] = True

    def _inner(self) -> TwoBasinMetric:
        return Usefulness(self.n / (2 * self.variables))

    def value_at_log_loss(self, log_loss: Numeric) -> Array:
        return -expm1(log_loss) * self.m * self.n * jnp.log(self.n)
