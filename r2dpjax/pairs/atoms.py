"""A privacy loss distribution on finitely many points, which reveals at least as much as a pair.

The method is connect-the-dots: Doroshenko, Ghazi, Kamath, Kumar and Manurangsi, arXiv 2207.04380,
as dp_accounting cites and implements it. δ is convex in e^ε, so its chords lie above it, and they
are the δ of a loss that sits on their ends. Equivalently, each loss moves outward to the two points
around it, in the shares that keep its probability under both inputs.
"""

import math
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.numerics.quadrature import leading
from r2dpjax.pairs.profile import directed_delta
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING
from r2dpjax.pairs.table import LossTable, log_or_minus_inf

if TYPE_CHECKING:
    from r2dpjax.pairs.base import Pair


class Atoms(NamedTuple):
    """Privacy losses and their probabilities under P, which may add up to more than 1."""

    loss: np.ndarray
    mass: np.ndarray
    infinite: float  # the probability of an infinite loss


Entries: TypeAlias = list[tuple[Atoms, float]]
"""Independent losses, each with the number of times that it occurs."""


def upper_share(loss: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the share of an atom that moves up to ``high`` when the rest moves to ``low``."""
    gap = np.expm1(low - high)
    return np.clip(np.expm1(low - loss) / np.where(gap < 0, gap, -1.0), 0.0, 1.0)


def mirrored(loss: np.ndarray, mass: np.ndarray, infinite: float, rest: float) -> Atoms:
    """Complete a symmetric pair from its losses of 0 or more.

    Whatever probability is not yet placed goes to the losses ±``rest``.
    """
    missing = max(1 + FORMULA_ROUNDING - mass @ (1 + np.exp(-loss)), 0.0) / (1 + math.exp(-rest))
    loss, mass = np.append(loss, rest), np.append(mass, missing)
    return Atoms(np.append(loss, -loss), np.append(mass, mass * np.exp(-loss)), infinite)


def connect_the_dots(pair: "Pair", tops: tuple[Array, Array], count: int) -> LossTable:
    """Read δ at ``count`` even steps up to ``tops``, for the pair and for its swap."""
    shares = leading(np.linspace(0.0, 1.0, count + 1), len(pair.batch_shape))
    ahead, behind = (jnp.where(top > 0, top, 1.0) * shares for top in tops)
    forward, backward = directed_delta(pair, ahead), directed_delta(pair.swapped(), behind)
    ahead, behind, forward, backward = jnp.broadcast_arrays(ahead, behind, forward, backward)
    distance = jnp.maximum(forward[:1], backward[:1])  # δ(0) is the same in both directions

    def masses(losses: Array, deltas: Array) -> Array:
        step, deltas = losses[1], jnp.concatenate([distance, deltas[1:]])
        slopes = jnp.diff(deltas, axis=0, append=deltas[-1:]) / jnp.expm1(-step)
        return slopes[:-1] - jnp.exp(-step) * slopes[1:]

    positive, negative = masses(ahead, forward), masses(behind, backward)
    placed = positive.sum(0) + (negative * jnp.exp(-behind[1:])).sum(0)
    zero = 1 + FORMULA_ROUNDING - forward[-1:] - placed
    # Rounding can make a mass negative, and each one carries a few roundings of a slope, which
    # is up to `count` times the δ that it stands for.
    mass = jnp.maximum(jnp.concatenate([positive, zero, negative]), 0.0) * (1 + count * FEW_ULPS)
    loss = jnp.concatenate([ahead[1:], ahead[:1], -behind[1:]])
    infinite = forward[-1], backward[-1]
    return LossTable.of(loss, log_or_minus_inf(mass), infinite, cuts_tails=True)
