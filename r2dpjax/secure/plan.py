"""Get a mechanism ready for release. Only public parameters pass through here."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from r2dpjax.accounting.checks import accountable
from r2dpjax.exact.additive import Additive
from r2dpjax.exact.base import Sampler
from r2dpjax.exact.opendp_backend import opendp
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.numerics.precision import float64
from r2dpjax.numerics.tracing import under_transformation
from r2dpjax.pairs.rounding import refuse_nan


class Plan(NamedTuple):
    """A mechanism that nobody else can change, and its sampler, which holds no randomness.

    One use is (``epsilon``, ``delta``)-DP, at the least δ that the mechanism has.
    """

    mechanism: AbstractMechanism
    sampler: Sampler
    epsilon: float
    delta: float


def plan(mechanism: AbstractMechanism) -> Plan:
    """Check that a mechanism can be released here and now, and return the way to do it."""
    refuse_tracing()
    found = _plan(_snapshot(mechanism))
    if isinstance(found.sampler, Additive):
        opendp()  # so that a missing extra is reported before a budget is charged
    return found


def pure_epsilon(mechanism: AbstractMechanism) -> float:
    """Check one concrete mechanism, and return its pure ε."""
    epsilon, delta = _guarantee(_snapshot(mechanism))
    return np.inf if delta else epsilon


def refuse_tracing() -> None:
    """Raise under jit, grad or vmap. Compiled code would hold one draw of noise as a constant."""
    if under_transformation():
        raise RuntimeError(
            "a release cannot run under jit, grad or vmap, which would reuse its noise. Call it "
            "outside, or simulate with mechanism.sample(key)."
        )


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
def _guarantee(snapshot: _Snapshot) -> tuple[float, float]:
    accountable(snapshot.mechanism)
    epsilon, delta = map(refuse_nan, basic_guarantee(snapshot.mechanism))
    if epsilon.shape:
        raise ValueError(
            f"mechanism must be a single one, got a batch of shape {epsilon.shape}. Pick one "
            "out, or release each in turn."
        )
    return float(epsilon), float(delta)


@functools.lru_cache(maxsize=64)
def _plan(snapshot: _Snapshot) -> Plan:
    guarantee = _guarantee(snapshot)  # first, as it checks every parameter
    return Plan(snapshot.mechanism, snapshot.mechanism.exact_sampler(), *guarantee)
