"""dp_accounting's events as mechanisms.

An event's noise is relative to a bound on what ONE record contributes, as its docstring says. So
replacing a record moves a sum by twice that bound. dp_accounting's PLD accountant reads it so. Its
Rényi accountant does not double it, which is the cheaper reading and is not followed.
"""

import math
from collections.abc import Iterator
from typing import Any

import dp_accounting as dp
import numpy as np
from dp_accounting import NeighboringRelation, dp_event

from r2dpjax import mechanisms
from r2dpjax.interop.mechanisms import NonPrivate, ResponseOrBlank
from r2dpjax.interop.steps import Recipe, Steps, as_mechanism, in_sequence
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.pairs.rounding import FEW_ULPS
from r2dpjax.runtime.checks import (
    NON_NEGATIVE,
    PROBABILITY,
    Interval,
    check,
    check_count,
    check_type,
)
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import array_module, is_traced

NON_PRIVATE = Recipe.of(NonPrivate)
AMOUNT = Interval(0, math.inf, "[]")
_NOISY_SUMS = (mechanisms.Gaussian, mechanisms.Laplace, mechanisms.DiscreteLaplace)
_SUM_TOLERANCE = 1e-9
"""How far from 1 dp_accounting lets a mixture's probabilities add up."""


class UnsupportedPart(dp.UnsupportedEventError):
    """The arguments are the part of an event that cannot be accounted for, and the reason."""

    def __str__(self) -> str:
        return "cannot account for {}: {}".format(*self.args)


@float64
def from_dp_event(
    event: dp.DpEvent,
    neighboring_relation: NeighboringRelation = NeighboringRelation.ADD_OR_REMOVE_ONE,
) -> AbstractMechanism:
    """Return the mechanism that an event of dp_accounting describes.

    Every accounting function takes it, `calibrate` too. The event's noise and sampling rates may
    be traced, and must then be positive and finite.

    Args:
        event: Any event that dp_accounting's PLD accountant takes, a ``ZCDpEvent`` or a
            ``SampledWithoutReplacementDpEvent``.
        neighboring_relation: Which datasets are neighbours. Under ``REPLACE_ONE`` a sum moves by
            twice the bound on one record.

    Returns:
        One mechanism, which is a `Composed` if the event has several steps.

    Raises:
        UnsupportedEventError: If a part of the event is not supported under that relation. The
            class is dp_accounting's.
        ValueError: If a number in the event is out of range.
        TypeError: If ``event`` is not an event, or ``neighboring_relation`` not a relation.

    Examples:
        >>> import dp_accounting as dp, r2dpjax as r2
        >>> step = dp.PoissonSampledDpEvent(0.01, dp.GaussianDpEvent(1.0))
        >>> run = from_dp_event(dp.SelfComposedDpEvent(step, 1000))
        >>> print(r2.epsilon(run, delta=1e-5).round(3))
        1.828
    """
    check_type("event", event, dp.DpEvent, "a DpEvent, such as dp_accounting.GaussianDpEvent(1.0)")
    check_relation(neighboring_relation)
    return as_mechanism(read_steps(event, neighboring_relation))


def check_relation(relation: NeighboringRelation) -> None:
    """Raise for anything but a relation, which would otherwise pass for the cheapest one."""
    example = "a member of dp_accounting.NeighboringRelation, such as REPLACE_ONE"
    check_type("neighboring_relation", relation, NeighboringRelation, example)


def read_steps(event: dp.DpEvent, relation: NeighboringRelation) -> Iterator[tuple[Recipe, int]]:
    """Yield the steps of an event that cost something, each with its count."""
    pending = [(event, 1)]  # no recursion, since a loop may nest an event thousands deep
    while pending:
        part, count = pending.pop()
        if isinstance(part, dp.ComposedDpEvent):
            pending += [(each, count) for each in reversed(part.events)]
        elif isinstance(part, dp.SelfComposedDpEvent):
            pending.append((part.event, count * check_count("count", part.count, least=0)))
        elif (recipe := _step(part, relation)) and count:
            yield recipe, count


