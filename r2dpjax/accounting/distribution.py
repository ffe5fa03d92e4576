"""Composition by privacy loss distributions, on the host."""

import math
from collections.abc import Sequence

import numpy as np

from r2dpjax.accounting import convolution as conv
from r2dpjax.accounting.uses import Uses
from r2dpjax.numerics.host_roots import last_feasible
from r2dpjax.pairs import Pair
from r2dpjax.pairs.rounding import FEW_ULPS, FORMULA_ROUNDING, SMALLEST
from r2dpjax.pairs.spread import any_infinite
from r2dpjax.runtime.kernels import widen

MOST_USES = 1e12
"""Beyond this many independent losses, rounding errors add up to more than Rényi DP's slack."""

LOG_NEGLIGIBLE = -120.0
"""Tails are followed to this log-probability, and further only if δ is so small that they count."""

_LOG_DEEPEST = -725.0
_TAILS_COUNT = 1e-20
"""With 1e12 uses, the tails that are cut off can matter to a δ below this."""

_SUM_ROUNDING = 1e-12
"""Bounds the relative error of a δ that is summed over millions of grid points in logarithms."""


class Composition:
    """The privacy loss of several uses of single mechanisms, in its worse direction."""

    def __init__(self, uses: Uses) -> None:
        self._uses = [(widen(m).pair(), float(count)) for m, count in uses if count > 0]
        self._known: dict[float, list[LossSum]] = {}

    def directions(self, log_negligible: float = LOG_NEGLIGIBLE) -> list["LossSum"]:
        """Return the total loss for removing a record, and if it differs for adding one."""
        if log_negligible not in self._known:
            ways = [self._uses]
            if any(pair.swapped() is not pair for pair, _ in self._uses):
                ways.append([(pair.swapped(), count) for pair, count in self._uses])
            self._known[log_negligible] = [LossSum(way, log_negligible) for way in ways]
        return self._known[log_negligible]

    def epsilon(self, delta: float) -> float:
        """Return an ε that holds at ``delta``: inf if this method cannot give one."""
        depth = _LOG_DEEPEST if self._tails_count(delta) else LOG_NEGLIGIBLE
        return max(total.epsilon(delta) for total in self.directions(depth))

    def deltas(self, epsilons: Sequence[float] | np.ndarray, around: float) -> np.ndarray:
        """Return a δ that holds at each ε. They are tightest near the ε ``around``."""
        return np.max([total.deltas(epsilons, around) for total in self.directions()], axis=0)

    def delta(self, epsilon: float) -> float:
        """Return a δ that holds at ``epsilon``."""
        delta = float(self.deltas([epsilon], epsilon)[0])
        if not self._tails_count(delta):
            return delta
        deep = self.directions(_LOG_DEEPEST)
        return min(delta, max(float(total.deltas([epsilon], epsilon)[0]) for total in deep))

    def _tails_count(self, delta: float) -> bool:
        cut_off = max(total.infinite for total in self.directions())
        return delta < _TAILS_COUNT and cut_off > FEW_ULPS * delta


class LossSum:
    """The sum of independent privacy losses, on a grid chosen to suit them."""

    def __init__(self, uses: Sequence[tuple[Pair, float]], log_negligible: float) -> None:
        self.entries = [
            (atoms, count * repeats)
            for pair, count in uses
            for atoms, repeats in pair.loss_distribution(log_negligible)
        ]
        self.count = sum(count for _, count in self.entries)
        masses, counts = np.reshape([(x.infinite, k) for x, k in self.entries], (-1, 2)).T
        with np.errstate(divide="ignore"):
            log_finite = counts @ np.log1p(-np.minimum(masses, 1.0))
        self.infinite = float(any_infinite(counts @ masses, log_finite))

    def terms(self, step: float) -> list[conv.Term]:
        """Return the losses on a grid."""
        return [conv.on_grid(atoms, count, step) for atoms, count in self.entries]

    def epsilon(self, delta: float) -> float:
        """Return an ε that holds at ``delta``: inf if this method cannot give one."""
        if self.count == 0 or delta == 1:
            return 0.0
        if delta <= max(self.infinite, SMALLEST) or self.count > MOST_USES:
            return math.inf
        total, step = self._convolve(None, delta - self.infinite)
        goal = math.log(delta - self.infinite) - _SUM_ROUNDING
        first, last = max(total.start, 0), max(total.start + len(total.mass), 0)
        point = last_feasible(
            lambda x: conv.log_delta(total, step, x) - goal, last, first, (last - first) * 2.0**-36
        )
        return math.inf if math.isnan(point) else step * (1 + FORMULA_ROUNDING) * float(point)

    def deltas(self, epsilons: Sequence[float] | np.ndarray, around: float) -> np.ndarray:
        """Return a δ that holds at each ε. They are tightest near the ε ``around``."""
        if self.count == 0 or self.count > MOST_USES or self.infinite >= 1:
            return np.full(len(epsilons), float(self.count > 0))
        total, step = self._convolve(around, 1.0)
        points = np.asarray(epsilons) / step * (1 - FORMULA_ROUNDING)
        points = np.minimum(points, total.start + len(total.mass))
        logs = [conv.log_delta(total, step, x) if x >= total.start else 0.0 for x in points]
        deltas = (1 + _SUM_ROUNDING) * np.exp(np.minimum(logs, 0.0)) + self.infinite
        return np.clip(deltas, SMALLEST, 1.0)

    def _step(self) -> float:
        largest = max(atoms.loss.max() for atoms, _ in self.entries)
        span = max(np.abs(atoms.loss).max() for atoms, _ in self.entries) or 1.0
        moments = [(k, x.mass @ x.loss, x.mass @ x.loss**2) for x, k in self.entries]
        typical = math.sqrt(sum(k * square for k, _, square in moments) / self.count)
        spread = math.sqrt(sum(k * max(square - mean**2, 0.0) for k, mean, square in moments))
        step = max(min(span / 2**14, typical / 2**8), span / 2**18, 24 * spread / 2**19)
        # The largest loss often has a mass of its own, so a grid point is put exactly there.
        return largest / math.ceil(largest / step) if largest >= step else step

    def _convolve(self, epsilon: float | None, delta: float) -> tuple[conv.Sum, float]:
        """Add up the losses, most accurately around ``epsilon``, or else around ``delta``."""
        step = self._step()
        while True:
            terms = self.terms(step)
            rate = best_tilt(terms, step, epsilon, delta)
            low, high = conv.window(terms, rate)
            if high - low < conv.MOST_POINTS // 4:
                return conv.convolve(terms, rate, low, high), step
            step *= 2


def best_tilt(terms: list[conv.Term], step: float, epsilon: float | None, delta: float) -> float:
    """Return the tilt per grid step at which the Rényi bound on the other of ε and δ is least."""

    def shortfall(log_rate: float) -> float:
        rate = math.exp(log_rate)
        level, mean, _ = conv.cumulants(terms, rate)
        if epsilon is None:
            return -math.log(delta) - (rate * mean - level + math.log1p(rate / step))
        return epsilon - (mean * step - math.log1p(step / rate))

    steepest = 2.0
    found = last_feasible(shortfall, steepest, math.log(step) - 20, tolerance=5e-4)
    return math.exp(np.fmin(found, steepest))
