"""A dp_accounting distribution whose composition cannot be too low.

That package takes a Fourier transform's rounding as exact. The k-th power of a transform has
errors of about k · 1e-16 in either direction, which decide any δ that is as small. Here a bound on
that error is added to every probability. A second convolution, of masses that are tilted by
e^(rate · loss), keeps the upper tail from being swamped by it.
"""

import math
from typing import NamedTuple

import numpy as np
from dp_accounting.pld.pld_pmf import DensePLDPmf, PLDPmf
from dp_accounting.pld.privacy_loss_distribution import PrivacyLossDistribution

from r2dpjax.numerics.host_roots import last_feasible
from r2dpjax.pairs.rounding import FEW_ULPS

MOST_POINTS = 2**23

_LOG_OUTSIDE = -60.0
"""The log of the tilted probability that may lie beyond each end of a window."""

_FFT_ROUNDING = 2e-15
"""Bounds the error of each value of a transform of probabilities: about one rounding for each of
its up to 23 stages."""

_SMALL_DELTA = 1e-14
"""The tilted convolution is the most accurate around this δ, and good far beyond it."""


class ConservativePld(PrivacyLossDistribution):
    """Every probability that it computes is an upper bound.

    Its masses are of dp_accounting's own class, or that package would refuse to compose with it.
    """

    def compose(
        self,
        privacy_loss_distribution: PrivacyLossDistribution,
        tail_mass_truncation: float = 1e-15,
    ) -> "ConservativePld":
        both = super().compose(privacy_loss_distribution, tail_mass_truncation)
        return ConservativePld(*(_charged(pmf, uses=2) for pmf in _directions(both)))

    def self_compose(
        self, num_times: int, tail_mass_truncation: float = 1e-15
    ) -> "ConservativePld":
        pmfs = _directions(self)
        return ConservativePld(*(_power(pmf, num_times, tail_mass_truncation) for pmf in pmfs))


def _directions(distribution: PrivacyLossDistribution) -> list[PLDPmf]:
    removing, adding = distribution._pmf_remove, distribution._pmf_add
    return [removing] if distribution._symmetric else [removing, adding]


def _charged(pmf: DensePLDPmf, uses: int) -> DensePLDPmf:
    """Count the rounding of dp_accounting's own convolution as a mass at infinite loss."""
    infinite = min(pmf._infinity_mass + uses * _FFT_ROUNDING, 1.0)
    return DensePLDPmf(pmf._discretization, pmf._lower_loss, pmf._probs, infinite, True)


class _GridSum(NamedTuple):
    """``times`` independent losses, each ``points`` grid steps with probability ``mass``."""

    points: np.ndarray
    mass: np.ndarray
    times: int

    def tilted(self, rate: float) -> tuple[float, np.ndarray]:
        """Return one loss's log E[e^(rate · points)], and its masses under that tilt."""
        logs = np.log(self.mass) + rate * self.points
        mass = np.exp(logs - logs.max())
        return float(logs.max() + np.log(mass.sum())), mass / mass.sum()

    def best_rate(self, step: float) -> float:
        """Return the tilt per grid step that gives the least Rényi bound at `_SMALL_DELTA`."""

        def shortfall(log_rate: float) -> float:
            rate = math.exp(log_rate)
            level, mass = self.tilted(rate)
            divergence = self.times * (rate * (mass @ self.points) - level)
            return -math.log(_SMALL_DELTA) - divergence - math.log1p(rate / step)

        steepest = 2.0
        found = last_feasible(shortfall, steepest, math.log(step) - 20, tolerance=5e-4)
        return math.exp(np.fmin(found, steepest))

    def window(self, rate: float) -> tuple[int, int]:
        """Return the first and last grid points that the tilted sum needs, by Chernoff's bound."""
        level, mass = self.tilted(rate)
        variance = self.times * (mass @ (self.points - mass @ self.points) ** 2)

        def reach(extra: float) -> float:
            return (self.times * (self.tilted(rate + extra)[0] - level) - _LOG_OUTSIDE) / extra

        extras = np.geomspace(1e-4, 100, 13) * 11 / math.sqrt(variance + 1)
        first, last = self.times * self.points.min(), self.times * self.points.max()
        low, high = max(first, *map(reach, -extras)), min(last, *map(reach, extras))
        if rate > 0:  # under a strong tilt, the ε sought lies a few times 1/rate below the mass
            low = max(low - 4 / rate, min(low, 0.0), first)
        return math.floor(low) - 1, math.ceil(high) + 1

    def log_masses(self, rate: float, low: int, high: int) -> np.ndarray:
        """Bound the sum's log-probability at each point from ``low`` to ``high``."""
        size = 1 << max(high - low, 15).bit_length()
        level, mass = self.tilted(rate)
        middle = round(mass @ self.points)
        spectrum = np.fft.rfft(np.bincount((self.points - middle) % size, mass, size))
        # To first order a power's error is count · rounding · |spectrum|^(count - 1).
        magnitude = np.abs(spectrum) + _FFT_ROUNDING
        log_size = self.times * np.log(magnitude)
        error = np.exp(log_size) @ (_FFT_ROUNDING * (1 + 2 * self.times / magnitude))
        mass = np.fft.irfft(np.exp(log_size + 1j * self.times * np.angle(spectrum)), size)
        mass = np.roll(mass, (self.times * middle - low) % size)[: high - low + 1]
        level += FEW_ULPS * (1 + abs(level) + rate * float(np.abs(self.points).max()))
        log_untilt = self.times * level - rate * np.arange(low, high + 1)
        return np.log(np.maximum(mass, 0.0) + 2 * error / size) + log_untilt


def _power(pmf: DensePLDPmf, times: int, tail_mass_truncation: float) -> DensePLDPmf:
    """Compose one direction with itself, or leave that to dp_accounting if its grid is too long."""
    (places,), step = np.nonzero(pmf._probs > 0), pmf._discretization
    if times >= 1 and len(places) and pmf._infinity_mass < 1:
        total = _GridSum(pmf._lower_loss + places, pmf._probs[places], int(times))
        rate = total.best_rate(step)
        (low, high), (start, end) = total.window(0.0), total.window(rate)
        if max(high - low, end - start) < MOST_POINTS:
            logs = total.log_masses(0.0, low, high)
            both = np.arange(max(low, start), min(high, end) + 1)
            tail = total.log_masses(rate, start, end)[both - start]
            logs[both - low] = np.minimum(logs[both - low], tail)
            some = -math.expm1(times * math.log1p(-pmf._infinity_mass)) * (1 + FEW_ULPS)
            outside = 3 * math.exp(times * total.tilted(0.0)[0] + _LOG_OUTSIDE)
            return DensePLDPmf(step, low, np.exp(logs), min(some + outside, 1.0), True)
    return _charged(pmf.self_compose(times, tail_mass_truncation), times)
