"""The privacy loss distribution of shifted noise, as atoms that reveal at least as much.

The outputs are cut into cells on which the loss hardly varies, and each cell's probability moves
to the two ends of its range of losses, as in `atoms`. Nothing assumes that the loss is monotone.
This runs on the host, since the number of cells depends on the noise.
"""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.pairs.atoms import Atoms, mirrored, upper_share
from r2dpjax.pairs.rounding import refuse_nan
from r2dpjax.runtime.kernels import kernel
from r2dpjax.runtime.padding import in_chunks
from r2dpjax.runtime.types import ArrayLike

if TYPE_CHECKING:
    from r2dpjax.pairs.shifted import ShiftPair

LOWEST = -750.0
"""A log-distance so low that the distance is 0 in float64."""

_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])[:, None]) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9])[:, None] / 180  # Lobatto's rule
_CHUNK = 2048
_ROUNDS = 14
_MOST_CELLS = 200_000

_LARGEST_FALL = 0.25
"""The logarithm of the integrand may change by this much in a cell."""

_RULE_ERROR = 2e-12
"""Bounds the relative error of Lobatto's rule on such a cell."""

_FINEST_LOSS = 1e-11
"""Smaller differences between losses are mostly their own rounding, and are not resolved."""


@kernel()
def _limits(pair: "ShiftPair") -> tuple[Array, Array, Array]:
    top = pair.top_edge(pair.shift)
    return pair.largest_loss(), top, pair.remote_loss(top)


@kernel()
def _evaluate_chunk(pair: "ShiftPair", cap: ArrayLike, y: ArrayLike) -> Array:
    g, loss = pair.losses(jnp.asarray(cap), jnp.exp(jnp.asarray(y)))
    return jnp.concatenate([g[None], loss])


def _evaluate(pair: "ShiftPair", cap: float, y: np.ndarray) -> np.ndarray:
    """Return the log-density and both losses at the log-distances ``y``."""
    chunks = [_evaluate_chunk(pair, cap, chunk) for chunk in in_chunks(y.ravel(), _CHUNK)]
    return refuse_nan(np.concatenate(chunks, axis=1)[:, : y.size].reshape(3, *y.shape))


def _cells(pair: "ShiftPair", cap: float, top: float, log_negligible: float) -> np.ndarray:
    """Return log a, the log-density and both losses, at five nodes in each cell."""
    edges = np.union1d(np.linspace(LOWEST, top, 400), math.log(float(pair.shift) / 2))
    low, width, cells = edges[:-1], np.diff(edges), np.zeros((4, len(_NODES), 0))
    for remaining in reversed(range(_ROUNDS)):
        y = low + width * _NODES
        cells = np.concatenate([cells, [y, *_evaluate(pair, cap, y)]], axis=-1)
        y, g, loss = cells[0], cells[1], cells[2:]
        width, log_mass = y[-1] - y[0], g[0] + y[-1]
        # Resolve the loss to a small part of its typical size, and less where it is unlikely.
        masses = _WEIGHTS * width * np.exp(g + y)
        typical = min(math.sqrt((masses * np.minimum(loss, 1.0) ** 2).sum()), 1.0)
        step = 2e-3 * typical * (1 + np.maximum(-log_mass, 0.0) / 4)
        step = np.maximum(step, 4e-4 * loss.max(1)) + _FINEST_LOSS
        fall = np.ptp(g, axis=0) + width
        need = np.maximum((np.ptp(loss, axis=1) / step).max(0), fall / _LARGEST_FALL)
        pieces = np.where(log_mass > log_negligible, np.ceil(np.minimum(need, 16)), 1).astype(int)
        split = pieces > 1
        if not (remaining and split.any() and pieces.sum() < _MOST_CELLS):
            break
        pieces = pieces[split]
        place = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        width = np.repeat(width[split] / pieces, pieces)
        low, cells = np.repeat(y[0, split], pieces) + place * width, cells[..., ~split]
    return cells


def discretize(pair: "ShiftPair", log_negligible: float) -> Atoms:
    """Describe a single pair. Cells that are not resolved count as its largest loss."""
    cap, top, remote = (float(x) for x in refuse_nan(np.array(_limits(pair))))
    y, g, far, near = _cells(pair, cap, top, log_negligible)
    width = y[-1] - y[0]
    smooth = np.ptp(g, axis=0) + width < 1.04 * _LARGEST_FALL
    resolved = smooth & (g[0] + y[-1] > log_negligible)
    unknown = 2 * float(np.exp(g[0] + y[-1])[~resolved] @ -np.expm1(-width[~resolved]))
    masses = (1 + _RULE_ERROR) * _WEIGHTS * width * np.exp(g + y)
    before_middle = y[2] < math.log(float(pair.shift) / 2)
    ends, shares = [], []
    for loss, keep in ((far, resolved), (near, resolved & before_middle)):
        loss, mass = loss[:, keep], masses[:, keep]
        margin = np.ptp(loss, axis=0) / 10  # for an extremum between two nodes
        low, high = np.maximum(loss.min(0) - margin, 0.0), np.minimum(loss.max(0) + margin, cap)
        up = upper_share(loss, low, high)
        ends += [low, high]
        shares += [(mass * (1 - up)).sum(0), (mass * up).sum(0)]
    loss, mass = np.concatenate(ends), np.concatenate(shares)
    if math.isfinite(cap):
        loss, mass, unknown = np.append(loss, cap), np.append(mass, unknown), 0.0
    return mirrored(loss, mass, unknown, min(remote, cap))
