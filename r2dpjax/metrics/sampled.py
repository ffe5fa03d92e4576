"""Metrics that compare a public prior with its noisy version, by simulation."""

import abc
from collections.abc import Iterator
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics.base import Data, Metric
from r2dpjax.numerics.quadrature import leading
from r2dpjax.numerics.roots import implicit
from r2dpjax.runtime.checks import FINITE, Rule, as_real, check_count
from r2dpjax.runtime.padding import in_chunks
from r2dpjax.runtime.types import ArrayLike

MOST_SAMPLES = 2**23
_FRESH_FACTOR = 4
_TABLE = np.linspace(-12.0, 3.0, 241)  # of log(-log P(|noise| > x))
_ROOTS_AT_ONCE = 2048

_STRATUM_MARGIN = 1e-9
"""Keeps a draw off the ends of its stratum, where the quantile may be 0 or infinite."""


class Draws(NamedTuple):
    """The random numbers behind the noise, which no mechanism affects."""

    sign: Array
    log_tail: Array  # log P(|noise| > x) at each one's size x
    row: Array  # of the search's table
    share: Array  # of the way to the next row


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
        draws, rank = self.make_draws(), len(mechanism.batch_shape)
        flat, fixed = in_chunks(draws.log_tail, _ROOTS_AT_ONCE), jax.lax.stop_gradient(mechanism)
        sizes = jax.lax.map(lambda row: fixed.inverse_tail(leading(row, rank)), flat)
        sizes = sizes.reshape(-1, *sizes.shape[2:])[: draws.log_tail.size]
        sizes = implicit(lambda x: mechanism.log_tail(x) - leading(draws.log_tail, rank), sizes)
        return self._mean_distance(mechanism, draws.sign, sizes)

    def search_objective(self, mechanism: Mechanism) -> Array:
        return self.objective_on(self.make_draws(), mechanism)

    def objective_on(self, draws: Draws, mechanism: Mechanism) -> Array:
        """Return the `search_objective`, given the result of `make_draws`."""
        # A root for every sample at every step is too slow, so the search reads a table.
        table = jnp.log(mechanism.inverse_tail(jnp.asarray(-np.exp(_TABLE))))
        sizes = jnp.exp(table[draws.row] + draws.share * jnp.diff(table)[draws.row])
        return jnp.log(self._mean_distance(mechanism, draws.sign, sizes))

    def resampled(self, key: Array) -> Metric:
        fresh = object.__new__(type(self))
        key = jax.random.fold_in(key, jax.random.bits(self.key.array, dtype=jnp.uint32))
        vars(fresh).update(vars(self), key=Data(key), draws=_FRESH_FACTOR * self.draws)
        return fresh

    def make_draws(self) -> Draws:
        """Draw a Latin hypercube: each entry's draws cover its quantiles evenly, in any order."""
        shape = (len(self.prior.array), self.draws)
        order_key, offset_key = jax.random.split(self.key.array)
        strata = jnp.broadcast_to(jnp.arange(self.draws), shape)
        strata = jax.random.permutation(order_key, strata, axis=1, independent=True)
        offsets = jax.random.uniform(offset_key, shape, float, _STRATUM_MARGIN, 1 - _STRATUM_MARGIN)
        signed = (2 * (strata + offsets) / self.draws - 1).ravel()
        log_tail = jnp.log1p(-jnp.abs(signed))
        place = (jnp.log(-log_tail) - _TABLE[0]) / (_TABLE[1] - _TABLE[0])
        row = jnp.clip(place.astype(jnp.int32), 0, len(_TABLE) - 2)
        return Draws(jnp.sign(signed), log_tail, row, place - row)

    def _mean_distance(self, mechanism: Mechanism, signs: Array, sizes: Array) -> Array:
        own = (jnp.ndim(x) for x in vars(self).values() if eqx.is_array(x))
        rank = max(len(mechanism.batch_shape), *own)
        noise, prior = leading(signs, rank) * leading(sizes, rank), self.prior.array
        noise = noise.reshape(len(prior), self.draws, *noise.shape[1:])
        prior = leading(prior, rank + 1)
        return self._distance(prior, prior + noise).mean(0)


def common_draws(metric: Metric) -> Draws | None:
    """Return the draws with which a search can call `SampledMetric.objective_on`, if it can."""
    if type(metric).search_objective is SampledMetric.search_objective:
        return cast(SampledMetric, metric).make_draws()
    return None
