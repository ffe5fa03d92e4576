"""Many steps as one mechanism, in which equal steps are counted and like ones are a batch."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeAlias

import jax

from r2dpjax.mechanisms import AbstractMechanism, ApproximateDP, Composed, Gaussian
from r2dpjax.mechanisms.batches.composed import MOST_STEPS
from r2dpjax.runtime.tracing import array_module


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """A call that would build a mechanism. Unlike one, it is cheap to make and can be hashed.

    The ``arguments`` are numbers and other recipes. Recipes that differ only in those numbers
    have the same structure as pytrees, and can be built as one batch.
    """

    kind: Callable[..., AbstractMechanism] = dataclasses.field(metadata={"static": True})
    arguments: tuple[Any, ...]
    settings: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, kind: Callable[..., AbstractMechanism], *arguments: Any, **settings: Any) -> Self:
        return cls(kind, arguments, tuple(settings.items()))

    def build(self) -> AbstractMechanism:
        arguments = (x.build() if isinstance(x, Recipe) else x for x in self.arguments)
        return self.kind(*arguments, **dict(self.settings))

    def with_sigma_rounded_down(self, bits: int) -> "Recipe":
        """Keep so many bits of each Gaussian's σ. Less noise never costs less, on any sample."""
        arguments = [
            x.with_sigma_rounded_down(bits) if isinstance(x, Recipe) else x for x in self.arguments
        ]
        if self.kind is Gaussian:
            mantissa, exponent = math.frexp(self.arguments[0])
            arguments[0] = math.ldexp(math.floor(mantissa * 2**bits), exponent - bits)
        return Recipe(self.kind, tuple(arguments), self.settings)


Steps: TypeAlias = Iterable[tuple[Recipe, int]]
"""Mechanisms that see the same records, each with the number of times that it runs."""


def in_sequence(*mechanisms: AbstractMechanism, counts: Iterable[int]) -> AbstractMechanism:
    """Compose mechanisms, and leave a single use of a single one as it is."""
    counts = list(counts)
    return mechanisms[0] if counts == [1] else Composed(list(mechanisms), counts)


def as_mechanism(steps: Steps) -> AbstractMechanism:
    """Return one mechanism for all the steps. Their order does not affect what they cost."""
    alike: dict[Any, dict[Any, list[Any]]] = collections.defaultdict(dict)
    for recipe, count in steps:
        numbers, structure = jax.tree.flatten(recipe)
        key = tuple(x if isinstance(x, int | float) else ("traced", id(x)) for x in numbers)
        alike[structure].setdefault(key, [numbers, 0])[1] += count
    mechanisms, uses = [], []
    for structure, distinct in alike.items():
        rows, counts = zip(*distinct.values(), strict=True)
        if len(rows) == 1:
            mechanisms.append(structure.unflatten(rows[0]).build())
            uses.append(counts[0])
            continue
        for start in range(0, len(rows), MOST_STEPS):
            block = slice(start, start + MOST_STEPS)
            columns = [array_module(x).asarray(x) for x in zip(*rows[block], strict=True)]
            mechanisms.append(Composed(structure.unflatten(columns).build(), list(counts[block])))
            uses.append(1)
    return in_sequence(*mechanisms, counts=uses) if mechanisms else ApproximateDP(0.0)
