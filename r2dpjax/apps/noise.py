"""How every application chooses its noise, pays for it and adds it."""

import dataclasses
from fractions import Fraction
from typing import Any, TypedDict

import numpy as np
from jax import Array

from r2dpjax.exact.base import Sampler
from r2dpjax.exact.rounding import round_up
from r2dpjax.mechanisms import AbstractMechanism, Laplace, Mechanism, VectorSensitivity
from r2dpjax.mechanisms.sensitivity import SensitivityLike
from r2dpjax.numerics.checks import POSITIVE, check_type
from r2dpjax.search.optimize import optimize
from r2dpjax.secure.budget import Budget, single
from r2dpjax.secure.plan import guarantee, refuse_tracing
from r2dpjax.secure.publish import paid_sampler

HUGE = 1e150
"""Noisy answers are clipped to ±HUGE, so that sums of them and of their squares stay finite."""


class Design(TypedDict, total=False):
    """The keywords that choose a mechanism."""

    epsilon: float | None
    metric: Any
    mechanism: Any


class Options(Design, total=False):
    """The keywords that every application takes."""

    key: Array | None
    budget: Budget | None


@dataclasses.dataclass(frozen=True, eq=False)
class Release:
    """What an application returns. Unless it was simulated with a key, all of it is public.

    ``value`` is the estimate, and ``noisy`` the raw noisy answers that it was computed from.
    ``epsilon`` is the total pure ε. ``mechanism`` carries the derived sensitivity, so that for
    Gaussian noise ``r2.epsilon(mechanism, delta=...)`` gives the total.

    >>> import r2dpjax as r2
    >>> r2.apps.count(["a", "b"], epsilon=0.5).mechanism
    Laplace(epsilon=0.5, sensitivity=1.0)
    """

    value: Any
    epsilon: float
    mechanism: Any
    noisy: Any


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


def total_epsilon(mechanism: AbstractMechanism, cap: float | None) -> float:
    """Return the pure ε of one mechanism, or refuse it for exceeding ``cap``."""
    epsilon = guarantee(mechanism).epsilon
    if cap is not None and not epsilon <= single("epsilon", cap, POSITIVE):
        raise ValueError(
            f"{mechanism!r} costs ε = {epsilon} here, which is more than epsilon={cap}. Give it "
            "more noise, or pass a metric instead to have one designed."
        )
    return epsilon


def design(sensitivity: SensitivityLike, options: Design) -> tuple[Mechanism, float]:
    """Return the mechanism that the keywords ask for, at this sensitivity, and its pure ε."""
    cap, metric, given = options.get("epsilon"), options.get("metric"), options.get("mechanism")
    refuse_tracing()
    if given is not None and metric is not None:
        raise ValueError("give a mechanism, or a metric to design one for, but not both")
    if given is None:
        if cap is None:
            raise ValueError("give epsilon, with a metric if you have one, or give a mechanism")
        cap = single("epsilon", cap, POSITIVE)
        given = Laplace(cap, sensitivity) if metric is None else _optimal(metric, cap, sensitivity)
    elif callable(given) and not isinstance(given, type):
        given = given(sensitivity)
    check_type(
        "mechanism",
        given,
        Mechanism,
        "additive noise such as r2.Laplace(1.0), or a function of the sensitivity that returns it",
    )
    if given.sensitivity is not sensitivity:
        given = dataclasses.replace(given, sensitivity=sensitivity)
    return given, total_epsilon(given, cap)


def _optimal(metric: Any, epsilon: float, sensitivity: SensitivityLike) -> Mechanism:
    solution = optimize(metric, epsilon, sensitivity)
    if not np.all(solution.success):
        raise ValueError(
            f"no law was found for {metric!r} at ε = {epsilon} ({solution.status!r}). Pass a "
            "mechanism instead, or epsilon alone for Laplace noise."
        )
    return solution.mechanism


class Noise:
    """A mechanism that has been chosen and paid for."""

    def __init__(self, sensitivity: SensitivityLike, options: Options) -> None:
        check_keywords(options)
        self.mechanism, self.epsilon = design(sensitivity, options)
        self.key = options.get("key")
        self._sampler = pay(self.mechanism, options)

    def add(self, answers: Any, unit: Fraction | int = 1, noise: Any = None) -> np.ndarray:
        """Add noise to ``unit`` times the integers ``answers``, which is exact without a key.

        A simulation may supply ``noise`` that it has already drawn.
        """
        answers = np.asarray(answers, dtype=None if isinstance(answers, np.ndarray) else object)
        if self.key is None:
            assert self._sampler is not None
            exact = [answer * unit for answer in answers.ravel().tolist()]
            noisy = np.asarray(self._sampler(exact)).reshape(answers.shape)
        else:
            noise = self.mechanism.sample(self.key, answers.shape) if noise is None else noise
            noisy = answers.astype(float) * float(unit) + np.clip(np.asarray(noise), -HUGE, HUGE)
        return np.clip(noisy, -HUGE, HUGE)

    def result(self, value: Any, noisy: Any) -> Release:
        """Report an estimate with its cost."""
        return Release(value, self.epsilon, self.mechanism, noisy)


def pay(mechanism: AbstractMechanism, options: Options) -> Sampler | None:
    """Charge the budget, and return the exact sampler, or None for a simulation."""
    if options.get("key") is not None:
        if options.get("budget") is not None:
            raise ValueError(
                "give a key or a budget, but not both: noise from a key is predictable, so no "
                "budget holds for it"
            )
        check_type("key", options["key"], (Array, np.ndarray), "a JAX key: jax.random.key(0)")
        return None
    return paid_sampler(mechanism, options.get("budget"))
