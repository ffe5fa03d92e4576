"""What a guarantee on many uses rules out for each one of them.

Take symmetric noise and its shift. A test that accepts them with the chances a >= b has the
*advantage* v = a - b and the *loss* ℓ = log(a/b). With its mirror image it reduces the pair to
randomized response of ε = ℓ that answers with the chance a + b, and otherwise says nothing. That is
post-processing, so if its composition breaks the guarantee, no private noise has such a test. Nor
has it one with more of both v and ℓ, since from that one the first can be simulated.

Each test that is listed here has been seen to break the guarantee, by a lower bound on its δ. The
grids and the bisection decide only how tight the list is.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

_ROUNDING = 1e-8
"""The relative error allowed to each result. That of a binomial tail is the largest."""

_MOST_USES = 10**9
"""More uses count as this many, which keeps that error small and only weakens the list."""

_LINE_ROUNDING = 1e-14
"""That of one interpolation, which is repeated along a whole tail."""

_LEAST_DELTA = 1e-200
"""Stands in for a smaller δ, so that a probability which underflows cannot matter."""

_CERTAIN = 40.0
"""A loss this far above ε adds as much to δ as an infinite one."""

_COUNTS = 32
"""The number of uses that answer is rounded down to one of this many."""

_CHANCES = np.linspace(0, 1, 65)[1:] ** 3
"""The chances a + b that are tried. They lie closest where the bulk of the noise is."""

_RARE_CHANCES, _RAREST = 32, 1e-12
"""So many more are spread evenly in the log, for its tails."""

_FEW_USES = 10
"""Up to this many uses, every outcome of a test with four outputs can be listed."""

_HALVINGS_FOR_FEW, _HALVINGS_FOR_MANY = 18, 12
"""The steps of a bisection for a loss. For many uses they cost more, and the gap hides them."""

_SPLITS = np.append(0.0, 1 - np.linspace(1, 0, 16) ** 2 / 2)
"""The cases of the total variation, by its log-odds as a share of the most that they can be."""


class ExcludedTests(NamedTuple):
    """No test of one use reaches both numbers of an entry. Advantages rise, and losses fall."""

    advantage: np.ndarray
    loss: np.ndarray
    log_odds: float  # no total variation is above that of randomized response with this ε

    @classmethod
    def of(cls, advantage: np.ndarray, loss: np.ndarray, log_odds: float) -> "ExcludedTests":
        """Add the limit on the total variation, and drop the entries that others imply."""
        advantage, loss = np.append(advantage, np.tanh(log_odds / 2)), np.append(loss, 0.0)
        order = np.lexsort((loss, advantage))
        advantage, loss = advantage[order], loss[order]
        kept = loss < np.minimum.accumulate(np.append(np.inf, loss[:-1]))
        return cls(advantage[kept] * (1 + _ROUNDING), loss[kept], log_odds)

    def least_chance(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return B, which never falls: a set of chance a has at least B(a) after a shift.

        It is the most over the entries of min(a - v, a · e^-ℓ), a line with a corner at each entry
        and another between it and the next.
        """
        advantage = np.repeat(self.advantage, 2)[:-1]
        loss = np.append(np.inf, np.repeat(self.loss[:-1], 2))
        after = advantage / np.expm1(loss)
        # One more point, on the last piece, lies beyond every chance.
        after = np.append(after, after[-1] + 1)
        before, after = np.append(advantage, advantage[-1]) + after, after * (1 - _LINE_ROUNDING)
        return lambda chance: np.interp(chance, before, after)

    def delta(self, epsilon: float) -> float:
        """Return a δ that one use has at this ε, which is the most that a - e^ε · b can be."""
        loss = self.loss[:-1]
        corners = self.advantage[1:] * np.expm1(epsilon - loss) / np.expm1(-loss)
        return max(self.advantage[0], corners.max(initial=0.0)) * (1 + _ROUNDING)


