"""A privacy budget, kept in exact arithmetic."""

import functools
import math
import os
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import numpy as np

from r2dpjax.exact.rounding import round_down, round_up
from r2dpjax.runtime.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Interval,
    check,
    check_count,
    check_type,
)
from r2dpjax.secure import rules
from r2dpjax.secure.ledger import Ledger
from r2dpjax.secure.memory import Memory
from r2dpjax.secure.plan import EpsilonDelta, ReleasePlan
from r2dpjax.secure.rules import Amounts, BudgetRule

MOST_PARTS = 10**7
DELTA = Interval(0, 1, "[)")

_SPLIT_SHARE = 1 - Fraction(1, 10**12)
"""Leaves room for `epsilon`'s upward rounding of a mechanism that is built for a part."""

_EXACT_BITS = 2048
_LEAST_FLOAT = Fraction(math.ulp(0.0))


class BudgetExceeded(RuntimeError):
    """A charge did not fit in a `Budget`. Nothing was charged, and nothing was released.

    Examples:
        >>> budget = Budget(1.0)
        >>> try:
        ...     budget.spend(1.5)
        ... except BudgetExceeded:
        ...     print(budget.remaining)
        1.0
    """


class Budget:
    """A total (ε, δ), or a total ρ, that releases draw on and cannot overspend.

    The total holds even when each mechanism is chosen after seeing earlier results.

    Threads may share a budget, and a copy is the same object. Without a ``path``, one that is
    unpickled or inherited by another process refuses every charge.

    Args:
        epsilon: The total ε.
        delta: The total δ.
        method: ``"basic"`` adds up ε and δ. A mechanism with a pure ε is charged that and no δ,
            unless it was designed for a δ: then it is charged about the (ε, δ) of its design, as
            `TruncatedLaplace` is its own. Any other is charged the least share of both totals for
            which it is private. ``"renyi"`` adds up Rényi DP at one `order`, which allows far
            more small releases, but no single one that takes most of ``epsilon``.
        path: A ledger file, which is created if there is none. Every budget that opens it, in
            any process, shares its total. A charge is on the disk before noise is drawn.
        rho: In place of the first three, a total of zero-concentrated DP.

    Raises:
        ValueError: If a total is out of range, the arguments do not go together, or the ledger was
            created with other totals or another method. ``"renyi"`` needs a ``delta`` above 0.
        RuntimeError: If the ledger is damaged, now or at any later use.
        OSError: If the ledger cannot be written. One that stays locked gives a `TimeoutError`.

    Examples:
        >>> import r2dpjax as r2
        >>> budget = Budget(1.0)
        >>> answers = [r2.release(r2.Laplace(part), 42, budget=budget) for part in budget.split(11)]
        >>> round(budget.spent, 9)
        1.0
    """

    def __init__(
        self,
        epsilon: float | None = None,
        delta: float = 0.0,
        method: Literal["basic", "renyi"] = "basic",
        path: str | os.PathLike[str] | None = None,
        *,
        rho: float | None = None,
    ) -> None:
        self._rule = _rule_for(epsilon, delta, method, rho)
        zero = (Fraction(0),) * len(self._rule.total)
        self._store: Memory | Ledger = Memory(zero)
        if path is not None:
            check_type("path", path, (str, os.PathLike), 'a file name such as "budget.sqlite"')
            self._store = Ledger.open(path, self._rule.terms(), zero)
            stored = rules.from_terms(**self._store.terms())
            if _arguments(stored) != _arguments(self._rule):
                raise ValueError(
                    f"the ledger {self._store.path} is for a budget of {_arguments(stored)}, not "
                    f"of {_arguments(self._rule)}. Open it with the same arguments."
                )
            self._rule = stored  # another version or machine might have chosen another order

    @property
    def epsilon(self) -> float:
        """The total ε. A budget of ρ has none."""
        return self._term("epsilon")

    @property
    def delta(self) -> float:
        """The total δ. A budget of ρ has none."""
        return self._term("delta")

    @property
    def rho(self) -> float:
        """The total ρ, of a budget that was given one."""
        return self._term("rho")

    @property
    def order(self) -> float:
        """The order at which ``method="renyi"`` adds up Rényi DP."""
        return self._term("order")

    @property
    def spent(self) -> float:
        """The ε, or for a budget of ρ the ρ, that was charged so far, rounded up.

        With ``method="renyi"`` it is the ε that the charges convert to at the whole ``delta``.
        The first charge makes it jump, and the last that fits takes it to about ``epsilon``.
        """
        return self._rule.spent(self._store.read())

    @property
    def remaining(self) -> float:
        """The largest pure ε, or for a budget of ρ the largest ρ, that can still be spent."""
        return self._rule.spendable(self._left()[0])

    @property
    def remaining_delta(self) -> float:
        """The δ that can still be spent, rounded down. Only ``method="basic"`` has any."""
        _, *delta = self._left()
        return round_down(delta[0]) if delta else 0.0

    def split(self, parts: int | Sequence[float]) -> list[float]:
        """Divide what remains into values of pure ε, or of ρ, that fit together.

        This charges nothing.

        Args:
            parts: A number of equal parts, up to 1e7, or a positive weight for each part. With
                ``method="renyi"`` the weights divide the Rényi DP, so the ε can add up to more
                than `remaining`.

        Returns:
            The ε or ρ of each part, a little under its exact share to leave room for rounding.

        Raises:
            ValueError: If ``parts`` is neither such a count nor a flat list of positive weights.

        Examples:
            >>> [round(part, 9) for part in Budget(1.0).split([3, 1])]
            [0.75, 0.25]
        """
        left = self._left()[0] * _SPLIT_SHARE
        if np.ndim(parts) == 0:
            count = check_count("parts", parts, most=MOST_PARTS)
            return [self._rule.spendable(left / count)] * count
        weights = check("parts", parts, POSITIVE)
        if weights.ndim != 1 or not weights.size:
            raise ValueError(f"parts must be a count or a flat list of weights, got {parts!r}")
        unit = left / sum(map(Fraction, weights))
        return [self._rule.spendable(unit * Fraction(weight)) for weight in weights]

    def spend(
        self, epsilon: float | None = None, delta: float = 0.0, *, rho: float | None = None
    ) -> None:
        """Charge a release that is made by other means.

        ``method="basic"`` takes an (ε, δ), ``method="renyi"`` a pure ε or a ρ, and a budget of ρ
        only a ρ.

        Args:
            epsilon: The release's ε, 0 or more.
            delta: Its δ, in [0, 1).
            rho: In place of both, its zero-concentrated DP.

        Raises:
            BudgetExceeded: If the charge does not fit. Nothing is charged then.
            ValueError: If a number is out of range, or this budget does not take such a charge.

        Examples:
            >>> budget = Budget(1.0)
            >>> budget.spend(0.25)
            >>> budget.spent, budget.remaining
            (0.25, 0.75)
        """
        delta = single("delta", delta, DELTA)
        if epsilon is not None and rho is None:
            epsilon = single("epsilon", epsilon, NON_NEGATIVE)
            self._spend(self._rule.cost_of_dp(Fraction(epsilon), Fraction(delta)))
        elif rho is not None and epsilon is None and not delta:
            self._spend(self._rule.cost_of_zcdp(Fraction(single("rho", rho, NON_NEGATIVE))))
        else:
            raise ValueError("the charge must be an epsilon, with any delta, or a rho alone")

    def _spend(self, cost: Amounts) -> None:
        def add(charged: Amounts) -> Amounts:
            left = _minus(self._rule.total, charged)
            if min(_minus(left, cost)) < 0:
                raise BudgetExceeded(
                    f"this needs {self._rule.describe(*map(round_up, cost))}, but what remains "
                    f"is {self._rule.describe(*map(round_down, left))}. Budget.split gives parts "
                    "that fit, rounding included."
                )
            return tuple(_shortened(a + b) for a, b in zip(charged, cost, strict=True))

        self._store.update(add)

    def _left(self) -> Amounts:
        return _minus(self._rule.total, self._store.read())

    def _term(self, name: str) -> float:
        if not hasattr(self._rule, name):
            raise AttributeError(f"a budget of {_arguments(self._rule)} has no {name}")
        return getattr(self._rule, name)

    def __copy__(self) -> "Budget":
        return self

    def __deepcopy__(self, memo: dict) -> "Budget":
        return self

    def __getstate__(self) -> dict[str, Any]:
        store, terms = self._store, self._rule.terms()
        if isinstance(store, Ledger):
            return {"terms": terms, "path": str(store.path), "seen": store.seen}
        return {"terms": terms, "charged": store.read()}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):  # (total, left), as version 0.1 pickled it
            terms = rules.Basic(*map(float, state[0])).terms()
            state = {"terms": terms, "charged": _minus(*state)}
        self._rule = rules.from_terms(**state["terms"])
        if "path" in state:  # not read yet, so that a fitted model opens where the file is not
            self._store = Ledger(Path(state["path"]).absolute(), state["seen"])
        else:
            self._store = Memory(tuple(map(_shortened, state["charged"])), duplicate=True)

    def __repr__(self) -> str:
        if isinstance(self._store, Ledger):  # reading it could block or fail
            return f"<Budget of {_arguments(self._rule)}; in {self._store.path}>"
        unit = "ρ" if hasattr(self, "rho") else "ε"
        return f"<Budget of {_arguments(self._rule)}; {unit} = {self.remaining!r} left>"


