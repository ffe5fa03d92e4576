"""Argument checks: a concrete bad value raises, and a traced one is reported as a mask."""

import dataclasses
import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.runtime.arrays import xp
from r2dpjax.runtime.precision import refuse_float32_tracing
from r2dpjax.runtime.tracing import array_module, is_traced
from r2dpjax.runtime.types import ArrayLike, Mask

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Interval:
    """An allowed range, with ``ends`` such as ``"[)"``. NaN lies in none."""

    low: float
    high: float
    ends: str = "()"

    def contains(self, value: Array | np.ndarray | float) -> Any:
        above = value >= self.low if self.ends[0] == "[" else value > self.low
        below = value <= self.high if self.ends[1] == "]" else value < self.high
        return above & below

    def __str__(self) -> str:
        return f"in {self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"


POSITIVE = Interval(0, math.inf)
NON_NEGATIVE = Interval(0, math.inf, "[)")
POSITIVE_OR_INF = Interval(0, math.inf, "(]")
FINITE = Interval(-math.inf, math.inf)
NOT_NAN = Interval(-math.inf, math.inf, "[]")
PROBABILITY = Interval(0, 1, "[]")


class Rule(NamedTuple):
    """One condition on an argument, read as "``name`` must be ``allowed``"."""

    name: str
    value: object
    holds: Mask
    allowed: object

    def enforce(self) -> Mask:
        """Raise if the rule is known to fail. Return its mask if it is traced, else True."""
        if is_traced(self.holds):
            return self.holds
        if np.all(self.holds):
            return True
        holds = np.asarray(self.holds)
        index = tuple(map(int, np.unravel_index(np.argmin(holds), holds.shape)))
        value = np.asarray(self.value)
        if value.ndim <= holds.ndim:
            value = np.broadcast_to(value, holds.shape)
        place = f" at index {list(index)}" if index else ""
        raise ValueError(f"{self.name} must be {self.allowed}, got {value[index].tolist()}{place}")


def magnitude_rule(name: str, value: Array | float, limit: float, event_ndim: int = 0) -> Rule:
    """Require sizes from 1/``limit`` to ``limit``. Whether 0, inf or NaN will do is not asked."""
    number = jax.lax.stop_gradient(value) if is_traced(value) else value
    # XLA compares a subnormal number as 0, so sizes are compared by their bits, which sort alike.
    bits = array_module(value).asarray(number, float).view(np.int64) & np.iinfo(np.int64).max
    least, most, infinite = np.array([0.5 / limit, 2 * limit, math.inf]).view(np.int64)
    holds = ~(((bits > 0) & (bits < least)) | ((bits > most) & (bits < infinite)))
    allowed = (
        f"between {1 / limit:g} and {limit:g} in size, or the privacy cost could underflow "
        "(choose other units)"
    )
    return Rule(name, value, holds.all(tuple(range(-event_ndim, 0))), allowed)


def whole_rule(name: str, value: Array) -> Rule:
    """Require whole numbers."""
    return Rule(name, value, value == value.round(), "a whole number")


def as_real(name: str, value: ArrayLike) -> Array:
    """Widen to float64: a tracer stays one, and anything else becomes read-only NumPy."""
    if is_traced(value):
        refuse_float32_tracing(value)
        return jnp.asarray(value, dtype=jnp.float64)
    try:
        if value is None or np.asarray(value).dtype.kind in "USbcmM":
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be a real number or an array of them, got {value!r}"
        ) from None
    array.flags.writeable = False
    return cast(Array, array[()])


def check(name: str, value: ArrayLike, allowed: Interval) -> Array:
    """Return ``value`` in float64. Out of range, it raises, or becomes NaN if traced."""
    value = as_real(name, value)
    return nan_unless(value, Rule(name, value, allowed.contains(value), allowed).enforce())


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return a concrete whole number in ``[least, most]``, or raise."""
    try:
        count = int(value) if isinstance(value, float) and value.is_integer() else value
        if not isinstance(value, bool) and least <= operator.index(count) <= most:
            return operator.index(count)
    except TypeError:
        pass
    raise ValueError(f"{name} must be a whole number in [{least}, {most:g}], got {value!r}")


def nan_unless(tree: T, valid: Mask) -> T:
    """Turn floating-point results, and their gradients, into NaN where ``valid`` is false."""
    if valid is True:
        return tree
    factor = xp.where(valid, 1.0, jnp.nan)
    return jax.tree.map(lambda x: x * factor if eqx.is_inexact_array(x) else x, tree)


def parameter(name: str, allowed: Interval, **options: Any) -> Any:
    """Declare a float64 field of a `Checked` class, with its allowed range."""
    return eqx.field(
        converter=lambda value: as_real(name, value),
        metadata={"allowed": allowed, "event_ndim": 0},
        **options,
    )


class Checked(eqx.Module):
    """An immutable pytree whose fields are checked when it is built and when it is used.

    The second check matters because pytree operations, such as an optimizer's update, rebuild
    an object without calling its constructor.
    """

    former_names: ClassVar[Mapping[str, str]] = {}
    """Maps a hook's name in version 0.1 to its name now. A subclass may define or call either."""

    steps_ndim: ClassVar[int] = 0
    """So many last batch axes of the `Checked` objects in its fields are no batch of its own."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for former, name in cls.former_names.items():
            owner = next((k for k in cls.__mro__ if {name, former} & vars(k).keys()), Checked)
            # Any other `Checked` class has both names already, but a plain mixin does not.
            if owner is cls or not issubclass(owner, Checked):
                hook = vars(owner).get(name) or vars(owner)[former]
                if not getattr(hook, "__isabstractmethod__", False):
                    setattr(cls, name, hook)
                    setattr(cls, former, hook)

    def rules(self) -> Iterator[Rule]:
        """Yield the conditions on this object's own fields. Extend it to relate fields."""
        for field in dataclasses.fields(self):
            if allowed := field.metadata.get("allowed"):
                value = getattr(self, field.name)
                yield Rule(field.name, value, allowed.contains(value), allowed)

    def __check_init__(self) -> None:
        enforce(self.rules())

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            concrete = eqx.is_array(value) and not is_traced(value)
            return repr(value.tolist() if concrete and value.size <= 8 else value)

        fields = (f"{f.name}={show(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


def enforce(rules: Iterable[Rule]) -> Mask:
    """Enforce each rule, and return their joint mask."""
    valid: Mask = True
    for rule in rules:
        valid = valid & rule.enforce()
    return valid


def validate(tree: object) -> Mask:
    """Enforce the rules of every `Checked` object in a pytree, and return their joint mask."""
    valid: Mask = True
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Checked)):
        if isinstance(node, Checked):
            valid = valid & enforce(node.rules())
            inner = validate([getattr(node, f.name) for f in dataclasses.fields(node)])
            valid = valid & all_along_last(inner, node.steps_ndim)
    return valid


def all_along_last(holds: Mask, ndim: int) -> Mask:
    """Reduce a mask over its last ``ndim`` axes, or as many of them as it has."""
    axes = tuple(range(-min(ndim, np.ndim(holds)), 0))
    return cast(Any, holds).all(axes) if axes else holds


def check_type(name: str, value: Any, kind: type | tuple[type, ...], example: str) -> None:
    """Raise unless ``value`` is an instance of ``kind``, and show what one looks like."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, got {value!r}")
