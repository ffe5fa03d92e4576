"""How every application pays for its noise and adds it."""

import dataclasses
import math
from fractions import Fraction
from typing import Any

import numpy as np
from jax import Array

from r2dpjax.apps.design import NoiseKeywords, design
from r2dpjax.exact.base import Sampler
from r2dpjax.exact.rounding import round_up
from r2dpjax.mechanisms import AbstractMechanism, L2Sensitivity, VectorSensitivity
from r2dpjax.mechanisms.joint.base import JointNoise
from r2dpjax.mechanisms.sensitivity import SensitivityLike
from r2dpjax.runtime.checks import check_type
from r2dpjax.secure.budget import Budget
from r2dpjax.secure.plan import EpsilonDelta
from r2dpjax.secure.publish import paid_sampler

HUGE = 1e150
"""Noisy answers are clipped to ±HUGE, so that sums of them and of their squares stay finite."""


class Options(NoiseKeywords, total=False):
    """The keywords that every application takes."""

    key: Array | None
    budget: Budget | None


@dataclasses.dataclass(frozen=True, eq=False)
class Release:
    """What an application returns. Unless it was simulated with a key, all of it is public.

    Attributes:
        value: The estimate.
        epsilon: The whole release is (``epsilon``, ``delta``)-DP.
        mechanism: The noise that was used. It carries the derived sensitivity, so
            `r2dpjax.epsilon` gives the ε at any other δ.
        noisy: The raw noisy answers that the estimate was computed from.
        delta: The δ of the guarantee, which is 0 for pure noise.

    Examples:
        >>> import r2dpjax as r2
        >>> r2.apps.count(["a", "b"], epsilon=0.5).mechanism
        Laplace(epsilon=0.5, sensitivity=1.0)
    """

    value: Any
    epsilon: float
    mechanism: Any
    noisy: Any
    delta: float = 0.0


def check_keywords(options: Any, allowed: Any = Options) -> None:
    """Refuse a misspelt keyword, which might have been a budget or a cap."""
    if unknown := options.keys() - allowed.__optional_keys__:
        raise TypeError(
            f"unexpected keyword {min(unknown)!r}: the noise is chosen with "
            f"{', '.join(sorted(allowed.__optional_keys__))}"
        )


def entries(
    count: int, each: Fraction | int, total: Fraction | int | None = None
) -> VectorSensitivity:
    """Return the sensitivity of a change in ``count`` entries, rounded up."""
    l1 = None if total is None else round_up(Fraction(total))
    return VectorSensitivity(l0=count, linf=round_up(Fraction(each)), l1=l1)


class Noise:
    """A mechanism that has been chosen and paid for."""

    def __init__(
        self,
        sensitivity: SensitivityLike | L2Sensitivity,
        options: Options,
        *,
        counts: bool = False,
        answers: int | None = None,
    ) -> None:
        check_keywords(options)
        self.mechanism, self.guarantee = design(
            sensitivity, options, counts=counts, answers=answers
        )
        self.key = options.get("key")
        self._sampler = pay(self.mechanism, self.guarantee, options)

    def add(self, answers: Any, unit: Fraction | int = 1, noise: Any = None) -> np.ndarray:
        """Add noise to ``unit`` times the integers ``answers``, which is exact without a key.

        A simulation may supply ``noise`` that it has already drawn.
        """
        answers = np.asarray(answers, dtype=None if isinstance(answers, np.ndarray) else object)
        if self.mechanism.is_integer:
            return self._add_integers(answers, unit, noise)
        if self.key is None:
            assert self._sampler is not None
            exact = [answer * unit for answer in answers.ravel().tolist()]
            noisy = np.asarray(self._sampler(exact)).reshape(answers.shape)
        else:
            if isinstance(self.mechanism, JointNoise):
                noise = np.reshape(np.asarray(self.mechanism.sample(self.key)), answers.shape)
            noise = self.mechanism.sample(self.key, answers.shape) if noise is None else noise
            noisy = answers.astype(float) * float(unit) + np.clip(np.asarray(noise), -HUGE, HUGE)
        return np.clip(noisy, -HUGE, HUGE)

    def _add_integers(self, answers: np.ndarray, unit: Fraction | int, noise: Any) -> np.ndarray:
        assert unit == 1
        if self._sampler is not None:
            return np.reshape(self._sampler(answers.ravel().tolist()), answers.shape)[()]
        assert self.key is not None
        noise = self.mechanism.sample(self.key, answers.shape) if noise is None else noise
        return answers.astype(np.int64) + np.clip(noise, -(2**62), 2**62).astype(np.int64)

    def result(self, value: Any, noisy: Any) -> Release:
        """Report an estimate with its cost."""
        return Release(value, self.guarantee.epsilon, self.mechanism, noisy, self.guarantee.delta)


def pay(mechanism: AbstractMechanism, guarantee: EpsilonDelta, options: Options) -> Sampler | None:
    """Charge the budget, and return the exact sampler, or None for a simulation."""
    if options.get("key") is not None:
        if options.get("budget") is not None:
            raise ValueError(
                "give a key or a budget, but not both: noise from a key is predictable, so no "
                "budget holds for it"
            )
        check_type("key", options["key"], (Array, np.ndarray), "a JAX key: jax.random.key(0)")
        return None
    # With no finite ε, the budget picks a point on the mechanism's curve, as it does in `release`.
    verified = guarantee if guarantee.epsilon < math.inf else None
    return paid_sampler(mechanism, options.get("budget"), verified)
