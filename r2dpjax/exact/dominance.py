"""Replace a law by a finite one that is checked to cost no more, in ε and at every δ."""

from fractions import Fraction

import numpy as np
from scipy.special import logsumexp

from r2dpjax.exact.finite_laws import FiniteLaw, finite_epsilon, normalized
from r2dpjax.exact.fit import cumulants, fit
from r2dpjax.exact.rounding import round_up
from r2dpjax.laws import Law
from r2dpjax.laws.base import mean_rate
from r2dpjax.numerics.host_roots import last_feasible

MARGINS = (1e-4, 4e-4, 2e-3, 1e-2)
"""The fitted rates are lowered by the first of these shares that passes both checks."""

_WORST_FIT = 1e-2
_CORNER_TOLERANCE = 1e-11  # in log x; δ is stationary in a corner, so its error is the square
_TAIL_ROUNDING = 1e-13
"""Bounds the error of a log-tail, the law's or the stand-in's, relative to 1 + ε."""
_MOST_STRETCHES = 4096


def finite_stand_in(
    law: Law, entries: float, shift: Fraction, total: Fraction, epsilon: float
) -> FiniteLaw | None:
    """Return a finite law as private as ``law``, whose pure ε is ``epsilon``, or None.

    A person changes at most ``entries`` entries, each by ``shift`` and in all by ``total``. If
    that leaves a choice of how to spread the change, smaller shifts are checked as well.
    """
    shifts = [float(shift)]
    if entries == np.inf or total < int(entries) * shift:
        smaller = shifts[0] / 2.0 ** np.arange(1, 11)
        shifts += smaller[smaller * float(mean_rate(law)) > 1e-3].tolist()
    with np.errstate(all="ignore"):
        rates, probs, error = fit(law, shifts[0])
        for margin in MARGINS if error < _WORST_FIT else ():
            lowered = rates * (1 - margin)
            finite = normalized(zip(map(Fraction, lowered), map(Fraction, probs), strict=True))
            if finite_epsilon(finite, entries, total) <= epsilon and all(
                curve_is_below(finite, law, one) for one in shifts
            ):
                return finite
    return None


def curve_is_below(finite: FiniteLaw, law: Law, shift: float) -> bool:
    """Say whether the stand-in's δ(ε) is at most the law's for every ε >= 0, and not on a grid.

    Any set S of outputs gives a lower bound P(S) - e^ε · Q(S) on the law's δ, which is a line in
    e^ε, while the stand-in's δ is convex in e^ε. So a line that lies above that at both ends of a
    stretch of ε settles the whole stretch. Stretches that fail are halved. Beyond the stand-in's
    pure ε its δ is 0.
    """
    mixture = _Mixture(finite, shift)
    top = round_up(finite_epsilon(finite, 1, Fraction(shift)))
    slack = _TAIL_ROUNDING * (1 + top)

    def points(epsilon: np.ndarray) -> np.ndarray:
        """Stack ε, the stand-in's log(1 - δ), and the law's log-tails at the corners of their S."""
        corners = mixture.corners(epsilon)
        own = _log_complement(mixture.log_tail(corners), epsilon)
        return np.vstack([epsilon, own, cumulants(law, corners.ravel())[0].reshape(4, -1)])

    def above(line: np.ndarray, point: np.ndarray) -> np.ndarray:
        return _log_complement(line[2:], point[0]) + slack <= point[1]

    edges = points(np.linspace(0.0, top, 65))
    low, high, tried = edges[:, :-1], edges[:, 1:], 0
    while low.size:
        tried += low.shape[1]
        if tried > _MOST_STRETCHES:
            return False
        middle = points((low[0] + high[0]) / 2)
        if not above(middle, middle).all():
            return False
        open_ = ~(above(middle, low) & above(middle, high))
        low, middle, high = low[:, open_], middle[:, open_], high[:, open_]
        low, high = np.hstack([low, middle]), np.hstack([middle, high])
    return True


def _log_complement(log_tails: np.ndarray, epsilon: np.ndarray) -> np.ndarray:
    """Return log(1 - P(S) + e^ε · Q(S)) from the log-tails at the corners of an interval S."""
    left, right, near, far = log_tails
    shifted = near + np.log(-np.expm1(np.minimum(far - near, 0.0)))
    return np.logaddexp(np.logaddexp(left, right), epsilon + shifted) - np.log(2)


class _Mixture:
    """A finite mixture of Laplace noises, in float64."""

    def __init__(self, finite: FiniteLaw, shift: float) -> None:
        self.rates = np.array(list(map(float, finite)))
        self.log_probs = np.log(list(map(float, finite.values())))
        self.shift = shift

    def log_tail(self, x: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_probs - x[..., None] * self.rates, axis=-1)

    def _log_density(self, x: np.ndarray) -> np.ndarray:
        logs = self.log_probs + np.log(self.rates) - np.abs(x)[..., None] * self.rates
        peak = logs.max(axis=-1)
        return peak + np.log(np.exp(logs - peak[..., None]).sum(axis=-1))

    def corners(self, epsilon: np.ndarray) -> np.ndarray:
        """Return a, b, shift - b and shift + a, where the privacy loss exceeds ε on (-a, b)."""
        side = np.array([[-1.0], [1.0]])
        reach = np.log([[self.shift + 100 / self.rates.min()], [self.shift / 2]])
        start = np.log(min(self.shift, 1 / self.rates.max())) - 40

        def shortfall(log_x: np.ndarray, side: np.ndarray, epsilon: np.ndarray) -> np.ndarray:
            x = side * np.exp(log_x)
            return epsilon - (self._log_density(x) - self._log_density(x - self.shift))

        ends = last_feasible(shortfall, start, reach, _CORNER_TOLERANCE, (side, epsilon))
        a, b = np.exp(np.fmax(ends, start))
        return np.stack([a, b, self.shift - b, self.shift + a])
