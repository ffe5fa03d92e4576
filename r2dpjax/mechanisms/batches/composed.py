"""Several mechanisms taken as one."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from r2dpjax.exact.base import Sampler
from r2dpjax.mechanisms.abstract import AbstractMechanism, Neighbours, shared_relation
from r2dpjax.pairs import Pair
from r2dpjax.pairs.batches.composed import ListPair, SchedulePair, gaussian_if_all_are
from r2dpjax.runtime.arrays import on_numpy, stop_gradient, xp
from r2dpjax.runtime.checks import (
    NON_NEGATIVE,
    Rule,
    all_along_last,
    as_real,
    check_type,
    whole_rule,
)
from r2dpjax.runtime.derivatives import nan_derivative
from r2dpjax.runtime.tracing import array_module
from r2dpjax.runtime.types import ArrayLike, Converted, Numeric, Shape

MOST_STEPS = 10**5


def _as_steps(value: Any) -> Any:
    single = isinstance(value, AbstractMechanism) and not value.batch_shape
    return (value,) if single else tuple(value) if isinstance(value, list | tuple) else value


class Composed(AbstractMechanism):
    """Steps that all see the same records, as one mechanism.

    Inside `Subsampled` they share one sample. Given a batch it is a *schedule*, such as a σ for
    each step of a training run, and has a gradient for each. That is far quicker than a list.

    Attributes:
        mechanisms: A list of mechanisms, or a batch of them whose last axis runs in sequence. Its
            other axes stay a batch. There may be up to 100,000 steps.
        compositions: How often each step is used: one whole number, or one for each step along
            the last axis. Derivatives in it are NaN: use the ``compositions`` of `epsilon`.

    Raises:
        TypeError: If ``mechanisms`` holds anything but mechanisms.
        ValueError: If there are no steps or too many, if ``compositions`` is not whole or does not
            match them, or if they mix neighbouring relations.

    Examples:
        >>> import numpy as np, r2dpjax as r2
        >>> falling = r2.Subsampled(r2.Gaussian(np.linspace(2.0, 1.0, 20)), probability=0.01)
        >>> print(r2.epsilon(Composed(falling, compositions=50), delta=1e-5).round(2))
        1.1
    """

    mechanisms: Converted[Sequence[AbstractMechanism] | AbstractMechanism, Any] = eqx.field(
        converter=_as_steps
    )
    compositions: Converted[ArrayLike, Any] = eqx.field(
        converter=lambda value: as_real("compositions", value),
        default=1.0,
        metadata={"event_ndim": 1},
    )

    def __check_init__(self) -> None:
        example = "a list of mechanisms, or a batch such as r2.Gaussian([2.0, 1.0])"
        for part in self.parts:
            check_type("mechanisms", part, AbstractMechanism, example)
        steps = self.mechanisms.batch_shape[-1] if self.steps_ndim else len(self.parts)
        if not 0 < steps <= MOST_STEPS:
            raise ValueError(
                f"mechanisms must hold 1 to {MOST_STEPS:,} steps, got {steps:,}. Count equal steps "
                "once, with compositions."
            )
        if np.shape(self.compositions)[-1:] not in ((), (1,), (steps,)):
            raise ValueError(
                f"compositions must be a number, or one for each of the {steps} steps along its "
                f"last axis, got shape {np.shape(self.compositions)}"
            )
        self.neighbouring_relation()

    @property
    def steps_ndim(self) -> int:  # type: ignore[override]
        """1 for a schedule, and 0 for a list."""
        return 0 if isinstance(self.mechanisms, tuple) else 1

    @property
    def parts(self) -> tuple[AbstractMechanism, ...]:
        """The listed mechanisms, or the one batch of a schedule."""
        return (self.mechanisms,) if self.steps_ndim else self.mechanisms

    @property
    def batch_shape(self) -> Shape:
        """The shape of a batch of mechanisms, or () for a single one."""
        shapes = (x.batch_shape[:-1] if self.steps_ndim else x.batch_shape for x in self.parts)
        return np.broadcast_shapes(np.shape(self.compositions)[:-1], *shapes)

    def rules(self) -> Iterator[Rule]:
        counts = self.compositions
        allowed = Rule("compositions", counts, NON_NEGATIVE.contains(counts), NON_NEGATIVE)
        return map(_over_steps, (allowed, whole_rule("compositions", counts)))

    def neighbouring_relation(self) -> Neighbours | None:
        return shared_relation(self.parts)

    def pair(self) -> Pair:
        counts = stop_gradient(self.compositions)
        if not on_numpy():
            counts = counts * nan_derivative(self.compositions, jumps=True)
        steps = self.mechanisms.batch_shape[-1] if self.steps_ndim else len(self.parts)
        counts = xp.broadcast_to(counts, (*self.batch_shape, steps))
        if self.steps_ndim:
            return gaussian_if_all_are(
                SchedulePair(self.mechanisms, self.mechanisms.pair(), counts)
            )
        return gaussian_if_all_are(ListPair(tuple(part.pair() for part in self.parts), counts))

    def accounting_rules(self) -> Iterator[Rule]:
        rules = (rule for part in self.parts for rule in part.accounting_rules())
        return map(_over_steps, rules) if self.steps_ndim else rules

    def with_less_noise(self, factor: Numeric) -> Self:
        if self.steps_ndim:
            each = array_module(factor).asarray(factor)[..., None] if np.ndim(factor) else factor
            return dataclasses.replace(self, mechanisms=self.mechanisms.with_less_noise(each))
        return dataclasses.replace(self, mechanisms=[x.with_less_noise(factor) for x in self.parts])

    def exact_sampler(self) -> Sampler:
        raise TypeError(
            "Composed is for accounting only, as each of its steps answers another query. Release "
            "each with its own mechanism."
        )


def _over_steps(rule: Rule) -> Rule:
    """Raise for a concrete step that breaks the rule, and let a traced one fail its whole run."""
    return rule._replace(holds=all_along_last(rule.enforce(), 1))
