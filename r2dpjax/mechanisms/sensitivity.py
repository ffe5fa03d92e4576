"""How much one person can change a query's answer."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NoReturn, TypeAlias

import equinox as eqx
from jax import Array

from r2dpjax.pairs.change import Change
from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.checks import (
    POSITIVE,
    POSITIVE_OR_INF,
    Checked,
    Interval,
    Rule,
    as_real,
    parameter,
)
from r2dpjax.runtime.tracing import array_module
from r2dpjax.runtime.types import ArrayLike, Converted, Parameter


class VectorSensitivity(Checked):
    """One person changes at most ``l0`` entries, each by at most ``linf``, in all by ``l1``.

    Leave out a bound that you do not have, but give ``l1`` or both of the others. Every guarantee
    is for the whole array. All noise but `KNorm` and `JointStaircase` is independent over entries.

    Args:
        l0: How many entries can change: a whole number, 1 or more.
        linf: The most that one entry can change, above 0.
        l1: The most that the sizes of the changes can add up to, above 0.

    Raises:
        ValueError: If a bound is out of range, or the bounds leave the total change unlimited.

    Examples:
        >>> import r2dpjax as r2
        >>> histogram = VectorSensitivity(l0=2, linf=1.0)  # one person moves between two bins
        >>> print(r2.epsilon(r2.R2DP(r2.PointMass(1.5), histogram)).round(9))
        3.0
    """

    l0: Parameter = parameter("l0", Interval(1, math.inf, "[]"))
    linf: Parameter = parameter("linf", POSITIVE_OR_INF)
    l1: Parameter = parameter("l1", POSITIVE_OR_INF)

    def __init__(
        self,
        l0: ArrayLike | None = None,
        linf: ArrayLike | None = None,
        l1: ArrayLike | None = None,
    ) -> None:
        self.l0, self.linf, self.l1 = (math.inf if x is None else x for x in (l0, linf, l1))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule(
            "l0", self.l0, self.l0 == as_real("l0", self.l0).round(), "a whole number of entries"
        )
        bounded = (self.l1 < math.inf) | (self.l0 * self.linf < math.inf)
        yield Rule("l1", self.l1, bounded, "finite, unless l0 and linf both are")


class L2Sensitivity(Checked):
    """One person moves an array by at most ``l2`` in Euclidean length, over any number of entries.

    `Gaussian`, `KNorm` and `JointStaircase` take it, as no other noise costs the same in every
    direction. In DP-SGD it is the norm to which each gradient is clipped.

    Attributes:
        l2: The largest Euclidean length of a change.

    Raises:
        ValueError: If ``l2`` is not positive and finite.

    Examples:
        >>> import r2dpjax as r2
        >>> print(r2.zcdp(r2.Gaussian(4.0, L2Sensitivity(2.0))).round(9))
        0.125
    """

    l2: Parameter = parameter("l2", POSITIVE)


Sensitivity: TypeAlias = Array | VectorSensitivity
SensitivityLike: TypeAlias = ArrayLike | VectorSensitivity
SensitivityField: TypeAlias = Converted[SensitivityLike, Sensitivity]
GaussianSensitivityField: TypeAlias = Converted[SensitivityLike | L2Sensitivity, Any]


def as_sensitivity(value: SensitivityLike) -> Sensitivity:
    """Convert a mechanism's ``sensitivity`` argument."""
    if isinstance(value, L2Sensitivity):
        refuse_l2()
    return value if isinstance(value, VectorSensitivity) else as_real("sensitivity", value)


def refuse_l2() -> NoReturn:
    """Raise for an `L2Sensitivity` where the noise need not be Gaussian."""
    raise TypeError(
        "an L2Sensitivity is only for r2.Gaussian, r2.KNorm and r2.JointStaircase. A search takes "
        'it with noise="joint" and dimension=n, for n entries. Other noise needs '
        "r2.VectorSensitivity: l0=n, linf=l2 and l1=l2·√n."
    )


def sensitivity_field(*, takes_l2: bool = False) -> Any:
    """Declare an additive mechanism's ``sensitivity``, which is 1 by default."""

    def convert(value: Any) -> Sensitivity | L2Sensitivity:
        return value if takes_l2 and isinstance(value, L2Sensitivity) else as_sensitivity(value)

    return eqx.field(converter=convert, default=1.0, metadata={"event_ndim": 0})


def is_for_arrays(sensitivity: object) -> bool:
    """Say whether a sensitivity covers a change in more than one entry."""
    return isinstance(sensitivity, VectorSensitivity | L2Sensitivity)


def largest_step(sensitivity: Sensitivity | L2Sensitivity) -> Array:
    """Return by how much one entry can move. Unlike `bounds`, it keeps a concrete one concrete."""
    if isinstance(sensitivity, L2Sensitivity):
        return sensitivity.l2
    if not isinstance(sensitivity, VectorSensitivity):
        return sensitivity
    return array_module(sensitivity).minimum(sensitivity.linf, sensitivity.l1)


def finite_l0_rules(value: Sensitivity, reason: str) -> Iterator[Rule]:
    """Yield the rule for noise that cannot cover a change in any number of entries."""
    if isinstance(value, VectorSensitivity):
        yield Rule("l0", value.l0, value.l0 < math.inf, f"finite, since {reason}")


def sensitivity_rules(value: Sensitivity) -> Iterator[Rule]:
    """Yield the rule for a scalar sensitivity. The others have their own."""
    if not isinstance(value, VectorSensitivity | L2Sensitivity):
        yield Rule("sensitivity", value, POSITIVE.contains(value), POSITIVE)


def bounds(sensitivity: Sensitivity) -> Change:
    """Read a scalar or vector sensitivity in one form."""
    if not isinstance(sensitivity, VectorSensitivity):
        value = xp.asarray(sensitivity)
        return Change(xp.ones(()), value, value)
    l0, linf, l1 = map(xp.asarray, (sensitivity.l0, sensitivity.linf, sensitivity.l1))
    linf = xp.where(linf <= l1, linf, l1)
    capped = l0 * linf <= l1
    return Change(l0, linf, xp.where(capped, xp.where(capped, l0, 1.0) * linf, l1))


def exact_bounds(sensitivity: Sensitivity) -> tuple[float, Fraction, Fraction]:
    """Return `bounds` of a single concrete sensitivity, with no rounding."""
    if not isinstance(sensitivity, VectorSensitivity):
        return 1, Fraction(float(sensitivity)), Fraction(float(sensitivity))
    l0, linf, l1 = map(float, (sensitivity.l0, sensitivity.linf, sensitivity.l1))
    each = Fraction(min(linf, l1))
    totals = ([Fraction(l1)] if l1 < math.inf else []) + ([int(l0) * each] if l0 < math.inf else [])
    return l0, each, min(totals)
