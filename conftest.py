"""Settings shared by the tests and the doctests."""

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# The suite's time goes into compiling, and its arrays are small.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    """Turn on float64, as a user must before applying jit, grad or vmap to the library."""
    with jax.enable_x64(True):
        yield
