"""One entry's privacy loss distribution as a list of atoms that reveals at least as much.

The outputs are cut into cells on which the loss hardly varies. Each cell's probability is then
moved to the two ends of its range of losses, in the shares that keep its probability under both
inputs. The true pair can be obtained from that one by post-processing. Nothing assumes that the
loss is monotone. This runs on the host, since the number of cells depends on the noise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.accounting.loss import LOWEST, losses, remote_loss, top_edge
from r2dpjax.accounting.pairs import atom, largest_loss, refuse_nan
from r2dpjax.accounting.pure import AnyMechanism
from r2dpjax.mechanisms import Mechanism, R2DPExponential, RandomizedResponse, Staircase
from r2dpjax.numerics.kernels import kernel
from r2dpjax.numerics.precision import Real

_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])[:, None]) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9])[:, None] / 180  # Lobatto's rule
_CHUNK = 2048
_ROUNDS = 14
_MOST_CELLS = 200_000
_LOG_NEGLIGIBLE = -120.0
_INFLATION = 1 + 2e-12


class Atoms(NamedTuple):
    """Losses of 0 or more, and their probabilities. Each stands for its mirror image too."""

    loss: np.ndarray
    mass: np.ndarray
    infinite: float  # the probability of an infinite loss

    def moments(self) -> tuple[float, float]:
        """Return the mean and the mean square of the loss, mirror images included."""
        mean = self.mass @ (self.loss * -np.expm1(-self.loss))
        return float(mean), float(self.mass @ (self.loss**2 * (1 + np.exp(-self.loss))))


def upper_share(loss: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the share of an atom that moves up to ``high`` when the rest moves to ``low``."""
    gap = np.expm1(low - high)
    return np.clip(np.expm1(low - loss) / np.where(gap < 0, gap, -1.0), 0.0, 1.0)


@kernel()
def _limits(mechanism: Mechanism, shift: Real) -> tuple[Array, Array, Array]:
    top = top_edge(mechanism, shift)
    return largest_loss(mechanism, shift), top, remote_loss(shift, top)


@kernel()
def _evaluate(mechanism: Mechanism, shift: Real, cap: Real, y: Real) -> Array:
    g, loss = losses(mechanism, shift, cap, jnp.exp(y))
    return jnp.concatenate([g[None], loss])


def _sample(mechanism: Mechanism, shift: float, cap: float, y: np.ndarray) -> np.ndarray:
    """Return the log-density and both losses at ``y``, in chunks of one compiled size."""
    chunks = np.resize(y, (-(-y.size // _CHUNK), _CHUNK))
    values = np.concatenate([_evaluate(mechanism, shift, cap, chunk) for chunk in chunks], axis=1)
    return refuse_nan(values[:, : y.size].reshape(3, *y.shape))


def _cells(mechanism: Mechanism, shift: float, cap: float, top: float) -> np.ndarray:
    """Return log a, the log-density and both losses, at five nodes in each cell."""
    edges = np.union1d(np.linspace(LOWEST, top, 400), math.log(shift / 2))
    low, width, cells = edges[:-1], np.diff(edges), np.zeros((4, len(_NODES), 0))
    for remaining in reversed(range(_ROUNDS)):
        y = low + width * _NODES
        cells = np.concatenate([cells, [y, *_sample(mechanism, shift, cap, y)]], axis=-1)
        y, g, loss = cells[0], cells[1], cells[2:]
        width, log_mass = y[-1] - y[0], g[0] + y[-1]
        # Resolve the loss to a small part of its typical size, and less where it is unlikely.
        masses = _WEIGHTS * width * np.exp(g + y)
        typical = min(math.sqrt((masses * np.minimum(loss, 1.0) ** 2).sum()), 1.0)
        step = 2e-3 * typical * (1 + np.maximum(-log_mass, 0.0) / 4)
        step = np.maximum(step, 4e-4 * loss.max(1)) + 1e-11
        need = np.maximum((np.ptp(loss, axis=1) / step).max(0), (np.ptp(g, axis=0) + width) / 0.25)
        pieces = np.where(log_mass > _LOG_NEGLIGIBLE, np.ceil(np.minimum(need, 16)), 1).astype(int)
        split = pieces > 1
        if not (remaining and split.any() and pieces.sum() < _MOST_CELLS):
            break
        pieces = pieces[split]
        place = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        width = np.repeat(width[split] / pieces, pieces)
        low, cells = np.repeat(y[0, split], pieces) + place * width, cells[..., ~split]
    return cells


def _from_density(mechanism: Mechanism, shift: float) -> Atoms:
    cap, top, remote = (float(x) for x in refuse_nan(np.array(_limits(mechanism, shift))))
    y, g, far, near = _cells(mechanism, shift, cap, top)
    width = y[-1] - y[0]
    resolved = (np.ptp(g, axis=0) + width < 0.26) & (g[0] + y[-1] > _LOG_NEGLIGIBLE)
    unknown = 2 * float(np.exp(g[0] + y[-1])[~resolved] @ -np.expm1(-width[~resolved]))
    masses = _INFLATION * _WEIGHTS * width * np.exp(g + y)
    ends, shares = [], []
    for loss, keep in ((far, resolved), (near, resolved & (y[2] < math.log(shift / 2)))):
        loss, mass = loss[:, keep], masses[:, keep]
        margin = np.ptp(loss, axis=0) / 10  # for an extremum between two nodes
        low, high = np.maximum(loss.min(0) - margin, 0.0), np.minimum(loss.max(0) + margin, cap)
        up = upper_share(loss, low, high)
        ends += [low, high]
        shares += [(mass * (1 - up)).sum(0), (mass * up).sum(0)]
    loss, mass = np.concatenate(ends), np.concatenate(shares)
    if math.isfinite(cap):
        loss, mass, unknown = np.append(loss, cap), np.append(mass, unknown), 0.0
    return _complete(loss, mass, unknown, min(remote, cap))


def _complete(loss: np.ndarray, mass: np.ndarray, infinite: float, rest: float) -> Atoms:
    """Put whatever probability is not yet placed at the loss ``rest``."""
    missing = max(1 + 1e-14 - mass @ (1 + np.exp(-loss)), 0.0) / (1 + math.exp(-rest))
    return Atoms(np.append(loss, rest), np.append(mass, missing), infinite)


def atoms(mechanism: AnyMechanism, shift: float) -> Atoms:
    """Describe one entry of a single mechanism. Those that add no noise ignore ``shift``."""
    if isinstance(mechanism, Staircase | RandomizedResponse | R2DPExponential):
        mass, loss = refuse_nan(np.array(atom(mechanism, shift)))
        return _complete(np.array([loss]), np.array([mass * (1 + 1e-14)]), 0.0, 0.0)
    return _from_density(mechanism, shift)
