"""A family of laws as a vector of unconstrained numbers."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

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
from r2dpjax.numerics.checks import Rule
from r2dpjax.numerics.precision import Real

THREE_LAWS = (Gamma, Uniform, TruncatedNormal)
FIVE_LAWS = (*THREE_LAWS, NoncentralChi2, Rayleigh)

LIMIT = 130.0
"""The search keeps every coordinate within ±LIMIT."""

_KNEE = 140.0
_SIDE_WEIGHT = Free(0.03, 0.3)


def positive(x: Real) -> Array:
    """Return S · softplus(x - log S), for S = e^140.

    Optimal rates span many orders of magnitude, and plain softplus is linear above 1. With its
    knee moved beyond them, equal steps in x multiply a parameter by equal factors.
    """
    return math.exp(_KNEE) * jax.nn.softplus(x - _KNEE)


class _Sum(LinearCombination):
    """Keeps its weights apart: stacked along a last axis, they would not be vectorized."""

    def __init__(self, weights: Sequence[Array], laws: Sequence[Law]) -> None:
        self.weights, self.laws = tuple(weights), tuple(laws)

    def rules(self) -> Iterator[Rule]:
        return iter(())

    def _terms(self) -> Iterator[tuple[Real, Law]]:
        return zip(self.weights, self.laws, strict=True)


@dataclasses.dataclass(frozen=True)
class Family:
    """Weighted sums of laws of the given classes.

    A member is given by a weight for each class, then by each class's `Law.free_parameters`.
    """

    classes: tuple[type[Law], ...]
    combined: bool

    @classmethod
    def of(cls, family: Any, linear: bool) -> "Family":
        """Read a law class, or a tuple of them."""
        combined = isinstance(family, tuple | list)
        classes = tuple(family) if combined else (family,)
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

    def build(self, parameters: Sequence[Array], factor: Real, *, rough: bool = False) -> Law:
        """Return a member with its rate times ``factor``; if ``rough``, a cheaper stand-in."""
        weights, rest = parameters[: len(self.classes)], iter(parameters[len(self.classes) :])
        laws = [
            kind.from_free(**{name: next(rest) for name in kind.free_parameters()})
            for kind in self.classes
        ]
        if rough and self.combined:
            return _Sum([factor * weight for weight in weights], laws)
        laws = laws if rough else [law.full_law() for law in laws]
        if self.combined:
            return LinearCombination([factor * weight for weight in weights], laws)
        return scaled(laws[0], factor * weights[0])

    def _carriers(self) -> list[int]:
        """List the classes that can be constant, first those that need no extreme parameter."""
        points = [[free.point for free in kind.free_parameters().values()] for kind in self.classes]
        able = {i: max(map(float, p), default=0.0) for i, p in enumerate(points) if None not in p}  # type: ignore[arg-type]
        return sorted(able, key=able.__getitem__)

    def laplace(self) -> np.ndarray | None:
        """Return the parameters of a member concentrated at 1, if there is one."""
        if not (carriers := self._carriers()):
            return None
        weights = np.arange(len(self.classes)) == carriers[0]
        return np.array([*weights, *(1.0 if f.point is None else f.point for f in self._free())])

    def starts(self, key: Array, count: int, hint: TwoPoint | None) -> Array:
        """Return one problem's starting points, along the first axis.

        They are random, with the classes taking turns to dominate. Given the best of all laws
        as a ``hint``, the first few imitate it instead, but at least half stay random.
        """
        terms = len(self.classes)
        low, high = np.log([free[:2] for free in [_SIDE_WEIGHT] * terms + self._free()]).T
        x = jax.random.uniform(key, (count, len(low)), float, low, high)
        x = jnp.where(np.arange(count)[:, None] % terms == np.arange(len(low)), 0.0, x)
        imitations = [] if hint is None else list(self.imitations(hint))[: count // 2]
        if not imitations:
            return x
        return jnp.concatenate([x[: count - len(imitations)], jnp.log(jnp.array(imitations))])

    def imitations(self, hint: TwoPoint) -> Iterator[list[Real]]:
        """Yield the parameters of members that resemble a two-rate law, up to their scale."""
        gap = jnp.maximum(hint.high / hint.low - 1, 0.1)
        odds = jnp.clip(hint.p_low / (1 - hint.p_low), 1e-50, 1e12)
        for lead, kind in enumerate(self.classes):
            if (imitation := kind.warm_start(gap, odds)) is None:
                continue
            weights: list[Real] = [0.03] * len(self.classes)
            free = [
                {name: math.sqrt(f.low * f.high) for name, f in kind.free_parameters().items()}
                for kind in self.classes
            ]
            weights[lead], free[lead] = imitation.weight, dict(imitation.free)
            carriers = [i for i in self._carriers() if i != lead]
            if imitation.constant and carriers:
                weights[carriers[0]] = imitation.constant
                points = self.classes[carriers[0]].free_parameters().items()
                free[carriers[0]] = {name: np.clip(f.point or 0, 0.05, 400) for name, f in points}
            yield [*weights, *(value for values in free for value in values.values())]

    def retreat(self) -> np.ndarray:
        """Return a direction toward concentrated laws, whose moments are finite."""
        points = [1.0 if free.point is None else free.point for free in self._free()]
        return np.array([0.0] * len(self.classes) + [np.sign(point - 1) for point in points])
