"""Divergences between a histogram and its noisy version."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from r2dpjax.metrics.sampled import SampledMetric
from r2dpjax.runtime.checks import POSITIVE, Rule, parameter
from r2dpjax.runtime.types import ArrayLike, Parameter

_NEAR_KL = 1e-9
"""Within this of order 1 the KL divergence is returned, as dividing by order - 1 loses more."""


class RenyiDivergence(SampledMetric):
    """The mean Rényi divergence of a histogram P from its noisy version Q. Lower is better.

    That is log(Σ P^order · Q^(1 - order)) / (order - 1), and the KL divergence at order 1.
    Noisy counts are clipped at 0. Both histograms are then smoothed and normalized.

    **The prior must be public**: the law is published, and one tuned on private data leaks that
    data.

    Args:
        order: The order of the divergence, above 0.
        prior: A vector of up to 2^20 public counts, each 0 or more.
        smoothing: Added to each bin, above 0. Without it an emptied bin would make the divergence
            infinite.
        draws: How many noisy histograms are averaged. The default makes about 16,000 noise values
            in all, and the limit is 2^23 values.
        key: For the simulated noise. The default is a fixed key.

    Raises:
        ValueError: If a number is out of range, or ``prior`` is not such a vector.

    Examples:
        >>> import r2dpjax as r2
        >>> print(RenyiDivergence(2, prior=[500.0, 500.0])(r2.Laplace(1.0)).round(6))
        4e-06
    """

    order: Parameter = parameter("order", POSITIVE)
    smoothing: Parameter = parameter("smoothing", POSITIVE)

    def __init__(
        self,
        order: ArrayLike,
        prior: ArrayLike,
        smoothing: ArrayLike = 0.5,
        draws: int | None = None,
        key: Array | None = None,
    ) -> None:
        self.order, self.smoothing = order, smoothing
        self._set_prior(prior, draws, key)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        prior = self.prior.array
        yield Rule("prior", prior.min(), (prior >= 0).all(), "counts of 0 or more")

    def _distance(self, prior: Array, noisy: Array) -> Array:
        p, own, whole = self._growth(prior, noisy)
        log_ratio = jnp.log1p(whole) - jnp.log1p(own)
        # Σ P · (Q/P - 1) is 0. Adding it removes the first-order terms, which would cancel.
        centring = jnp.expm1(-log_ratio)
        kl = (p * (log_ratio + centring)).sum(0)
        near_one = jnp.abs(self.order - 1) < _NEAR_KL
        power = jnp.where(near_one, 1.0, self.order - 1)
        tilted = power * log_ratio
        mild = tilted.max(0) < 100
        excess = (p * (jnp.expm1(jnp.where(mild, tilted, 0.0)) + power * centring)).sum(0)
        log_sum = jnp.where(mild, jnp.log1p(excess), logsumexp(tilted, axis=0, b=p))
        return jnp.where(near_one, kl, log_sum / power)

    def _growth(self, prior: Array, noisy: Array) -> tuple[Array, Array, Array]:
        """Return P, and by what share the noise has raised each count and their total."""
        counts, change = prior + self.smoothing, jnp.maximum(noisy, 0.0) - prior
        return counts / counts.sum(0), change / counts, change.sum(0) / counts.sum(0)


class KLDivergence(RenyiDivergence):
    """The mean of Σ P · log(P/Q): `RenyiDivergence` at order 1. **The prior must be public.**

    Args:
        prior: A vector of up to 2^20 public counts, each 0 or more.
        smoothing: Added to each bin of both histograms, above 0.
        draws: How many noisy histograms are averaged. The default makes about 16,000 noise values
            in all, and the limit is 2^23 values.
        key: For the simulated noise. The default is a fixed key.

    Raises:
        ValueError: If a number is out of range, or ``prior`` is not such a vector.

    Examples:
        >>> import r2dpjax as r2
        >>> print(KLDivergence(prior=[500.0, 500.0])(r2.Laplace(1.0)).round(6))
        2e-06
    """

    def __init__(
        self,
        prior: ArrayLike,
        smoothing: ArrayLike = 0.5,
        draws: int | None = None,
        key: Array | None = None,
    ) -> None:
        super().__init__(1.0, prior, smoothing, draws, key)

    def _distance(self, prior: Array, noisy: Array) -> Array:
        p, own, whole = self._growth(prior, noisy)
        # Σ P · own = whole, so the linear terms add up to 0. Each bracket is then of second order.
        return (p * (own - jnp.log1p(own))).sum(0) - (whole - jnp.log1p(whole))
