"""The entropy of the noise."""

from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.base import Metric


class Entropy(Metric):
    """The differential entropy -E[log f(noise)], in nats. Lower is better.

    It takes no arguments. It is not linear in the law, so its optimum has no certificate.

    Examples:
        >>> import r2dpjax as r2
        >>> print(Entropy()(r2.Laplace(2.0)).round(9))  # 1 + log(2/epsilon)
        1.0
    """

    def evaluate(self, mechanism: Mechanism) -> Array:
        return mechanism.noise_entropy()
