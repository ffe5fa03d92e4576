"""Settings shared by the tests and the doctests."""

import gc
import os

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
gc.set_threshold(200_000)  # tracing makes many objects, and few cycles

# It imports PyTorch, which is slow and optional. tests/interop/test_opacus.py runs its doctest.
collect_ignore = ["r2dpjax/interop/opacus.py"]


def pytest_addoption(parser):
    parser.addoption(
        "--default-xla", action="store_true", help="compile as for a batch, with full optimization"
    )


def pytest_configure(config):
    """Compile lightly, since that is where the suite's time goes.

    The tests marked never_below run again in fully optimized JAX, which rounds differently.
    """
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # for xdist's workers, which have a core each
    if config.getoption("--default-xla"):
        os.environ["R2DPJAX_COMPILE"] = "full"  # or a single problem would run in NumPy
        return
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # later versions abort on this flag
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture
def x64():
    """Turn on float64, as a user must before applying jit, grad or vmap to the library."""
    with jax.enable_x64(True):
        yield
