"""Large draws take another route to the same random bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.numerics.threefry import LEAST_DRAWS, key_for_many

pytestmark = pytest.mark.usefixtures("x64")

SHAPE = 3, LEAST_DRAWS // 2 + 1


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize(
    "make", [jax.random.key, jax.random.PRNGKey, lambda seed: jax.random.key(seed, impl="rbg")]
)
def test_every_kind_of_key_keeps_its_bits(make, partitionable):
    with jax.threefry_partitionable(partitionable):
        key = jax.random.fold_in(make(7), 1)
        for dtype in (jnp.uint64, jnp.uint32):
            ours = jax.random.bits(key_for_many(key, SHAPE), SHAPE, dtype)
            np.testing.assert_array_equal(ours, jax.random.bits(key, SHAPE, dtype))


def test_a_large_draw_of_two_point_noise_begins_with_a_small_one():
    noise, keys = r2.R2DP(r2.TwoPoint(1.0, 20.0, 0.3)), jax.random.split(jax.random.key(0))
    large = jax.vmap(lambda key: noise.sample(key, LEAST_DRAWS))(keys)
    np.testing.assert_allclose(large[:, :99], [noise.sample(key, 99) for key in keys], 1e-14)
