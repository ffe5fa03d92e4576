"""OpenDP's exact integer samplers."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from r2dpjax.runtime.imports import optional

_features_lock = threading.Lock()


def opendp() -> ModuleType:
    """Import OpenDP, or say how to install it."""
    return optional("opendp.prelude", "secure")


@contextlib.contextmanager
def features(*names: str) -> Iterator[None]:
    """Enable OpenDP's opt-in features for a moment, and leave the user's choice as it was."""
    dp = opendp()
    with _features_lock:
        missing = set(names) - optional("opendp.mod", "secure").GLOBAL_FEATURES
        dp.enable_features(*missing)
        try:
            yield
        finally:
            dp.disable_features(*missing)


@functools.cache
def _sampler(gaussian: bool, scale: int) -> Any:
    dp = opendp()
    domain = dp.vector_domain(dp.atom_domain(T="i64"))
    with features("contrib"):
        if gaussian:
            return dp.m.make_gaussian(domain, dp.l2_distance(T="i64"), float(scale))
        return dp.m.make_laplace(domain, dp.l1_distance(T="i64"), float(scale))


def integer_noise(gaussian: bool, scale: int, count: int) -> np.ndarray:
    """Draw discrete Gaussian or discrete Laplace noise. It saturates at the ends of int64."""
    return np.array(_sampler(gaussian, scale)(np.zeros(count, np.int64)), np.int64)
