"""The rules by which a budget adds up its charges. Each is valid under adaptive choice."""

import abc
import dataclasses
import functools
import math
from fractions import Fraction
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from r2dpjax import accounting
from r2dpjax.accounting.renyi import LARGEST_ORDER
from r2dpjax.exact.rounding import round_down, round_up
from r2dpjax.numerics.host_roots import last_feasible
from r2dpjax.pairs.renyi import epsilon_at_order
from r2dpjax.pairs.rounding import FORMULA_ROUNDING
from r2dpjax.runtime.arrays import using_numpy, xp
from r2dpjax.secure.plan import UNPROVED, WORTH_DELTA, EpsilonDelta, ReleasePlan, gains_from_delta

Amounts: TypeAlias = tuple[Fraction, ...]
"""A number for each quantity that a rule adds up."""

_LOG_LEAST_SHARE = -30.0
_SHARE_TOLERANCE = 1e-14
_HALVINGS = 64
"""A corner of a privacy curve is looked for down to 2⁻⁶⁴ of the budget's δ."""
_CORNER_MARGIN = 1e-4
_ORDERS = 4096
"""Orders are tried this densely, 1% apart, so the best is missed by 0.01% of the releases."""


class Unaffordable(Exception):
    """Even an untouched budget could not pay for a mechanism."""


@dataclasses.dataclass(frozen=True)
class BudgetRule(abc.ABC):
    """What is added up, and to what limit. The fields are a ledger's terms, so keep their names."""

    method: ClassVar[str]

    @property
    @abc.abstractmethod
    def total(self) -> Amounts:
        """The most that the charges may add up to."""

    @abc.abstractmethod
    def cost(self, planned: ReleasePlan, verified: EpsilonDelta | None) -> Amounts:
        """Return the charge for one use of a mechanism, which may have a ``verified`` (ε, δ)."""

    @abc.abstractmethod
    def cost_of_dp(self, epsilon: Fraction, delta: Fraction) -> Amounts:
        """Return the charge for any (ε, δ)-DP release."""

    @abc.abstractmethod
    def cost_of_zcdp(self, rho: Fraction) -> Amounts:
        """Return the charge for any ρ-zCDP release."""

    @abc.abstractmethod
    def describe(self, *amounts: float) -> str:
        """Put amounts into words."""

    def spent(self, charged: Amounts) -> float:
        """Return `Budget.spent`."""
        return round_up(charged[0])

    def spendable(self, amount: Fraction) -> float:
        """Return the largest ε, or ρ, whose first amount is at most this."""
        return round_down(amount)

    def terms(self) -> dict[str, Any]:
        """Return what `from_terms` needs, as plain data."""
        return {"method": self.method, **dataclasses.asdict(self)}