def charge(
    budget: Budget | None, planned: ReleasePlan, verified: EpsilonDelta | None = None
) -> None:
    """Charge one use of a mechanism, which the caller may have ``verified`` to meet an (ε, δ)."""
    if budget is None:
        return
    check_type("budget", budget, Budget, "an r2.Budget")
    try:
        cost = _cost(budget._rule, planned, verified)
    except rules.Unaffordable as error:
        raise BudgetExceeded(*error.args) from None
    budget._spend(cost)


def single(name: str, value: Any, allowed: Interval) -> float:
    """Check an argument that must be one concrete number."""
    number = check(name, value, allowed)
    if number.shape:
        raise ValueError(f"{name} must be a single number, got shape {number.shape}")
    return float(number)


@functools.lru_cache(maxsize=256)
def _cost(rule: BudgetRule, planned: ReleasePlan, verified: EpsilonDelta | None) -> Amounts:
    return rule.cost(planned, verified)


def _rule_for(epsilon: float | None, delta: float, method: str, rho: float | None) -> BudgetRule:
    delta = abs(single("delta", delta, DELTA))  # -0.0 would not match a ledger's terms
    if method not in ("basic", "renyi"):
        raise ValueError(f'method must be "basic" or "renyi", got {method!r}')
    if rho is not None and epsilon is None and not delta and method == "basic":
        return rules.Concentrated(single("rho", rho, POSITIVE))
    if rho is not None or epsilon is None:
        raise ValueError("the total must be an epsilon, with any delta and method, or a rho alone")
    epsilon = single("epsilon", epsilon, POSITIVE)
    return (
        rules.Basic(epsilon, delta) if method == "basic" else rules.RenyiFilter.of(epsilon, delta)
    )


def _arguments(rule: BudgetRule) -> str:
    """Say in full what a rule was made from."""
    terms = rule.terms()
    if "rho" in terms:
        return f"ρ = {terms['rho']!r}"
    method = "" if rule.method == "basic" else f', method="{rule.method}"'
    return f"ε = {terms['epsilon']!r}, δ = {terms['delta']!r}{method}"


def _shortened(amount: Fraction) -> Fraction:
    """Round a sum up once its denominator is long, as it grows with every unlike charge.

    Every float64 is a multiple of the least one. So the result is within any total that the sum
    was within, and leaves room for the same floats.
    """
    if amount.denominator.bit_length() <= _EXACT_BITS:
        return amount
    return math.ceil(amount / _LEAST_FLOAT) * _LEAST_FLOAT


def _minus(first: Amounts, second: Amounts) -> Amounts:
    return tuple(a - b for a, b in zip(first, second, strict=True))
