"""A family of laws as a vector of unconstrained numbers."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.laws import (
    Free,
    Gamma,
    Law,
    LinearCombination,
    Mixture,
    NoncentralChi2,
    Rayleigh,
    TruncatedNormal,
    TwoPoint,
    Uniform,
)
from r2dpjax.laws.linear_combination import scaled
from r2dpjax.mechanisms import R2DP, R2DPGaussian
from r2dpjax.runtime.checks import Rule
from r2dpjax.runtime.types import Numeric

FamilyLike: TypeAlias = type[Law] | Sequence[type[Law]]
Noise: TypeAlias = type[R2DP] | type[R2DPGaussian]

THREE_LAWS = (Gamma, Uniform, TruncatedNormal)
FIVE_LAWS = (*THREE_LAWS, NoncentralChi2, Rayleigh)

LIMIT = 130.0
"""The search keeps every coordinate within ±LIMIT."""

_KNEE = 140.0
_SIDE_WEIGHT = Free(0.03, 0.3)  # where a term starts if another one dominates


def positive(x: Array) -> Array:
    """Return S · softplus(x - log S), for S = e^140.

    Optimal rates span many orders of magnitude, and plain softplus is linear above 1. With its
    knee moved beyond them, equal steps in x multiply a parameter by equal factors.
    """
    return math.exp(_KNEE) * jax.nn.softplus(x - _KNEE)


class _Sum(LinearCombination):
    """A linear combination with a tuple of weights, since XLA would not vectorize stacked ones."""

    def __init__(self, weights: Sequence[Array], laws: Sequence[Law]) -> None:
        self.weights, self.laws = tuple(weights), tuple(laws)

    def rules(self) -> Iterator[Rule]:
        return iter(())

    def _terms(self) -> Iterator[tuple[Array, Law]]:
        return zip(self.weights, self.laws, strict=True)


@dataclasses.dataclass(frozen=True)
class Family:
    """Weighted sums of laws of the given classes.

    A member is given by a weight for each class, then by each class's `Law.free_parameters`.
    """

    classes: tuple[type[Law], ...]
    combined: bool

    @classmethod
    def of(cls, family: FamilyLike, linear: bool) -> "Family":
        """Read a law class, or a tuple of them. See `Law.search_surrogate` for ``linear``."""
        combined = isinstance(family, tuple | list)
        classes: tuple[Any, ...] = tuple(family) if isinstance(family, tuple | list) else (family,)
        laws = all(isinstance(kind, type) and issubclass(kind, Law) for kind in classes)
        if not classes or not laws or {Law, LinearCombination, Mixture} & set(classes):
            raise ValueError(
                "family must be a law class with numbers for fields, such as r2.Gamma, or a "
                f"tuple of them for their linear combination, got {family!r}. No mixture beats "
                "the default, family=None."
            )
        return cls(tuple(kind.search_surrogate(linear) for kind in classes), combined)

    def _free(self) -> list[Free]:
        return [free for kind in self.classes for free in kind.free_parameters().values()]

    @property
    def size(self) -> int:
        """How many numbers give a member."""
        return len(self.classes) + len(self._free())

    def has_one_shape(self) -> bool:
        """Say whether all members are the same law up to a factor on the rate."""
        kind, *others = self.classes
        free = set(kind.free_parameters())
        return not others and len(free) <= 1 and free <= set(kind.scale_fields)

    def build(self, parameters: Sequence[Array], factor: Array, *, surrogate: bool = False) -> Law:
        """Return a member with its rate times ``factor``, or its cheaper ``surrogate``."""
        weights, rest = parameters[: len(self.classes)], iter(parameters[len(self.classes) :])
        laws = [
            kind.from_free(**{name: next(rest) for name in kind.free_parameters()})
            for kind in self.classes
        ]
        if surrogate and self.combined:
            return _Sum([factor * weight for weight in weights], laws)
        laws = laws if surrogate else [law.full_law() for law in laws]
        if self.combined:
            return LinearCombination([factor * weight for weight in weights], laws)
        return scaled(laws[0], factor * weights[0])

    def _point_mass_classes(self) -> list[int]:
        """List the classes that can be a point mass, first those that need no extreme parameter."""
        points = [[free.point for free in kind.free_parameters().values()] for kind in self.classes]
        able = {i: max(map(float, p), default=0.0) for i, p in enumerate(points) if None not in p}  # type: ignore[arg-type]
        return sorted(able, key=able.__getitem__)

    def point_mass(self) -> np.ndarray | None:
        """Return the parameters of a member concentrated at 1, if there is one."""
        if not (able := self._point_mass_classes()):
            return None
        weights = np.arange(len(self.classes)) == able[0]
        return np.array([*weights, *(1.0 if f.point is None else f.point for f in self._free())])

    def starts(self, key: Array, count: int, best_law: TwoPoint | None) -> Array:
        """Return one problem's starting points, along the first axis.

        They are random, with the classes taking turns to dominate. Given the best of all laws,
        the last few are its `warm_starts` instead, but at least half stay random.
        """
        terms = len(self.classes)
        low, high = np.log([free[:2] for free in [_SIDE_WEIGHT] * terms + self._free()]).T
        x = jax.random.uniform(key, (count, len(low)), float, low, high)
        x = jnp.where(np.arange(count)[:, None] % terms == np.arange(len(low)), 0.0, x)
        warm = [] if best_law is None else list(self.warm_starts(best_law))[: count // 2]
        if not warm:
            return x
        return jnp.concatenate([x[: count - len(warm)], jnp.log(jnp.array(warm))])

    def warm_starts(self, law: TwoPoint) -> Iterator[list[Numeric]]:
        """Yield the parameters of members that resemble a two-rate law, up to their scale.

        Each class in turn supplies the spread. If it needs a constant added to its rate, another
        class supplies that, as a near point mass that the search can still widen.
        """
        gap = jnp.maximum(law.high / law.low - 1, 0.1)
        odds = jnp.clip(law.p_low / (1 - law.p_low), 1e-50, 1e12)
        for lead, kind in enumerate(self.classes):
            if (start := kind.warm_start(gap, odds)) is None:
                continue
            weights: list[Numeric] = [_SIDE_WEIGHT.low] * len(self.classes)
            free: list[dict[str, Numeric]] = [
                {name: math.sqrt(f.low * f.high) for name, f in kind.free_parameters().items()}
                for kind in self.classes
            ]
            weights[lead], free[lead] = start.weight, dict(start.free)
            others = [i for i in self._point_mass_classes() if i != lead]
            if start.constant and others:
                weights[others[0]] = start.constant
                points = self.classes[others[0]].free_parameters().items()
                free[others[0]] = {name: np.clip(f.point or 0, 0.05, 400) for name, f in points}
            yield [*weights, *(value for values in free for value in values.values())]

    def toward_point_mass(self) -> np.ndarray:
        """Return a direction toward concentrated laws, whose moments are finite."""
        points = [1.0 if free.point is None else free.point for free in self._free()]
        return np.array([0.0] * len(self.classes) + [np.sign(point - 1) for point in points])
