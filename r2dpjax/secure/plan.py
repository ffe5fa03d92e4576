"""Get a mechanism ready for release. Only public parameters pass through here."""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np

from r2dpjax import accounting
from r2dpjax.accounting.checks import accountable
from r2dpjax.exact.additive import Additive, ScaleMixture
from r2dpjax.exact.base import Sampler
from r2dpjax.exact.finite_laws import exact_law, rational
from r2dpjax.exact.integer import DiscreteNormal
from r2dpjax.exact.opendp_backend import opendp
from r2dpjax.exact.rates import rate_sampler
from r2dpjax.mechanisms import (
    R2DP,
    AbstractMechanism,
    DiscreteLaplace,
    FreeForm,
    IntegerFreeForm,
    Laplace,
    Mechanism,
    R2DPExponential,
    RandomizedResponse,
    Staircase,
)
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.mechanisms.sensitivity import L2Sensitivity, Sensitivity, exact_bounds
from r2dpjax.pairs.rounding import refuse_nan
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import under_transformation

WORTH_DELTA = 0.95
"""Noise with a pure ε spends a δ only if that takes its ε below this share of the pure one."""

UNPROVED = (
    "with a law of your own and a change that can be spread over entries in several ways, only the "
    "pure ε is proved for what is drawn. Use more noise, a built-in law, or a sensitivity whose l1 "
    "is l0 · linf."
)

_MADE_FOR_PURE_EPSILON = (Laplace, DiscreteLaplace, Staircase, RandomizedResponse, R2DPExponential)


class EpsilonDelta(NamedTuple):
    """An (ε, δ) that one use of a mechanism meets."""

    epsilon: float
    delta: float


Guarantee = EpsilonDelta  # the name under which version 0.2 pickled it


@dataclasses.dataclass(frozen=True, eq=False)
class ReleasePlan:
    """A mechanism that nobody else can change, and its sampler, which holds no randomness.

    One use is (``epsilon``, ``delta``)-DP, at the least δ that the mechanism has. Equal
    mechanisms get the same plan while it is cached, so what it costs can be cached by its identity.
    """

    mechanism: AbstractMechanism
    sampler: Sampler
    epsilon: float
    delta: float

    @property
    def pure_epsilon(self) -> float:
        """The ε at δ = 0, which may be inf."""
        return math.inf if self.delta else self.epsilon

    @property
    def rho_bound(self) -> Fraction | float:
        """A ρ of zCDP in exact arithmetic, so that noise which just meets a budget fits in it."""
        mechanism, sampler = self.mechanism, self.sampler
        if self.pure_epsilon < math.inf:
            return Fraction(self.epsilon) ** 2 / 2
        if isinstance(mechanism, Mechanism) and isinstance(sampler, DiscreteNormal):
            return _squared_length(mechanism.sensitivity) / sampler.sigma**2 / 2
        if not (isinstance(mechanism, Mechanism) and isinstance(sampler, ScaleMixture)):
            return math.inf
        shift_squared = _squared_length(mechanism.sensitivity) * max(sampler.rates) ** 2
        return shift_squared / 2 if sampler.gaussian else math.inf

    @property
    def follows_pair(self) -> bool:
        """Whether what is drawn is known to have no more δ or Rényi DP than the mechanism.

        A finite stand-in for a law has a lower δ at every ε at the largest shift, and so a lower
        divergence of every order. That proves nothing for a change that can be spread in many
        ways, where only its pure ε is known to be lower.
        """
        return not (isinstance(self.sampler, ScaleMixture) and _spreads_a_law(self.mechanism))


def plan(mechanism: AbstractMechanism) -> ReleasePlan:
    """Check that a mechanism can be released here and now, and return the way to do it."""
    refuse_tracing()
    found = _plan(_snapshot(mechanism))
    if isinstance(found.sampler, Additive):
        opendp()  # so that a missing extra is reported before a budget is charged
    return found


def guarantee(
    mechanism: AbstractMechanism, cap: float = math.inf, delta: float = 0.0
) -> EpsilonDelta:
    """Check one concrete mechanism, and return an (ε, δ) that it meets, with δ at most ``delta``.

    That is the one with the least δ if its ε is within ``cap``, unless the noise was designed for
    a δ. Otherwise it has the least ε that is proved, which may exceed the cap too, or be inf.
    """
    snapshot = _snapshot(mechanism)
    basic = _guarantee(snapshot)
    if basic.delta <= delta:
        if only_pure_is_proved(mechanism):
            return basic
        within = basic.epsilon <= cap and basic.epsilon < math.inf
        if within and not gains_from_delta(mechanism, delta):
            return basic
    return EpsilonDelta(_epsilon_at(snapshot, delta), delta)


