"""Sums of independent privacy losses on a grid, by Fourier transform.

A transform's rounding error is about 1e-16 of the largest probability, which would swamp a small
δ. So the distributions are first tilted by e^(t · loss), with t chosen to bring the losses that
decide δ to the middle, and the tilt is undone in logarithms. A bound on the rounding error is
added to every probability, and mass outside the transform's window is charged as well.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from r2dpjax.pairs.atoms import Atoms, upper_share
from r2dpjax.pairs.rounding import FEW_ULPS

MOST_POINTS = 2**23
LOG_OUTSIDE = -60.0
"""The log of the tilted probability that may lie beyond each end of a window."""

FFT_ROUNDING = 2e-15
"""Bounds the error of each value of a transform of probabilities: about one rounding for each of
its up to 23 stages."""

_NOT_WORTH_A_POINT = 1e-40


class Term(NamedTuple):
    """``times`` independent losses, each ``points`` grid steps with probability ``mass``."""

    points: np.ndarray
    mass: np.ndarray
    times: float

    def tilt(self, rate: float) -> tuple[float, "Term"]:
        """Return log E[e^(rate · points)], and the term with that factor in its masses."""
        logs = np.log(self.mass) + rate * self.points
        mass = np.exp(logs - logs.max())
        return float(logs.max() + np.log(mass.sum())), self._replace(mass=mass / mass.sum())


class Sum(NamedTuple):
    """Grid point ``start + i`` has probability at most mass[i] · e^(log_scale - rate · i)."""

    start: int
    mass: np.ndarray
    rate: float
    log_scale: float
    log_above: float  # bounds the probability of all later points


def on_grid(atoms: Atoms, count: float, step: float) -> Term:
    """Move each atom to the grid points on either side of it."""
    below = np.floor(atoms.loss / step)
    up = upper_share(atoms.loss, below * step, (below + 1) * step)
    index, place = np.unique(np.concatenate([below, below + 1]), return_inverse=True)
    mass = np.bincount(place, np.concatenate([atoms.mass * (1 - up), atoms.mass * up]))
    # A very unlikely negative loss would only widen the grid, so it is raised to 0.
    index = np.where((index < 0) & (mass < _NOT_WORTH_A_POINT), 0.0, index)
    return Term(index[mass > 0], mass[mass > 0], count)


def cumulants(terms: Sequence[Term], rate: float) -> tuple[float, float, float]:
    """Return the sum's log E[e^(rate · points)], and its mean and variance under that tilt."""
    total = np.zeros(3)
    for term in terms:
        level, tilted = term.tilt(rate)
        mean = tilted.mass @ term.points
        total += term.times * np.array([level, mean, tilted.mass @ (term.points - mean) ** 2])
    return total[0], total[1], total[2]


def window(terms: Sequence[Term], rate: float) -> tuple[int, int]:
    """Return the first and last grid points that the tilted sum needs, by Chernoff's bound."""
    level, _, variance = cumulants(terms, rate)
    first, last = (sum(t.times * end(t.points) for t in terms) for end in (np.min, np.max))
    low, high = first, last
    for extra in np.geomspace(1e-4, 100, 13) * 11 / math.sqrt(variance + 1):
        high = min(high, (cumulants(terms, rate + extra)[0] - level - LOG_OUTSIDE) / extra)
        low = max(low, -(cumulants(terms, rate - extra)[0] - level - LOG_OUTSIDE) / extra)
    if rate > 0:  # under a strong tilt, the ε sought lies a few times 1/rate below the mass
        low = max(low - 4 / rate, min(low, 0.0), first)
    return math.floor(low) - 1, math.ceil(high) + 1


def convolve(terms: Sequence[Term], rate: float, low: int, high: int) -> Sum:
    """Add up the terms on the grid points from ``low`` to at least ``high``."""
    size = 1 << max(high - low, 15).bit_length()
    log_size, phase = np.zeros((2, size // 2 + 1))
    error = np.full(size // 2 + 1, FFT_ROUNDING)
    log_scale, centre = -rate * low, 0
    for term in terms:
        level, tilted = term.tilt(rate)
        middle = round(tilted.mass @ term.points)
        places = (term.points.astype(np.int64) - middle) % size
        spectrum = np.fft.rfft(np.bincount(places, tilted.mass, size))
        # To first order a power's error is count · rounding · |spectrum|^(count - 1).
        magnitude = np.abs(spectrum) + FFT_ROUNDING
        log_size += term.times * np.log(magnitude)
        phase += term.times * np.angle(spectrum)
        error += 2 * term.times * FFT_ROUNDING / magnitude
        reach = rate * float(np.abs(term.points).max())
        log_scale += term.times * (level + FEW_ULPS * (1 + abs(level) + reach))
        centre += int(term.times) * middle
    mass = np.roll(np.fft.irfft(np.exp(log_size + 1j * phase), size), (centre - low) % size)
    mass = np.maximum(mass, 0.0) + 2 * float(np.exp(log_size) @ error) / size
    bounded = low + size > sum(term.times * term.points.max() for term in terms)
    log_above = -math.inf if bounded else log_scale - rate * (high - low) + LOG_OUTSIDE
    return Sum(low, mass, rate, log_scale, log_above)


def untilted(terms: Sequence[Term], low: int, high: int) -> tuple[np.ndarray, float]:
    """Bound the sum's probability at each point of its `window`, and outside of it."""
    total = convolve(terms, 0.0, low, high)
    scale = math.exp(total.log_scale)
    return total.mass[: high - low + 1] * scale, 2 * scale * math.exp(LOG_OUTSIDE)


def log_delta(total: Sum, step: float, point: float) -> float:
    """Return log δ at the loss ``point · step``, for a point at or after the sum's start."""
    offset = point - total.start
    first = min(math.floor(offset) + 1, len(total.mass))
    ahead = np.arange(first, len(total.mass)) - offset
    inner = total.mass[first:] @ (np.exp(-total.rate * ahead) * -np.expm1(-step * ahead))
    inside = total.log_scale - total.rate * offset + math.log(inner) if inner > 0 else -math.inf
    return float(np.logaddexp(inside, total.log_above))
