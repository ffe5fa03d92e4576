"""The Mallows distance between a sample and its noisy version."""

import jax
import jax.numpy as jnp
from jax import Array

from r2dpjax.metrics.sampled import SampledMetric
from r2dpjax.numerics.quadrature import leading
from r2dpjax.runtime.checks import POSITIVE, parameter
from r2dpjax.runtime.types import ArrayLike, Parameter

_LEAST_GAP = 1e-300
"""Keeps a gap off 0, where its power has no derivative."""

_MOST_COUNTED = 256
"""Up to this length, comparing all pairs in vector instructions is quicker than XLA's sort."""


class Mallows(SampledMetric):
    """E[(mean |sort(prior + noise) - sort(prior)|^p)^(1/p)]. Lower is better.

    That is the Wasserstein distance of order p between the two empirical distributions.

    **The prior must be public**: the law is published, and one tuned on private data leaks that
    data.

    Args:
        p: The order of the distance, above 0.
        prior: A sample like the one to be released, such as a degree sequence. It is a vector of
            up to 2^20 finite numbers.
        draws: How many noisy samples are averaged. The default makes about 16,000 noise values in
            all, and the limit is 2^23 values.
        key: For the simulated noise. The default is a fixed key.

    Raises:
        ValueError: If a number is out of range, or ``prior`` is not such a vector.

    Examples:
        >>> import r2dpjax as r2
        >>> print(Mallows(1, prior=[0.0, 100.0, 200.0])(r2.Laplace(2.0)).round(2))
        0.5
    """

    p: Parameter = parameter("p", POSITIVE)

    def __init__(
        self, p: ArrayLike, prior: ArrayLike, draws: int | None = None, key: Array | None = None
    ) -> None:
        self.p = p
        self._set_prior(prior, draws, key)

    def _distance(self, prior: Array, noisy: Array) -> Array:
        if len(prior) <= _MOST_COUNTED:
            differences = noisy - jnp.sort(prior.ravel())[_ranks(jax.lax.stop_gradient(noisy))]
        else:
            differences = jnp.sort(noisy, axis=0) - jnp.sort(prior, axis=0)
        log_gaps = jnp.log(jnp.abs(differences) + _LEAST_GAP)
        return jnp.exp(jax.nn.logmeanexp(self.p * log_gaps, axis=0) / self.p)


def _ranks(values: Array) -> Array:
    """Return each value's place along the first axis, as a stable sort would order them."""
    places = leading(jnp.arange(len(values)), values.ndim - 1)

    def count(place: Array, ranks: Array) -> Array:
        return ranks + jnp.where(place < places, values[place] <= values, values[place] < values)

    return jax.lax.fori_loop(0, len(values), count, jnp.zeros(values.shape, jnp.int32))
