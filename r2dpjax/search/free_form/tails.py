"""The least expected loss of symmetric noise, given the tests that one use cannot have.

Lengths are in sensitivities. The loss is a step function that never falls: ``costs[j, i]`` holds
from j + ``edges[i]`` to the next edge, and the last cost from there on. The edges run from 0 to 1,
and are symmetric about 1/2. docs/mathematics.md proves both bounds.
"""

import numpy as np
from scipy import special

from r2dpjax.pairs.rounding import SMALLEST
from r2dpjax.search.free_form.one_use import ExcludedTests

_MOST_PERIODS, _LEAST_TAIL = 2**14, 1e-20
"""A tail is followed for so many sensitivities, or until it is this light."""

_RANGES, _RANGES_PER_LOG_ODDS = (8, 128), 4096
"""The tail at an edge under 1/2 is divided into so many ranges. Wide noise leaves it less room."""

_MOST_COPIES = 1e15
"""Stands in for the endless copies of an empty interval."""

_ROUNDING = 1e-9
"""Taken off a bound, relatively, for the rounding of its sums."""

_STAIRCASES = np.linspace(0, 0.9, 6) ** 1.5
"""The quantiles of the excluded losses at which a staircase is tried."""


class TailBounds:
    """Lower bounds on the tail T(y) = P(noise > y), from T(y + 1) >= B(T(y)).

    For an edge θ <= 1/2, the one number u = T(θ) limits the tail at every θ + j, and by symmetry
    at every 1 - θ + j. Each column of ``near`` and ``far`` has those limits for one range of u.
    """

    def __init__(self, tests: ExcludedTests) -> None:
        self._tests, shifted = tests, tests.least_chance()
        ranges = int(np.clip(_RANGES_PER_LOG_ODDS * tests.log_odds, *_RANGES))
        least = max(special.expit(-tests.log_odds) * (1 - _ROUNDING), SMALLEST)
        ends = np.geomspace(least, 0.5, ranges + 1)
        low, high = ends[:-1], ends[1:]
        tails = [np.append(low, shifted(1 - high))]
        while tails[-1][ranges - 1] > _LEAST_TAIL and len(tails) < _MOST_PERIODS:
            tails.append(shifted(tails[-1]))
        self._near, self._far = np.split(np.array(tails), 2, axis=1)
        # Each shifted copy of [-θ, θ] that fits between θ and θ + 1 takes its share of the tail.
        with np.errstate(divide="ignore"):
            self._most_copies = (high - shifted(high)) / shifted(1 - 2 * high) * (1 + _ROUNDING)

    @property
    def log_odds(self) -> float:
        """The most that the log-odds of the total variation can be."""
        return self._tests.log_odds

    @property
    def periods(self) -> int:
        """For how many sensitivities anything is known of the tail."""
        return len(self._near)

    def least_loss(self, edges: np.ndarray, costs: np.ndarray, enough: float) -> float:
        """Return the best of the bounds, or the first that is ``enough``."""
        losses, least = self._tests.loss[:-1], 0.0
        if len(losses) and len(edges) > 3:  # with fewer edges a staircase adds nothing
            # Its bound is best at an ε a little above the least loss that is excluded.
            for rate in np.unique(np.quantile(losses, _STAIRCASES, method="lower")):
                least = max(least, _by_staircase(edges, costs, rate, self._tests.delta(rate)))
                if least * (1 - _ROUNDING) >= enough:
                    return enough
        return max(self._by_thresholds(edges, costs), least) * (1 - _ROUNDING)

    def _by_thresholds(self, edges: np.ndarray, costs: np.ndarray) -> float:
        """Sum each rise of the loss times the tail there, at the best u for each pair of edges."""
        costs = costs[: self.periods]
        rises = np.diff(costs.ravel(), prepend=costs[0, 0]).reshape(costs.shape)
        # The edge 1 of a period is the edge 0 of the next.
        rises = np.column_stack([rises, np.append(rises[1:, 0], 0.0)])
        rises[:, 0] = 0.0
        half = (len(edges) + 1) // 2
        paired = np.arange(half) < len(edges) // 2  # an edge at 1/2 is its own mirror image
        inner, outer = rises[:, :half], rises[:, ::-1][:, :half] * paired
        sums = inner.T @ self._near[: len(costs)] + outer.T @ self._far[: len(costs)]
        copies = np.floor(0.5 / np.maximum(edges[:half], 0.5 / _MOST_COPIES))
        possible = copies[:, None] <= self._most_copies
        return costs[0, 0] + 2 * sums.min(1, where=possible, initial=np.inf).sum()


def _by_staircase(edges: np.ndarray, costs: np.ndarray, epsilon: float, delta: float) -> float:
    """Bound the loss of noise whose one use is (ε, δ)-DP, by the dual solution of a staircase.

    Under pure ε that gives the best staircase's loss. A δ is charged at the largest multiplier of
    each shift, so the loss is cut off where geometric noise has about δ left.
    """
    fall, rest, widths = np.exp(-epsilon), -np.expm1(-epsilon), np.diff(edges)
    reach = max(np.log(rest / (2 * delta)) / epsilon + 1, 0.5)
    period = min(int(reach), len(costs) - 1)
    top = costs[period, np.searchsorted(edges[:-1], reach - period, side="right") - 1]
    weights = np.exp(-epsilon * np.arange(period + 2))
    # The mean loss of geometric noise on the points θ + j, for the θ of each cell.
    folded = rest * weights[:-1] @ np.minimum(costs[: period + 1], top) + weights[-1] * top
    parts = np.stack([widths * folded, widths])
    stairs = np.cumsum(parts, 1)
    stairs[:, :-1] += fall * np.cumsum(parts[:, :0:-1], 1)[:, ::-1]
    least = (stairs[0] / stairs[1]).min() * (1 - _ROUNDING)
    charge = fall * (top - least)  # for the shift by a whole sensitivity
    if (cheap := folded < least).any():  # and for the shorter ones
        dear = np.maximum(folded - least, 0.0)
        charge += (least - folded[0]) * (1 + widths[cheap].sum() * dear[-1] / (widths @ dear))
    return least - 2 * delta * charge / rest
