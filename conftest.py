"""Settings shared by the tests and the doctests."""

import gc
import os

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# The suite's time goes into compiling, and its arrays are small.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(200_000)  # tracing makes many objects, and few cycles
if jax.__version_info__ < (0, 11):  # later versions abort on this flag
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture
def x64():
    """Turn on float64, as a user must before applying jit, grad or vmap to the library."""
    with jax.enable_x64(True):
        yield
