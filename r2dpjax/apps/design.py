"""Choose an application's mechanism from its keywords, and verify what that costs."""

import contextlib
import dataclasses
import functools
import math
from typing import Any, Literal, TypedDict, cast

import numpy as np

from r2dpjax import accounting
from r2dpjax.apps.callers import warn
from r2dpjax.mechanisms import (
    R2DP,
    AbstractMechanism,
    Gaussian,
    JointStaircase,
    Laplace,
    Mechanism,
    Rounded,
)
from r2dpjax.mechanisms.batches.base import Batches
from r2dpjax.mechanisms.joint.base import JointNoise
from r2dpjax.mechanisms.sensitivity import (
    L2Sensitivity,
    SensitivityLike,
    VectorSensitivity,
    as_sensitivity,
    exact_bounds,
)
from r2dpjax.metrics import Lp
from r2dpjax.metrics.base import as_metric
from r2dpjax.runtime.checks import POSITIVE, check_type
from r2dpjax.search.optimize import optimize
from r2dpjax.secure.budget import DELTA, single
from r2dpjax.secure.plan import (
    UNPROVED,
    EpsilonDelta,
    guarantee,
    only_pure_is_proved,
    refuse_tracing,
)

_ONLY_FOR_COUNTS = (
    "integer noise is for the applications that count, and this one's answers need not be whole. "
    'Use noise="any", or a mechanism for real numbers. A ContinualCounter counts if its bounds '
    "are whole."
)


class NoiseKeywords(TypedDict, total=False):
    """The keywords that choose a mechanism."""

    epsilon: float | None
    delta: float | None
    metric: Any
    mechanism: Any
    noise: Literal["any", "integer", "joint"] | None


def design(
    sensitivity: SensitivityLike | L2Sensitivity,
    options: NoiseKeywords,
    *,
    counts: bool = False,
    answers: int | None = None,
) -> tuple[Mechanism, EpsilonDelta]:
    """Return the mechanism that the keywords ask for, at this sensitivity, and its guarantee.

    Integer noise is refused unless the answers are ``counts``, and so whole on any data. Joint
    noise is refused unless one record can move all of the ``answers``, which get it at once.
    """
    refuse_tracing()
    if options.get("noise") == "integer" and not counts:
        raise ValueError(_ONLY_FOR_COUNTS)
    (cap, delta), given, noise = _limits(options), options.get("mechanism"), options.get("noise")
    if given is None:
        if cap == math.inf:
            raise ValueError("give epsilon, with a metric if you have one, or give a mechanism")
        target, metric = EpsilonDelta(cap, delta), options.get("metric")
        if noise == "joint" or isinstance(sensitivity, L2Sensitivity):
            if noise == "any":
                raise ValueError('for a Euclidean bound use noise="joint", which is never worse')
            # Its sensitivity may be another that covers this one, and must stay.
            found = _best_joint(metric, target, sensitivity, _dimension(sensitivity, answers))
            return found, verified(found, options)
        choose = _best if delta else _best_pure
        if noise is not None:
            choose = functools.partial(_best_of_all, noise)
        given = choose(metric, target, sensitivity)
    elif callable(given) and not isinstance(given, type):
        given = given(sensitivity)
    if isinstance(given, Batches):
        given.exact_sampler()  # it refuses, and gives the reason
    check_type(
        "mechanism",
        given,
        Mechanism,
        "additive noise such as r2.Laplace(1.0), or a function of the sensitivity that returns it",
    )
    if given.is_integer and not counts:
        raise ValueError(_ONLY_FOR_COUNTS)
    if isinstance(given, JointNoise) and np.any(
        given.dimension != _dimension(sensitivity, answers)
    ):
        raise ValueError(f"there are {answers} answers, so {given!r} needs that dimension")
    if given.sensitivity is not sensitivity:
        _warn_if_lowered(given.sensitivity, sensitivity)
        if isinstance(given, Rounded):
            given = Rounded(dataclasses.replace(given.noise, sensitivity=cast(Any, sensitivity)))
        else:
            given = dataclasses.replace(given, sensitivity=sensitivity)
    return given, verified(given, options)


def _dimension(sensitivity: SensitivityLike | L2Sensitivity, answers: int | None) -> int:
    """Return the number of answers, if they can get joint noise."""
    moved = answers if isinstance(sensitivity, L2Sensitivity) else getattr(sensitivity, "l0", 1)
    if answers is None or moved != answers:
        raise ValueError(
            "joint noise is for answers that are released at once, and that one record can all "
            'move. That is not so here: use noise="any", or independent noise.'
        )
    return answers


def verified(mechanism: AbstractMechanism, options: NoiseKeywords) -> EpsilonDelta:
    """Return the (ε, δ) of one mechanism, or refuse it for exceeding the keywords' limits."""
    cap, delta = _limits(options)
    found = guarantee(mechanism, cap, delta)
    if delta and found.epsilon > cap and only_pure_is_proved(mechanism):
        raise ValueError(
            f"{mechanism!r} has a pure ε of {found.epsilon} here, which is more than "
            f"epsilon={cap}, and delta does not help: {UNPROVED}"
        )
    if delta and found.epsilon == math.inf:
        raise ValueError(f"{mechanism!r} has no finite ε here at delta={delta}. Raise delta.")
    if not found.epsilon <= cap:
        raise ValueError(
            f"{mechanism!r} costs ε = {found.epsilon} at δ = {delta} here, which is more than "
            f"epsilon={cap}. Give it more noise or a larger delta, or pass a metric instead to "
            "have one designed."
        )
    return found