def gains_from_delta(mechanism: AbstractMechanism, delta: float) -> bool:
    """Say whether noise has a pure ε, but was evidently designed for a δ of at most ``delta``.

    A mechanism does not record what it was designed for, so this reads its privacy curve. Any noise
    gains from a δ over many entries, so one entry decides. Any noise also gains about what Laplace
    noise does, -2·log(1 - δ), so twice that does not count.
    """
    if not delta or isinstance(mechanism, _MADE_FOR_PURE_EPSILON):
        return False
    if isinstance(mechanism, R2DP | FreeForm | IntegerFreeForm):
        linf = np.float64(exact_bounds(mechanism.sensitivity)[1])
        mechanism = eqx.tree_at(lambda noise: noise.sensitivity, mechanism, linf)
    snapshot = _snapshot(mechanism)
    pure = _epsilon_at(snapshot, 0.0)
    if pure == math.inf:
        return False
    return _epsilon_at(snapshot, delta) < WORTH_DELTA * pure + 4 * math.log1p(-delta)


def only_pure_is_proved(mechanism: AbstractMechanism) -> bool:
    """Say, without building it, whether the plan would lack `ReleasePlan.follows_pair`."""
    return _spreads_a_law(mechanism) and rate_sampler(cast(R2DP, mechanism).law) is None


def refuse_tracing() -> None:
    """Raise under jit, grad or vmap. Compiled code would hold one draw of noise as a constant."""
    if under_transformation():
        raise RuntimeError(
            "a release cannot run under jit, grad or vmap, which would reuse its noise. Call it "
            "outside, or simulate with mechanism.sample(key)."
        )


def _spreads_a_law(mechanism: AbstractMechanism) -> bool:
    """Say whether this is R²DP with too many rates to list, for a change with many splits."""
    if not isinstance(mechanism, R2DP):
        return False
    l0, linf, l1 = exact_bounds(mechanism.sensitivity)
    return (l0 == math.inf or l1 < int(l0) * linf) and exact_law(mechanism.law) is None


def _squared_length(sensitivity: Sensitivity | L2Sensitivity) -> Fraction:
    """Return the square of the largest change's Euclidean length."""
    if isinstance(sensitivity, L2Sensitivity):
        return rational(sensitivity.l2) ** 2
    _, linf, l1 = exact_bounds(sensitivity)
    count, rest = divmod(l1, linf)  # the fullest split is the longest
    return count * linf**2 + rest**2


@dataclasses.dataclass(frozen=True)
class _Snapshot:
    """A mechanism that is hashable by the values of its parameters."""

    mechanism: AbstractMechanism = dataclasses.field(compare=False)
    key: tuple


def _snapshot(mechanism: AbstractMechanism) -> _Snapshot:
    """Copy the parameters, since the caller may write to its arrays after they are cached."""
    leaves, structure = jax.tree.flatten(mechanism)
    leaves = list(map(_read_only, leaves))
    key = [(x.dtype.str, x.shape, x.tobytes()) if eqx.is_array(x) else x for x in leaves]
    return _Snapshot(jax.tree.unflatten(structure, leaves), (structure, *key))


def _read_only(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    copy = np.array(leaf, np.float64 if eqx.is_inexact_array(leaf) else None)
    copy.flags.writeable = False
    return copy[()]


@functools.lru_cache(maxsize=256)
@float64
def _guarantee(snapshot: _Snapshot) -> EpsilonDelta:
    accountable(snapshot.mechanism)
    epsilon, delta = map(refuse_nan, basic_guarantee(snapshot.mechanism))
    if epsilon.shape:
        raise ValueError(
            f"mechanism must be a single one, got a batch of shape {epsilon.shape}. Pick one "
            "out, or release each in turn."
        )
    return EpsilonDelta(float(epsilon), float(delta))


@functools.lru_cache(maxsize=256)
def _epsilon_at(snapshot: _Snapshot, delta: float) -> float:
    if not delta:  # known already, with nothing more to compile
        basic = _guarantee(snapshot)
        return math.inf if basic.delta else basic.epsilon
    return float(accounting.epsilon(snapshot.mechanism, delta))


@functools.lru_cache(maxsize=64)
def _plan(snapshot: _Snapshot) -> ReleasePlan:
    basic = _guarantee(snapshot)  # first, as it checks every parameter
    return ReleasePlan(snapshot.mechanism, snapshot.mechanism.exact_sampler(), *basic)