def excluded_tests(epsilon: float, delta: float, uses: int, split: bool) -> list[ExcludedTests]:
    """Return cases, one of which holds for any symmetric noise that meets the guarantee.

    With ``split``, few uses have a case for each range of the total variation. A lower limit on
    that says what the rest of the outputs give away, which excludes more tests.
    """
    delta, uses = max(delta, _LEAST_DELTA), min(uses, _MOST_USES)
    least = -np.expm1(np.log1p(-delta) / uses) * (1 + 1e-4)  # just too often for an infinite loss
    rare = np.geomspace(max(least, _RAREST), 1, _RARE_CHANCES, endpoint=False)
    chances = np.unique(np.minimum([least, *rare, *_CHANCES[least < _CHANCES]], 1.0))

    def least_losses(deltas: Callable[[np.ndarray], np.ndarray], shape: tuple) -> np.ndarray:
        low, high = np.full(shape, epsilon / uses), np.full(shape, epsilon + _CERTAIN)
        broken = deltas(high) > delta
        for _ in range(_HALVINGS_FOR_FEW if uses <= _FEW_USES else _HALVINGS_FOR_MANY):
            middle = np.sqrt(low * high)
            breaks = deltas(middle) > delta
            low, high = np.where(breaks, low, middle), np.where(breaks, middle, high)
        return np.where(broken, high, np.inf)

    def case(losses: np.ndarray, log_odds: float) -> ExcludedTests:
        return ExcludedTests.of(chances * np.tanh(losses / 2), losses, log_odds)

    losses = least_losses(_three_outputs(epsilon, uses, chances), chances.shape)
    if not split or uses > _FEW_USES or losses[-1] == np.inf:
        return [case(losses, losses[-1])]
    ends = losses[-1] * _SPLITS
    deltas = _four_outputs(epsilon, uses, chances, np.tanh(ends[1:-1, None] / 2) * (1 - _ROUNDING))
    given = np.minimum(least_losses(deltas, (len(ends) - 2, len(chances))), losses)
    return list(map(case, [losses, *given], ends[1:]))


def _three_outputs(
    epsilon: float, uses: int, chances: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a lower bound on δ as a function of the loss, for each chance of an answer.

    It is the mean, over the number n of uses that answer, of the δ of n randomized responses.
    """
    chance = chances[:, None]
    mean, deviation = uses * chance, np.sqrt(uses * chance * (1 - chance))
    first = np.maximum(np.floor(mean - 3 * deviation), 1)
    step = np.maximum(np.round(9 * deviation / _COUNTS), 1)
    counts = first + step * np.arange(min(_COUNTS, uses))
    at_least = _binomial_tail(counts, uses, chance)
    weights = -np.diff(at_least, append=0.0)
    rows, columns = np.nonzero(weights > 0)
    counts, weights = counts[rows, columns], weights[rows, columns]

    def deltas(losses: np.ndarray) -> np.ndarray:
        loss = losses[rows]
        truthful = np.floor((counts + epsilon / loss) / 2) + 1  # so many pass ε together
        near, far = (_binomial_tail(truthful, counts, special.expit(x)) for x in (loss, -loss))
        each = np.maximum(near * (1 - _ROUNDING) - np.exp(epsilon) * far, 0.0)
        return np.bincount(rows, weights * each, len(chances)) * (1 - _ROUNDING)

    return deltas


def _binomial_tail(least: np.ndarray, trials: np.ndarray | int, chance: np.ndarray) -> np.ndarray:
    """Return the chance of ``least`` successes or more, which must be 1 at least."""
    return np.where(least <= trials, special.betainc(least, trials - least + 1, chance), 0.0)


def _four_outputs(
    epsilon: float, uses: int, chances: np.ndarray, variation: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Do as `_three_outputs` for noise whose total variation is at least ``variation``.

    Where the test says nothing, a weaker randomized response makes up that variation.
    """
    outcomes = itertools.combinations_with_replacement(range(4), uses)
    counts = np.array([np.bincount(outcome, minlength=4) for outcome in outcomes]).T
    log_ways = special.gammaln(uses + 1) - special.gammaln(counts + 1).sum(0)
    silent = np.maximum(1 - chances, _LEAST_DELTA)

    def deltas(losses: np.ndarray) -> np.ndarray:
        missing = (variation - chances * np.tanh(losses / 2)) / silent
        weaker = np.minimum(2 * np.arctanh(np.clip(missing, 0.0, 1 - _ROUNDING)), losses)
        signed = np.stack([losses, -losses, weaker, -weaker], -1)
        logs = np.log(np.stack([chances, chances, silent, silent], -1)) + special.log_expit(signed)
        gains = -np.expm1(np.minimum(epsilon - signed @ counts * (1 - _ROUNDING), 0.0))
        return (np.exp(logs @ counts + log_ways) * gains).sum(-1) * (1 - _ROUNDING)

    return deltas
