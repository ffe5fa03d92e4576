"""Metrics that compare a public prior with its noisy version, by simulation."""

import abc
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.base import Data, Metric
from r2dpjax.numerics.checks import FINITE, Rule, as_real, check_count
from r2dpjax.numerics.padding import in_chunks
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.roots import implicit
from r2dpjax.numerics.types import ArrayLike

MOST_SAMPLES = 2**23
_FRESH_FACTOR = 4
_TABLE = np.linspace(-12.0, 3.0, 241)  # of log(-log P(|noise| > x))
_ROOTS_AT_ONCE = 2048

_STRATUM_MARGIN = 1e-9
"""Keeps a draw off the ends of its stratum, where the quantile may be 0 or infinite."""


class SampledMetric(Metric):
    """The mean, over ``draws`` noisy copies of a prior, of their distance from it.

    The noise is the quantile of uniform numbers that depend on ``key`` alone. These are common
    random numbers: every mechanism sees the same ones, and the value has pathwise gradients.
    """

    prior: Data
    key: Data
    draws: int = eqx.field(static=True)

    def _set_prior(self, prior: ArrayLike, draws: int | None, key: Array | None) -> None:
        values = as_real("prior", prior)
        if values.ndim != 1 or not 0 < values.size <= MOST_SAMPLES // 8:
            raise ValueError(
                f"prior must be a vector of 1 to {MOST_SAMPLES // 8} numbers, got shape "
                f"{values.shape}"
            )
        draws = max(2**14 // values.size, 1) if draws is None else draws
        self.draws = check_count("draws", draws, most=MOST_SAMPLES // values.size)
        self.prior = Data(values)
        self.key = Data(jax.random.key(1) if key is None else key)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        prior = self.prior.array
        yield Rule("prior", "NaN or inf", FINITE.contains(prior).all(), "finite")

    @abc.abstractmethod
    def _distance(self, prior: Array, noisy: Array) -> Array:
        """Compare along the first axis. The next one runs over the draws."""

    def evaluate(self, mechanism: Mechanism) -> Array:
        rank = len(mechanism.batch_shape)

        def exact(log_tails: Array) -> Array:
            flat = in_chunks(log_tails, _ROOTS_AT_ONCE)
            fixed = jax.lax.stop_gradient(mechanism)
            sizes = jax.lax.map(lambda row: fixed.inverse_tail(leading(row, rank)), flat)
            sizes = sizes.reshape(-1, *sizes.shape[2:])[: log_tails.size]
            return implicit(lambda x: mechanism.log_tail(x) - leading(log_tails, rank), sizes)

        return self._simulate(mechanism, exact)

    def search_objective(self, mechanism: Mechanism) -> Array:
        # A root for every sample at every step is too slow, so the search reads a table.
        def tabulated(log_tails: Array) -> Array:
            table = jnp.log(mechanism.inverse_tail(jnp.asarray(-np.exp(_TABLE))))
            place = (jnp.log(-log_tails) - _TABLE[0]) / (_TABLE[1] - _TABLE[0])
            row = jnp.clip(place.astype(int), 0, len(_TABLE) - 2)
            return jnp.exp(table[row] + (place - row) * (table[row + 1] - table[row]))

        return jnp.log(self._simulate(mechanism, tabulated))

    def resampled(self, key: Array) -> Metric:
        fresh = object.__new__(type(self))
        key = jax.random.fold_in(key, jax.random.bits(self.key.array, dtype=jnp.uint32))
        vars(fresh).update(vars(self), key=Data(key), draws=_FRESH_FACTOR * self.draws)
        return fresh

    def _simulate(self, mechanism: Mechanism, magnitudes: Callable[[Array], Array]) -> Array:
        prior = self.prior.array
        # A Latin hypercube: each entry's draws cover its quantiles evenly, in random order.
        shape = (len(prior), self.draws)
        order_key, offset_key = jax.random.split(self.key.array)
        strata = jnp.broadcast_to(jnp.arange(self.draws), shape)
        strata = jax.random.permutation(order_key, strata, axis=1, independent=True)
        offsets = jax.random.uniform(offset_key, shape, float, _STRATUM_MARGIN, 1 - _STRATUM_MARGIN)
        signed = (2 * (strata + offsets) / self.draws - 1).ravel()
        sizes = magnitudes(jnp.log1p(-jnp.abs(signed)))
        own = (jnp.ndim(x) for x in vars(self).values() if eqx.is_array(x))
        rank = max(len(mechanism.batch_shape), *own)
        noise = leading(jnp.sign(signed), rank) * leading(sizes, rank)
        prior = leading(prior, rank + 1)
        return self._distance(prior, prior + noise.reshape(shape + noise.shape[1:])).mean(0)
