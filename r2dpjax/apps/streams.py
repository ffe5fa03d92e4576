"""Running totals of a stream."""

import os
import threading
from fractions import Fraction
from typing import Any, NoReturn, Unpack

import jax
import numpy as np

from r2dpjax.apps.noise import Noise, Options, entries
from r2dpjax.apps.records import Range, column
from r2dpjax.io.containers import Records
from r2dpjax.mechanisms import Mechanism
from r2dpjax.runtime.checks import check_count

MOST_STEPS = 2**40
_BLOCK = 1024
"""A simulation draws noise for this many steps at once, however the stream is fed."""


class ContinualCounter:
    """Publishes a running total at each of up to ``horizon`` steps: the binary tree mechanism.

    Step t adds noise to the sum of the last 2^k values, where 2^k is the largest power of two
    that divides t, and a total adds up one such sum for each bit that is set in t. Values are
    clipped to ``bounds``, and one that is no number counts as the nearest to 0 within them.
    Integer noise needs whole bounds, and each value is then rounded to a whole number.

    The number of steps is public, and neighbours differ in the value at one step. That enters
    at most floor(log2(horizon)) + 1 sums, and moves each by up to high - low. ``epsilon`` and
    ``delta`` are totals for the whole stream, and a budget is charged for it at once. A counter
    holds private sums that must get noise only once, so it cannot be copied, pickled or used
    after a fork.

    Args:
        horizon: The most steps that the stream will have, up to 2^40.
        bounds: Public limits (low, high) of one value, with low below high.
        **noise: ``epsilon``, ``delta``, ``metric``, ``mechanism``, ``noise``, ``key`` and
            ``budget``, as in `count`.

    Raises:
        ValueError: If ``horizon`` or ``bounds`` is out of range, or the keywords are refused as in
            `count`.
        TypeError: If a keyword is unknown.
        BudgetExceeded: If the whole stream does not fit in ``budget``.
        RuntimeError: Under jit, grad or vmap, and when the counter is copied or pickled.

    Examples:
        >>> counter = ContinualCounter(horizon=8, epsilon=1e6)
        >>> print(counter.update(1).round(2), counter.extend([0, 1, 1]).round(2))
        1.0 [1. 2. 3.]
    """

    def __init__(
        self, horizon: int, bounds: tuple[float, float] = (0, 1), **noise: Unpack[Options]
    ) -> None:
        self._horizon = check_count("horizon", horizon, most=MOST_STEPS)
        self._range = Range(bounds)
        levels = self._horizon.bit_length()
        whole = self._range.low.is_integer() and self._range.high.is_integer()
        self._source = Noise(entries(levels, self._range.width), noise, counts=whole)
        self._steps = 0
        self._exact, self._noisy = [0] * levels, [0.0] * levels  # the latest sum at each level
        self._block: tuple[int, np.ndarray] = (-1, np.empty(0))
        self._lock, self._process = threading.Lock(), os.getpid()

    @property
    def epsilon(self) -> float:
        """The ε of all the totals together, at `delta`."""
        return self._source.guarantee.epsilon

    @property
    def delta(self) -> float:
        """The δ of all the totals together, which is 0 for pure noise."""
        return self._source.guarantee.delta

    @property
    def mechanism(self) -> Mechanism:
        """The noise on each partial sum, with the derived sensitivity."""
        return self._source.mechanism

    def update(self, value: object) -> np.float64:
        """Take the next value, and return the total so far.

        Args:
            value: This step's number. It is clipped to the bounds.

        Returns:
            The noisy total of all the steps.

        Raises:
            ValueError: If the stream has reached its horizon.
            RuntimeError: After a fork, or under jit, grad or vmap.

        Examples:
            >>> counter = ContinualCounter(horizon=8, epsilon=1e6)
            >>> print(counter.update(1).round(2), counter.update(5).round(2))
            1.0 2.0
        """
        return self.extend([value])[0]

    def extend(self, values: Records) -> np.ndarray:
        """Take the next values, and return the total after each.

        Args:
            values: One number for each step, as a list, array or Series.

        Returns:
            The noisy totals, one for each value.

        Raises:
            ValueError: If the values would take the stream past its horizon. None is taken then.
            RuntimeError: After a fork, or under jit, grad or vmap.

        Examples:
            >>> print(ContinualCounter(horizon=8, epsilon=1e6).extend([1, 0, 1]).round(2))
            [1. 1. 2.]
        """
        if os.getpid() != self._process:
            self.__reduce__()
        clipped = self._range.clip(column(values, "values").numbers(), 0.0)
        amounts: Any = self._range.steps(clipped)
        unit: Fraction | int = self._range.unit
        if self.mechanism.is_integer:
            amounts, unit = list(map(round, clipped.tolist())), 1
        with self._lock:
            times = range(self._steps + 1, self._steps + len(amounts) + 1)
            if times.stop - 1 > self._horizon:
                raise ValueError(
                    f"this would take the stream to {times.stop - 1} steps, past its horizon of "
                    f"{self._horizon}. Start another counter for the values beyond it."
                )
            levels = [(t & -t).bit_length() - 1 for t in times]
            exact, noisy, sums, totals = list(self._exact), list(self._noisy), [], []
            for level, amount in zip(levels, amounts, strict=True):
                exact[level] = amount + sum(exact[:level])
                sums.append(exact[level])
            answers = self._source.add(sums, unit, self._simulated(times)).tolist()
            for t, level, answer in zip(times, levels, answers, strict=True):
                noisy[level] = answer
                totals.append(sum(x for bit, x in enumerate(noisy) if t >> bit & 1))
            # The state changes last, so that an interrupt leaves the tree as it was.
            self._steps, self._exact, self._noisy = times.stop - 1, exact, noisy
        return np.array(totals, np.float64)

    def _simulated(self, times: range) -> list[float] | None:
        if self._source.key is None:
            return None
        noise = []
        for t in times:
            block, place = divmod(t - 1, _BLOCK)
            if block != self._block[0]:
                key = jax.random.fold_in(self._source.key, block)
                self._block = block, np.asarray(self.mechanism.sample(key, (_BLOCK,)))
            noise.append(self._block[1][place])
        return noise

    def __reduce__(self) -> NoReturn:
        raise RuntimeError(
            "a ContinualCounter cannot be copied, pickled or used after a fork: each copy would "
            "publish its private sums again with new noise. Send the values to one counter."
        )
