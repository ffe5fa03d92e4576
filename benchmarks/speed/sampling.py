"""Two-point noise, beside plain Laplace noise from JAX and from diffprivlib."""

import importlib
import importlib.util
import sys
from typing import Any

import jax
import numpy as np
from scipy import stats

import r2dpjax as r2
from benchmarks.speed.harness import Row, measure, once


def _diffprivlib_mechanisms() -> Any:
    """Import the mechanisms alone, since the models fail beside a current scikit-learn."""
    spec: Any = importlib.util.find_spec("diffprivlib")
    sys.modules.setdefault("diffprivlib", importlib.util.module_from_spec(spec))
    return importlib.import_module("diffprivlib.mechanisms")


def run(quick: bool) -> list[Row]:
    """Draw in float64 with the same key."""
    count, looped = (10**5, 10**3) if quick else (10**7, 10**5)
    mechanism, key = r2.optimize(r2.Usefulness(0.1), 5.0).mechanism, jax.random.key(0)
    r2.Laplace(1.0).sample(key)  # so that importing TFP does not count as compiling
    ours = measure(lambda: mechanism.sample(key, (count,)))
    plain = measure(lambda: jax.random.laplace(key, (count,), float))
    peer = _diffprivlib_mechanisms().Laplace(epsilon=5.0, sensitivity=1.0)
    _, seconds = once(lambda: np.array([peer.randomise(0.0) for _ in range(looped)]))
    quality = {"KS p-value": stats.kstest(np.asarray(ours.result), mechanism.cdf).pvalue}
    work, loop = f"Two-point noise, {count:,} samples", f"diffprivlib, scaled from {looped:,}"
    return [
        Row(work, *ours[1:], "jax.random.laplace", plain.seconds, quality).at_least(0.9),
        Row(work, *ours[1:], loop, seconds * count / looped, {}),
    ]
