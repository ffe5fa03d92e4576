"""Approximate any law by finitely many rates, from its MGF alone.

Non-negative least squares matches the noise's tail and density in relative terms, over a grid
of candidate rates that is then refined around those in use. Nothing here is trusted: the result
is checked afterwards, in `dominance`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import nnls

from r2dpjax.laws.base import Law, log_mgf_and_slope
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.padding import in_chunks
from r2dpjax.runtime.types import ArrayLike

_BLOCK = 1024
_LOG_TAIL = -37.0
"""The fit follows the noise until its tail is below e^-37, about 1e-16, ..."""
_LOG_REACH = 80.0
"""... or for this many e-folds beyond its scale, whichever comes first."""

_GOOD_FIT = 1e-7
"""A smaller relative error is far below the widening that a stand-in gets anyway."""

_LEAST_WEIGHT = 1e-12
"""Each rate's column peaks at 1, so with a smaller weight it adds nothing anywhere."""


@kernel()
def _derivatives(law: Law, t: ArrayLike) -> tuple[Array, Array, Array]:
    t = jnp.asarray(t)
    (value, slope), (_, curvature) = jax.jvp(
        lambda t: log_mgf_and_slope(law, t), (t,), (t * 0 + 1,)
    )
    return value, slope, curvature


def cumulants(law: Law, x: np.ndarray) -> np.ndarray:
    """Return K, K′ and K″ at -x, in blocks of one size so that a law is compiled once."""
    blocks = in_chunks(-x, _BLOCK)
    return np.hstack([np.array(_derivatives(law, block)) for block in blocks])[:, : len(x)]


def fit(law: Law, shift: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return rates, their probabilities, and the worst relative error in tail or density.

    The fit is good at least out to ``shift``, however little of the noise lies there.
    """
    _, mean, variance = cumulants(law, np.zeros(1))[:, 0]
    fast = mean + max(variance, 0.0) / mean
    if not 0 < mean <= fast < np.inf:
        return np.ones(1), np.ones(1), np.inf
    x = np.exp(np.arange(-np.log(fast) - 7, _LOG_REACH - np.log(mean), 0.125))
    beyond = np.flatnonzero(~(cumulants(law, x)[0] > _LOG_TAIL) & (x > shift))
    x = np.concatenate([[0.0, shift], x[: beyond[0] + 1] if len(beyond) else x])
    log_tail, slope, curvature = cumulants(law, x)
    if not (np.isfinite(log_tail) & (slope > 0)).all():
        return np.ones(1), np.ones(1), np.inf

    # Given that the noise is beyond x, the rate has mean K′(-x) and variance K″(-x).
    spread = np.sqrt(np.maximum(np.nan_to_num(curvature), 0.0))
    near = (slope[::8] + np.array([[-1.0], [0.0], [1.0]]) * spread[::8]).ravel()
    grid = np.exp(np.arange(np.log(slope.min()) - 4, np.log(fast) + 5, 0.4))
    candidates = np.concatenate([grid, near[near > 0]])
    best = np.ones(1), np.ones(1), np.inf
    for spacing in 0.15 / 3.0 ** np.arange(7):
        rates, probs, error = _solve(np.unique(candidates), x, log_tail, slope)
        if error < best[2]:
            best = rates, probs, error
        if not _GOOD_FIT < error < np.inf:
            break
        candidates = np.outer(rates, np.exp(spacing * np.arange(-2, 3))).ravel()
    return best


def _solve(
    rates: np.ndarray, x: np.ndarray, log_tail: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    tails = -np.outer(x, rates) - log_tail[:, None]
    logs = np.vstack([tails, tails + np.log(rates) - np.log(slope)[:, None]])
    peaks = logs.max(axis=0)
    columns = np.exp(np.maximum(logs - peaks, -100.0))
    try:
        weights, _ = nnls(columns, np.ones(len(columns)), maxiter=30 * len(rates))
    except RuntimeError:  # no convergence
        return rates, rates, np.inf
    used = weights > _LEAST_WEIGHT
    probs = np.maximum(weights[used] * np.exp(-peaks[used]), np.finfo(float).tiny)
    return rates[used], probs / probs.sum(), float(np.abs(columns @ weights - 1).max())
