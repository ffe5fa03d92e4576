"""A privacy budget, kept in exact arithmetic."""

import math
import os
import threading
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from r2dpjax import accounting
from r2dpjax.exact.rounding import round_down, round_up
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.numerics.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Interval,
    check,
    check_count,
    check_type,
)
from r2dpjax.numerics.host_roots import last_feasible
from r2dpjax.secure.plan import Plan

MOST_PARTS = 10**7

_DELTA = Interval(0, 1, "[)")
_LOG_LEAST_SHARE = -30.0
_SHARE_TOLERANCE = 1e-14
_SPLIT_SHARE = 1 - Fraction(1, 10**12)
"""Leaves room for `epsilon`'s upward rounding of a mechanism that is built for a part."""


class BudgetExceeded(RuntimeError):
    """A charge did not fit in a `Budget`. Nothing was charged, and nothing was released."""


class Budget:
    """A total (ε, δ) that releases draw on, and cannot overspend.

    Charges add up. That stays valid when each mechanism is chosen after seeing earlier results.
    A mechanism with a pure ε is charged that and no δ, and `TruncatedLaplace` its own ε and δ.
    Any other is charged the same share of ``epsilon`` and of ``delta``: the least share for which
    it is private.

    Threads may share a budget. It cannot be duplicated: a copy is the same object, and one that
    is unpickled or inherited by another process refuses every charge.

    >>> import r2dpjax as r2
    >>> budget = Budget(1.0)
    >>> answers = [r2.release(r2.Laplace(part), 42, budget=budget) for part in budget.split(11)]
    >>> round(budget.spent, 9)
    1.0
    """

    def __init__(self, epsilon: float, delta: float = 0.0) -> None:
        self._total = _exact("epsilon", epsilon, POSITIVE), _exact("delta", delta, _DELTA)
        self._left = self._total
        self._lock = threading.Lock()
        self._process: int | None = os.getpid()

    @property
    def epsilon(self) -> float:
        """The total ε."""
        return float(self._total[0])

    @property
    def delta(self) -> float:
        """The total δ."""
        return float(self._total[1])

    @property
    def spent(self) -> float:
        """The ε charged so far, rounded up."""
        return round_up(self._total[0] - self._left[0])

    @property
    def remaining(self) -> float:
        """The ε that is left, rounded down so that it can be spent."""
        return round_down(self._left[0])

    @property
    def remaining_delta(self) -> float:
        """The δ that is left, rounded down so that it can be spent."""
        return round_down(self._left[1])

    def split(self, parts: int | Sequence[float]) -> list[float]:
        """Divide the remaining ε into values that fit together. This charges nothing.

        ``parts`` is a number of equal parts, or a positive weight for each.
        """
        left = self._left[0] * _SPLIT_SHARE
        if np.ndim(parts) == 0:
            count = check_count("parts", parts, most=MOST_PARTS)
            return [round_down(left / count)] * count
        weights = check("parts", parts, POSITIVE)
        if weights.ndim != 1 or not weights.size:
            raise ValueError(f"parts must be a count or a flat list of weights, got {parts!r}")
        unit = left / sum(map(Fraction, weights))
        return [round_down(unit * Fraction(weight)) for weight in weights]

    def spend(self, epsilon: float, delta: float = 0.0) -> None:
        """Charge a release that is made by other means, or raise `BudgetExceeded`."""
        self._spend(_exact("epsilon", epsilon, NON_NEGATIVE), _exact("delta", delta, _DELTA))

    def _spend(self, epsilon: Fraction, delta: Fraction) -> None:
        if self._process != os.getpid():  # before the lock, which a fork may inherit held
            raise RuntimeError(
                "this Budget was unpickled or forked, and its charges would not reach the "
                "original. Use threads, or spend a part in the parent and make the worker a "
                "Budget of that size."
            )
        with self._lock:
            left = self._left[0] - epsilon, self._left[1] - delta
            if min(left) < 0:
                raise BudgetExceeded(
                    f"this needs ε = {round_up(epsilon)!r} and δ = {round_up(delta)!r}, but only "
                    f"ε = {self.remaining!r} and δ = {self.remaining_delta!r} remain. "
                    "Budget.split gives parts that fit, rounding included."
                )
            self._left = left

    def __copy__(self) -> "Budget":
        return self

    def __deepcopy__(self, memo: dict) -> "Budget":
        return self

    def __getstate__(self) -> tuple:
        return self._total, self._left

    def __setstate__(self, state: tuple) -> None:
        self._total, self._left = state
        self._lock, self._process = threading.Lock(), None

    def __repr__(self) -> str:
        return f"<Budget of ε = {self.epsilon!r}, δ = {self.delta!r}; ε = {self.remaining!r} left>"


def charge(budget: Budget | None, planned: Plan) -> None:
    """Charge one use of a mechanism."""
    if budget is None:
        return
    check_type("budget", budget, Budget, "an r2.Budget")
    if planned.epsilon < math.inf:
        budget._spend(Fraction(planned.epsilon), Fraction(planned.delta))
        return
    if not budget.delta:
        raise BudgetExceeded(
            f"{type(planned.mechanism).__name__} has no pure ε, and this budget has no δ. Use "
            "Budget(epsilon, delta=...)."
        )
    share = _least_share(planned.mechanism, *budget._total)
    budget._spend(share * budget._total[0], share * budget._total[1])


def _least_share(mechanism: AbstractMechanism, epsilon: Fraction, delta: Fraction) -> Fraction:
    """Return about the least s for which the mechanism is verified to be (s·ε, s·δ)-DP."""

    def excess(log_share: float) -> float:
        share = Fraction(math.exp(log_share))
        needed = float(accounting.epsilon(mechanism, delta=round_down(share * delta)))
        return needed - round_down(share * epsilon)

    if excess(0.0) > 0:
        raise BudgetExceeded(
            f"{mechanism!r} is not private at the whole budget's ε = {float(epsilon)!r} and "
            f"δ = {float(delta)!r}. It needs more noise."
        )
    return Fraction(math.exp(last_feasible(excess, 0.0, _LOG_LEAST_SHARE, _SHARE_TOLERANCE)))


def single(name: str, value: Any, allowed: Interval) -> float:
    """Check an argument that must be one concrete number."""
    number = check(name, value, allowed)
    if number.shape:
        raise ValueError(f"{name} must be a single number, got shape {number.shape}")
    return float(number)


def _exact(name: str, value: Any, allowed: Interval) -> Fraction:
    return Fraction(single(name, value, allowed))