@dataclasses.dataclass(frozen=True)
class Basic(BudgetRule):
    """Add up ε, and add up δ."""

    epsilon: float
    delta: float

    method: ClassVar = "basic"

    @property
    def total(self) -> Amounts:
        return Fraction(self.epsilon), Fraction(self.delta)

    def cost(self, planned: ReleasePlan, verified: EpsilonDelta | None) -> Amounts:
        epsilon, delta = verified or (planned.epsilon, planned.delta)
        if epsilon < math.inf and (verified or delta or not self.delta):
            return Fraction(epsilon), Fraction(delta)
        if not self.delta:
            raise Unaffordable(
                f"{type(planned.mechanism).__name__} has no pure ε, and this budget has no δ. Use "
                "Budget(epsilon, delta=...)."
            )
        fits = epsilon <= self.epsilon
        if not (fits or planned.follows_pair):
            raise Unaffordable(
                f"{planned.mechanism!r} has a pure ε of {epsilon!r}, which is more than the whole "
                f"budget's, and cannot be charged a δ: {UNPROVED}"
            )
        designed = planned.follows_pair and gains_from_delta(planned.mechanism, self.delta)
        if designed and (corner := self._corner(planned)):
            return corner
        if designed or not fits:
            share = self._least_share(planned)
            if not fits or share * self.epsilon < WORTH_DELTA * epsilon:
                return tuple(share * total for total in self.total)
        return Fraction(epsilon), Fraction(0)

    def cost_of_dp(self, epsilon: Fraction, delta: Fraction) -> Amounts:
        return epsilon, delta

    def cost_of_zcdp(self, rho: Fraction) -> Amounts:
        raise ValueError(
            "this budget adds up ε and δ, so it cannot be charged rho. Spend an (ε, δ) that the "
            'release meets, or use a budget with method="renyi".'
        )

    def describe(self, *amounts: float) -> str:
        return f"ε = {amounts[0]!r} and δ = {amounts[1]!r}"

    def _corner(self, planned: ReleasePlan) -> Amounts | None:
        """Return the (ε, δ) at a corner of the privacy curve, if that beats `_least_share`.

        The best noise for one use at an (ε, δ) has a privacy loss of just ε with high probability.
        So its ε(δ) is nearly flat above that δ, and climbs steeply below it. The corner is only a
        choice: what is charged is a point that the accountant gave.
        """
        from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

        @functools.cache
        def epsilon_at(delta: float) -> float:
            return float(accounting.epsilon(planned.mechanism, delta=delta)) if delta < 1 else 0.0

        def rise(delta: float) -> float:
            return epsilon_at(delta / 2) - epsilon_at(delta)

        # A smooth curve, such as Gaussian noise has, rises about as much with each halving of δ.
        for above in (self.delta / 2**i for i in range(_HALVINGS)):
            if epsilon_at(above) > WORTH_DELTA * planned.epsilon:
                return None
            steep = epsilon_at(above) < WORTH_DELTA * epsilon_at(above / 2)
            if steep and epsilon_at(2 * above) and rise(above) > 2 * rise(4 * above):
                break
        else:
            return None

        # A line whose slope lies between those of the two sides touches the curve at the corner.
        # No privacy curve has a slope below 1.
        slope = math.sqrt(rise(above) / (above / 2) * max(rise(4 * above) / (2 * above), 1.0))
        touching = minimize_scalar(
            lambda x: epsilon_at(x * above) + slope * x * above,
            bounds=(0.5, 2.0),
            options={"xatol": _CORNER_MARGIN / 100},
        )
        delta = min(float(touching.x) * above * (1 + _CORNER_MARGIN), self.delta)  # the flat side
        epsilon = epsilon_at(delta)

        # Like releases should fit as often as their design says. So err toward the total that has
        # room to spare, and where neither has, leave it to the least share, which is exact.
        imbalance = (epsilon / self.epsilon) / (delta / self.delta)
        if imbalance < 1:
            epsilon *= 1 + _CORNER_MARGIN
            delta = min(delta, float(accounting.delta(planned.mechanism, epsilon)))
        if abs(imbalance - 1) < 10 * _CORNER_MARGIN or epsilon > self.epsilon:
            return None
        return Fraction(epsilon), Fraction(delta)

    def _least_share(self, planned: ReleasePlan) -> Fraction:
        """Return about the least s for which the mechanism is verified to be (s·ε, s·δ)-DP."""

        def excess(log_share: float) -> float:
            epsilon, delta = (round_down(Fraction(math.exp(log_share)) * x) for x in self.total)
            return float(accounting.epsilon(planned.mechanism, delta=delta)) - epsilon

        if excess(0.0) > 0:
            raise Unaffordable(
                f"{planned.mechanism!r} is not private at the whole budget's ε = {self.epsilon!r} "
                f"and δ = {self.delta!r}. It needs more noise."
            )
        return Fraction(math.exp(last_feasible(excess, 0.0, _LOG_LEAST_SHARE, _SHARE_TOLERANCE)))


