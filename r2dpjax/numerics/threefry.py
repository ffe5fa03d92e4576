"""JAX's default random bits, in a form that XLA can fuse on a CPU.

JAX runs Threefry's rounds there as a loop over whole arrays, which is quick to compile and takes
most of the time of a large draw. Written out, the rounds join the loop that uses their result.
The bits are the same, so a key gives the same samples either way.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.random import define_prng_impl, threefry_prng_impl

from r2dpjax.runtime.types import Shape

# The constants of Threefry-2x32 with 20 rounds (Salmon et al., SC 2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA

LEAST_DRAWS = 2**18
"""Fewer do not repay the longer compilation."""


def _random_bits(key: Array, width: int, shape: Sequence[int]) -> Array:
    if width != 64:
        return threefry_prng_impl.random_bits(key, width, tuple(shape))
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint64)
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = (counter >> 32).astype(jnp.uint32) + key[0], counter.astype(jnp.uint32) + key[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            high += low
            low = (low << rotation | low >> (32 - rotation)) ^ high
        high, low = high + schedule[group % 3], low + schedule[(group + 1) % 3] + group
    return (high.astype(jnp.uint64) << 32 | low).reshape(shape)


_UNROLLED = define_prng_impl(
    key_shape=threefry_prng_impl.key_shape,
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_random_bits,
    name="r2dpjax_threefry",
)


def key_for_many(key: Array, shape: Shape) -> Array:
    """Return a key that gives the same uniform numbers, and sooner if ``shape`` is large."""
    if math.prod(shape) < LEAST_DRAWS or jax.default_backend() != "cpu":
        return key
    partitionable = jax.config.values.get("jax_threefry_partitionable", True)
    if not partitionable or jax.random.key_impl(key) != "threefry2x32":  # these have other bits
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)  # type: ignore[arg-type]