def _warn_if_lowered(stated: Any, derived: SensitivityLike | L2Sensitivity) -> None:
    """Warn if a mechanism's own sensitivity allows a change that the derived one does not."""
    if isinstance(derived, L2Sensitivity):
        l0, linf, l1 = math.inf, float(derived.l2), float(derived.l2)
    else:
        l0, linf, l1 = np.array(exact_bounds(as_sensitivity(derived)), float)
    if isinstance(stated, VectorSensitivity):
        each = np.minimum(stated.linf, stated.l1)
        total = np.minimum(stated.l0 * each, stated.l1)
        sizes = [(np.where(np.isinf(stated.l0), 1, stated.l0), l0), (each, linf), (total, l1)]
    elif isinstance(stated, L2Sensitivity):
        sizes = [(stated.l2, math.sqrt(linf * l1))]
    else:  # 1 is the default, and so states nothing
        sizes = [(np.where(stated == 1, 0, stated), linf)]
    if any(np.any(theirs > ours * (1 + 1e-9)) for theirs, ours in sizes):
        shown = stated if isinstance(stated, VectorSensitivity | L2Sensitivity) else stated.tolist()
        warn(
            f"the mechanism's sensitivity, {shown!r}, is replaced by {derived!r}, which is what "
            "one record can change here. The reported ε protects one record: a person with k "
            "records gets k times that. Keep one record for each person, or divide ε by k, and "
            "leave the mechanism's sensitivity out."
        )


def _limits(options: NoiseKeywords) -> EpsilonDelta:
    """Check the keywords, and return the most ε and δ that they allow."""
    if options.get("mechanism") is not None and options.get("metric") is not None:
        raise ValueError("give a mechanism, or a metric to design one for, but not both")
    if options.get("noise") not in (None, "any", "integer", "joint"):
        raise ValueError(f'noise must be "joint", "any" or "integer", got {options["noise"]!r}')
    if options.get("mechanism") is not None and options.get("noise") is not None:
        raise ValueError("give a mechanism, or a kind of noise to design one from, but not both")
    epsilon, delta = options.get("epsilon"), options.get("delta")
    return EpsilonDelta(
        math.inf if epsilon is None else single("epsilon", epsilon, POSITIVE),
        0.0 if delta is None else single("delta", delta, DELTA),
    )


def _best_joint(metric: Any, target: EpsilonDelta, sensitivity: Any, dimension: int) -> Mechanism:
    if metric is None and not target.delta and isinstance(sensitivity, L2Sensitivity):
        # The answer is known, and like Laplace noise it is then not held to a search's limits.
        return JointStaircase(target.epsilon, sensitivity, dimension)
    return _best_of_all("joint", metric, target, sensitivity, dimension)


def _best_of_all(
    noise: Any, metric: Any, target: EpsilonDelta, sensitivity: Any, dimension: int | None = None
) -> Mechanism:
    metric = Lp(2.0) if metric is None else metric
    kind: dict[str, Any] = {"noise": noise, "dimension": dimension}
    solution = optimize(metric, target.epsilon, sensitivity, delta=target.delta, **kind)
    if not np.all(solution.success):
        raise ValueError(f"no noise was found for {metric!r}: {solution.message}")
    return solution.mechanism


def _best_pure(metric: Any, target: EpsilonDelta, sensitivity: SensitivityLike) -> Mechanism:
    if metric is None:
        return Laplace(target.epsilon, sensitivity)
    solution = optimize(metric, target.epsilon, sensitivity)
    if not np.all(solution.success):
        raise ValueError(
            f"no law was found for {metric!r} at ε = {target.epsilon} ({solution.status!r}). Pass "
            "a mechanism instead, or epsilon alone for Laplace noise."
        )
    return solution.mechanism


def _best(metric: Any, target: EpsilonDelta, sensitivity: SensitivityLike) -> Mechanism:
    """Return the candidate with the best metric, or least variance. Pure noise wins a tie."""
    l0, linf, _ = exact_bounds(as_sensitivity(sensitivity))
    candidates: list[Mechanism] = [Laplace(target.epsilon, sensitivity)]
    uncalibrated: list[Mechanism] = [Gaussian(float(linf), sensitivity)]
    if metric is not None:
        # The search under a δ is local, so it can end below the best law that needs none.
        candidates.append(_best_pure(metric, target, sensitivity))
        guarantee(candidates[-1])  # refuses a batch of metrics before the long search
        # A change in one entry is the scalar problem, which is exact and compiles in half the time.
        change = float(linf) if l0 == 1 else sensitivity
        solution = optimize(metric, target.epsilon, change, delta=target.delta)
        if solution.success:
            found = dataclasses.replace(cast(R2DP, solution.mechanism), sensitivity=sensitivity)
            (candidates if _meets(found, target) else uncalibrated).append(found)
    for mechanism in uncalibrated:
        with contextlib.suppress(ValueError):  # none is found for a target at the ends of float64
            candidates.append(accounting.calibrate(mechanism, *target))
    measure = as_metric(Lp(2.0) if metric is None else metric)

    def loss(mechanism: Mechanism) -> float:
        value = float(measure(mechanism))
        return math.inf if math.isnan(value) else -value if measure.maximize else value

    return next(x for x in sorted(candidates, key=loss) if _meets(x, target))


def _meets(mechanism: Mechanism, target: EpsilonDelta) -> bool:
    return guarantee(mechanism, *target).epsilon <= target.epsilon
