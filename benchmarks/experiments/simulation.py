"""Repeatable noise, and the mean of repeats with its error bar."""

import math
from typing import Any

import jax
import numpy as np
from scipy import stats

from benchmarks.experiments.geometric import Geometric

_BLOCK = 2**14
"""Noise is drawn in blocks of one size, so that each sampler is compiled once."""


def noise(mechanism: Any, generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Draw independent noise for a simulation. It is predictable, and so not private."""
    if isinstance(mechanism, Geometric):
        return mechanism.sample(generator, shape)
    size = math.prod(shape)
    keys = generator.integers(2**32, size=(-(-size // _BLOCK), 2), dtype=np.uint32)
    blocks = [mechanism.sample(jax.random.wrap_key_data(key), _BLOCK) for key in keys]
    return np.concatenate(blocks)[:size].reshape(shape)


def summary(repeats: Any) -> dict[str, float]:
    """Return the repeats' mean, the half-width of its 95% Student interval, and their number."""
    count = len(repeats)
    error = stats.t.ppf(0.975, count - 1) * np.std(repeats, ddof=1) / math.sqrt(count)
    return {"simulated": float(np.mean(repeats)), "error": float(error), "repeats": count}