def _step(event: dp.DpEvent, relation: NeighboringRelation) -> Recipe | None:
    """Return the mechanism of a single step, or None if it reveals nothing."""
    records = 2.0 if relation is NeighboringRelation.REPLACE_ONE else 1.0
    match event:
        case dp.NoOpDpEvent():
            return None
        case dp.NonPrivateDpEvent():
            return NON_PRIVATE
        case dp.GaussianDpEvent():
            sigma = _number(event, "noise_multiplier")
            return _noisy(sigma, Recipe.of(mechanisms.Gaussian, sigma, records))
        case dp.LaplaceDpEvent():
            # Both Laplace events bound a vector's ℓ1 norm. No way to spread the change over the
            # entries costs more than to put all of it in one: see `FullestSplitPair`.
            scale = _number(event, "noise_multiplier")
            epsilon = math.inf if _is(scale, 0) else records / scale * (1 + FEW_ULPS)
            return _noisy(scale, Recipe.of(mechanisms.Laplace, epsilon))
        case dp_event.DiscreteLaplaceDpEvent():
            rate = _number(event, "noise_parameter")
            shift = records * check_count("sensitivity", event.sensitivity, least=0)
            if _is(rate, 0) or _is(rate, math.inf):  # dp_accounting takes a rate of 0 for no noise
                return NON_PRIVATE
            epsilon = rate * shift * (1 + FEW_ULPS)
            return Recipe.of(mechanisms.DiscreteLaplace, epsilon, shift) if shift else None
        case dp.RandomizedResponseDpEvent():
            return _randomized_response(event, relation)
        case dp_event.MixtureOfGaussiansDpEvent():
            return _mixture(event, relation)
        case dp_event.ZCDpEvent():
            rho, xi = _number(event, "rho"), _number(event, "xi")
            if _is(rho, math.inf) or _is(xi, math.inf):
                return NON_PRIVATE
            if _is(rho, 0):  # Rényi DP of ξ at every order is pure DP
                return None if _is(xi, 0) else Recipe.of(mechanisms.ApproximateDP, xi)
            return Recipe.of(mechanisms.ZCDP, rho, xi)
        case dp.PoissonSampledDpEvent():
            return _poisson(event, relation)
        case dp_event.TruncatedSubsampledGaussianDpEvent():
            return _truncated(event, relation)
        case dp.SampledWithoutReplacementDpEvent():
            return _without_replacement(event, relation)
    raise UnsupportedPart(event, "r2dpjax has no mechanism for this kind of event")


def _number(event: dp.DpEvent, name: str, allowed: Interval = AMOUNT) -> Any:
    """Return a field of an event as a float, or as a tracer that is NaN if it is out of range."""
    value = getattr(event, name)
    if type(value) is float and allowed.contains(value):  # a schedule has thousands of these
        return value
    value = check(name, value, allowed)
    if np.ndim(value):
        raise ValueError(f"{name} must be a single number, got an array of shape {value.shape}")
    return value if is_traced(value) else float(value)


def _is(value: Any, number: float) -> bool:
    return isinstance(value, float) and value == number


def _noisy(amount: Any, recipe: Recipe) -> Recipe | None:
    """Return ``recipe``, unless the amount of its noise is 0 or infinite."""
    return NON_PRIVATE if _is(amount, 0) else None if _is(amount, math.inf) else recipe


def _randomized_response(event: Any, relation: NeighboringRelation) -> Recipe | None:
    if relation is NeighboringRelation.ADD_OR_REMOVE_ONE:
        reason = "a report shows that its record exists, so use REPLACE_ONE or REPLACE_SPECIAL"
        raise UnsupportedPart(event, reason)
    noise = _number(event, "noise_parameter", PROBABILITY)
    buckets = check_count("num_buckets", event.num_buckets)
    if buckets == 1 or _is(noise, 1):
        return None
    if _is(noise, 0):
        return NON_PRIVATE
    odds = (1 - noise) / noise * (1 + FEW_ULPS)
    if relation is NeighboringRelation.REPLACE_SPECIAL:
        return Recipe.of(ResponseOrBlank, odds, buckets)
    epsilon = array_module(odds).log1p(buckets * odds) * (1 + FEW_ULPS)
    return Recipe.of(mechanisms.RandomizedResponse, epsilon, categories=buckets)