@dataclasses.dataclass(frozen=True)
class RenyiFilter(BudgetRule):
    """Add up Rényi DP of one order, to an allowance that converts to (ε, δ): a Rényi filter.

    The order must not depend on the charges, or the sum could be steered by earlier results.
    """

    epsilon: float
    delta: float
    order: float
    allowance: float

    method: ClassVar = "renyi"

    @classmethod
    def of(cls, epsilon: float, delta: float) -> Self:
        """Take the order that admits the most Gaussian noise, whose cost is order · ρ."""
        if not delta:
            raise ValueError(
                'method="renyi" needs a delta above 0, such as 1e-6. For pure ε use the default.'
            )
        orders = 1 + np.geomspace(1e-6, LARGEST_ORDER / 2, _ORDERS)
        offsets = _conversion_offsets(orders - 1, math.log(delta))
        best = np.argmax((epsilon - offsets) / orders)
        allowance = round_down(Fraction(epsilon) - Fraction(offsets[best]))
        if allowance <= 0:
            raise ValueError(
                f"no Rényi DP converts to ε = {epsilon!r} at δ = {delta!r}. Raise one of them, or "
                "use the default method."
            )
        return cls(epsilon, delta, float(orders[best]), allowance)

    @property
    def total(self) -> Amounts:
        return (Fraction(self.allowance),)

    def cost(self, planned: ReleasePlan, verified: EpsilonDelta | None) -> Amounts:
        bounds = [planned.pure_epsilon, planned.rho_bound * Fraction(self.order)]
        if planned.follows_pair:
            bounds.append(float(accounting.rdp(planned.mechanism, self.order)))
        return _least(bounds, planned, f"Rényi DP of order {self.order:.4g}")

    def cost_of_dp(self, epsilon: Fraction, delta: Fraction) -> Amounts:
        if delta:
            raise ValueError(
                "an (ε, δ) with δ above 0 bounds no Rényi DP, so this budget cannot be charged it. "
                "For Gaussian noise use spend(rho=...), or else a budget with the default method."
            )
        return (min(epsilon, Fraction(self.order) * epsilon**2 / 2),)

    def cost_of_zcdp(self, rho: Fraction) -> Amounts:
        return (Fraction(self.order) * rho,)

    def describe(self, *amounts: float) -> str:
        return f"{amounts[0]!r} of Rényi DP at order {self.order:.4g}"

    def spent(self, charged: Amounts) -> float:
        # The conversion adds the same offset to any Rényi DP, and takes the allowance to ε.
        offset = Fraction(self.epsilon) - Fraction(self.allowance)
        return max(round_up(charged[0] + offset), 0.0) if charged[0] else 0.0

    def spendable(self, amount: Fraction) -> float:
        top, bottom = (2 * amount / Fraction(self.order)).as_integer_ratio()
        root = Fraction(math.isqrt(top * bottom << 128), bottom << 64)  # rounded down
        return round_down(max(amount, root))


@dataclasses.dataclass(frozen=True)
class Concentrated(BudgetRule):
    """Add up zCDP's ρ."""

    rho: float

    method: ClassVar = "zcdp"

    @property
    def total(self) -> Amounts:
        return (Fraction(self.rho),)

    def cost(self, planned: ReleasePlan, verified: EpsilonDelta | None) -> Amounts:
        bounds = [planned.rho_bound]
        if planned.follows_pair:
            bounds.append(float(accounting.zcdp(planned.mechanism)))
        return _least(bounds, planned, "ρ")

    def cost_of_dp(self, epsilon: Fraction, delta: Fraction) -> Amounts:
        # A ρ from `split` that was passed by position would be taken for an ε, and cost too little.
        raise ValueError(
            "this budget counts in ρ, so use spend(rho=...). A pure ε costs rho=ε**2/2, and an "
            "(ε, δ) with δ above 0 has no ρ."
        )

    def cost_of_zcdp(self, rho: Fraction) -> Amounts:
        return (rho,)

    def describe(self, *amounts: float) -> str:
        return f"ρ = {amounts[0]!r}"


def from_terms(method: str, **fields: float) -> BudgetRule:
    """Rebuild a rule as it was stored, without choosing anything again."""
    kinds: dict[str, Any] = {kind.method: kind for kind in (Basic, RenyiFilter, Concentrated)}
    return kinds[method](**fields)


def _conversion_offsets(t: Any, log_delta: float) -> np.ndarray:
    """Return what the conversion to ε adds to Rényi DP of each order 1 + t, rounded up."""
    with using_numpy():
        offsets = epsilon_at_order(t, xp.zeros(()), xp.asarray(log_delta))
    # Its terms can cancel, so the error is in proportion to their sizes and not to their sum.
    return offsets + FORMULA_ROUNDING * (np.log1p(1 / t) + (np.log1p(t) - log_delta) / t)


def _least(bounds: list[Fraction | float], planned: ReleasePlan, name: str) -> Amounts:
    """Return the least of several upper bounds on one cost."""
    if min(bounds) == math.inf:
        raise Unaffordable(
            f"{planned.mechanism!r} has no finite {name}, which is what this budget adds up. Use "
            "other noise, such as Gaussian or Laplace, or Budget(epsilon, delta) with the default "
            "method."
        )
    return (Fraction(min(bounds)),)
