"""Pure ε and its gradient, beside NumPy with finite differences."""

import jax
import numpy as np

import r2dpjax as r2
from benchmarks.speed.harness import Row, measure


def _epsilon(low: np.ndarray, high: np.ndarray, p_low: np.ndarray) -> np.ndarray:
    first, second = p_low * low, (1 - p_low) * high
    return np.log((first + second) / (first * np.exp(-low) + second * np.exp(-high)))


def _differences(x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    rows = []
    for i in range(3):
        up, down = ([v + step if j == i else v for j, v in enumerate(x)] for step in (1e-6, -1e-6))
        rows.append((_epsilon(*up) - _epsilon(*down)) / 2e-6)
    return _epsilon(*x), rows


def run(quick: bool) -> list[Row]:
    """The baseline has the closed form for two-point laws, and takes central differences."""
    count = 10**4 if quick else 10**6
    x = np.random.default_rng(0).uniform([0.1, 2, 0.01], [2, 30, 0.99], (count, 3)).T.copy()
    laws = jax.device_put(r2.TwoPoint(*x))
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda law: r2.epsilon(r2.R2DP(law)))))
    ours, peer = measure(lambda: function(laws)), measure(lambda: _differences(x))
    gradient = np.array(jax.tree.leaves(ours.result[1]))
    quality = {
        "largest difference in ε": abs(np.asarray(ours.result[0]) - peer.result[0]).max(),
        "in its gradient": abs(gradient - peer.result[1]).max(),
    }
    work = f"ε and its gradient, {count:,} laws"
    return [Row(work, *ours[1:], "NumPy, central differences", peer.seconds, quality).at_least(1.5)]