def _mixture(event: Any, relation: NeighboringRelation) -> Recipe | None:
    if relation is NeighboringRelation.REPLACE_ONE:
        reason = "only one side of it is shifted, so use ADD_OR_REMOVE_ONE or REPLACE_SPECIAL"
        raise UnsupportedPart(event, reason)
    sigma = _number(event, "standard_deviation")
    shifts = check("sensitivities", event.sensitivities, NON_NEGATIVE)
    chances = np.array(check("sampling_probs", event.sampling_probs, PROBABILITY))
    if chances.ndim != 1 or chances.shape != shifts.shape:
        raise ValueError("sensitivities and sampling_probs must be lists of the same length")
    missing = 1 - math.fsum(chances)
    if abs(missing) > _SUM_TOLERANCE:
        raise ValueError(f"sampling_probs must add up to 1, got {1 - missing}")
    shifts, chances = shifts[chances > 0], chances[chances > 0]
    if not shifts.any():
        return None
    # What is missing may belong to the largest shift, and an excess comes off the smallest ones.
    if missing > FEW_ULPS:
        chances[shifts.argmax()] += missing
    elif missing < -FEW_ULPS:
        order = shifts.argsort()
        chances[order] = np.clip(chances[order].cumsum() + missing, 0.0, chances[order])
    noise = Recipe.of(mechanisms.Gaussian, sigma)
    lists = tuple(shifts.tolist()), tuple(chances.tolist())
    return _noisy(sigma, Recipe.of(_random_sensitivity, noise, *lists))


def _random_sensitivity(noise: AbstractMechanism, shifts: Any, chances: Any) -> AbstractMechanism:
    """Build a mixture from lists whose items are numbers, or arrays with one for each step."""
    return mechanisms.RandomSensitivity(noise, np.stack(shifts, -1), np.stack(chances, -1))


def _poisson(event: Any, relation: NeighboringRelation) -> Recipe | None:
    probability = _number(event, "sampling_probability", PROBABILITY)
    replaces = relation is NeighboringRelation.REPLACE_ONE
    steps = _on_sample(event, (mechanisms.Gaussian,) if replaces else _NOISY_SUMS)
    if _is(probability, 0):
        return None
    return _sampled(mechanisms.Subsampled, steps, relation, probability)


def _truncated(event: Any, relation: NeighboringRelation) -> Recipe | None:
    probability = _number(event, "sampling_probability", PROBABILITY)
    size = check_count("dataset_size", event.dataset_size, least=0)
    most = check_count("truncated_batch_size", event.truncated_batch_size, least=0)
    noise = dp.GaussianDpEvent(event.noise_multiplier)
    steps = list(read_steps(noise, NeighboringRelation.ADD_OR_REMOVE_ONE))
    if not size or not most or _is(probability, 0):
        return None
    if most >= size:  # no batch is ever cut
        return _poisson(dp.PoissonSampledDpEvent(probability, noise), relation)
    return _sampled(mechanisms.TruncatedBatches, steps, relation, probability, size, most)


def _without_replacement(event: Any, relation: NeighboringRelation) -> Recipe | None:
    if relation is NeighboringRelation.REPLACE_SPECIAL:
        raise UnsupportedPart(event, "use ADD_OR_REMOVE_ONE or REPLACE_ONE")
    size = check_count("source_dataset_size", event.source_dataset_size, least=0)
    batch = check_count("sample_size", event.sample_size, least=0, most=size)
    steps = _on_sample(event, (mechanisms.Gaussian,))
    return _sampled(mechanisms.FixedBatches, steps, relation, batch, size) if batch else None


def _on_sample(event: Any, kinds: tuple[type, ...]) -> Steps:
    """Return the steps that see a sample, for one record: the wrapper allows for replacing it."""
    names = " or ".join(kind.__name__ for kind in kinds)
    refusal = UnsupportedPart(event, f"under this relation the sample may get only {names} noise")
    try:
        steps = list(read_steps(event.event, NeighboringRelation.ADD_OR_REMOVE_ONE))
    except UnsupportedPart:
        raise refusal from None
    if any(recipe.kind not in (*kinds, NonPrivate) for recipe, _ in steps):
        raise refusal
    return steps


def _sampled(
    wrapper: type, steps: Steps, relation: NeighboringRelation, *numbers: Any
) -> Recipe | None:
    """Return the steps on one shared sample, which does not hide a step that has no noise."""
    if not steps:
        return None
    recipes, counts = zip(*steps, strict=True)
    if any(recipe is NON_PRIVATE for recipe in recipes):
        return NON_PRIVATE
    inner = recipes[0] if counts == (1,) else Recipe.of(in_sequence, *recipes, counts=counts)
    # The special record adds nothing to a sum, just as if it were removed.
    neighbours = "replace" if relation is NeighboringRelation.REPLACE_ONE else "add_or_remove"
    return Recipe.of(wrapper, inner, *numbers, neighbours=neighbours)
