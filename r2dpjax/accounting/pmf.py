"""A dp_accounting distribution whose composition cannot be too low.

That package takes a Fourier transform's rounding as exact. The k-th power of a transform has
errors of about k · 1e-16 in either direction, which decide any δ that is as small.
"""

import math

import numpy as np
from dp_accounting.pld.pld_pmf import DensePLDPmf

from r2dpjax.accounting import convolution as conv
from r2dpjax.accounting.distribution import best_tilt
from r2dpjax.pairs.rounding import FEW_ULPS

_SMALL_DELTA = 1e-14
"""A second, tilted convolution is the most accurate around this δ, and good far beyond it."""


class ConservativePmf(DensePLDPmf):
    """Every probability that it computes is an upper bound."""

    def compose(self, other: DensePLDPmf, tail_mass_truncation: float = 0) -> "ConservativePmf":
        return _charged(super().compose(other, tail_mass_truncation), uses=2)

    def self_compose(
        self, num_times: int, tail_mass_truncation: float = 1e-15
    ) -> "ConservativePmf":
        (places,) = np.nonzero(self._probs > 0)
        if num_times >= 1 and len(places) and self._infinity_mass < 1:
            terms = [conv.Term(1.0 * (self._lower_loss + places), self._probs[places], num_times)]
            if (found := _power(terms, self._discretization)) is not None:
                low, mass, outside = found
                some = -math.expm1(num_times * math.log1p(-self._infinity_mass))
                infinite = min(some * (1 + FEW_ULPS) + outside, 1.0)
                return ConservativePmf(self._discretization, low, mass, infinite, True)
        return _charged(super().self_compose(num_times, tail_mass_truncation), num_times)


def _power(terms: list[conv.Term], step: float) -> tuple[int, np.ndarray, float] | None:
    """Return `conv.untilted` with a sharper upper tail, or None if the grid would be too large."""
    rate = best_tilt(terms, step, None, _SMALL_DELTA)
    (low, high), (start, end) = conv.window(terms, 0.0), conv.window(terms, rate)
    if max(high - low, end - start) >= conv.MOST_POINTS:
        return None
    mass, outside = conv.untilted(terms, low, high)
    tail = conv.convolve(terms, rate, start, end)
    both = np.arange(max(low, start), min(high, start + len(tail.mass) - 1) + 1)
    logs = np.log(tail.mass[both - start]) + tail.log_scale - rate * (both - start)
    mass[both - low] = np.minimum(mass[both - low], np.exp(np.minimum(logs, 1.0)))
    return low, mass, outside


def _charged(pmf: DensePLDPmf, uses: int) -> ConservativePmf:
    """Count the rounding of dp_accounting's own convolution as a mass at infinite loss."""
    infinite = min(pmf._infinity_mass + uses * conv.FFT_ROUNDING, 1.0)
    return ConservativePmf(pmf._discretization, pmf._lower_loss, pmf._probs, infinite, True)
