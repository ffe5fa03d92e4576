"""Turn a mechanism into its exact sampler. Only public parameters pass through here."""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from r2dpjax import accounting
from r2dpjax.exact.additive import Additive, ScaleMixture, Stairs
from r2dpjax.exact.continuous import ContinuousMixture
from r2dpjax.exact.dominance import finite_stand_in
from r2dpjax.exact.finite_laws import MOST_ATOMS, exact_atoms, rational
from r2dpjax.exact.opendp_backend import opendp
from r2dpjax.exact.rates import rate_sampler
from r2dpjax.exact.selection import Response, Selection
from r2dpjax.mechanisms import (
    R2DP,
    Gaussian,
    Laplace,
    R2DPExponential,
    R2DPGaussian,
    RandomizedResponse,
    Staircase,
    VectorSensitivity,
)

_KINDS = (R2DP, Laplace, Staircase, Gaussian, R2DPGaussian, RandomizedResponse, R2DPExponential)


class Plan(NamedTuple):
    """A mechanism's sampler, which holds no randomness, and the pure ε that it stays within."""

    sampler: Any
    epsilon: float


def plan(mechanism: Any) -> Plan:
    """Check that a mechanism can be released here and now, and return the way to do it."""
    if type(mechanism) not in _KINDS:
        names = ", ".join(kind.__name__ for kind in _KINDS)
        raise TypeError(
            f"mechanism must be one of {names}, and not a subclass, since only those have an "
            f"exact sampler, got {mechanism!r}"
        )
    refuse_tracing()
    found = _plan(_keyed(mechanism))
    if isinstance(found.sampler, Additive):
        opendp()  # so that a missing extra is reported before a budget is charged
    return found


def pure_epsilon(mechanism: Any) -> float:
    """Check one concrete mechanism, and return its pure ε."""
    return _pure_epsilon(_keyed(mechanism))


def refuse_tracing() -> None:
    """Raise under jit, grad or vmap. Compiled code would hold one draw of noise as a constant."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        eager = state == get_opaque_trace_state()
    if not eager:
        raise RuntimeError(
            "a release cannot run under jit, grad or vmap, which would reuse its noise. Call it "
            "outside, or simulate with mechanism.sample(key)."
        )


def exact_bounds(sensitivity: Any) -> tuple[float, Fraction, Fraction]:
    """Return l0, linf and l1, each tightened by the others, with no rounding."""
    if not isinstance(sensitivity, VectorSensitivity):
        return 1, rational(sensitivity), rational(sensitivity)
    l0, linf, l1 = map(float, (sensitivity.l0, sensitivity.linf, sensitivity.l1))
    each = Fraction(min(linf, l1))
    totals = ([Fraction(l1)] if l1 < math.inf else []) + ([int(l0) * each] if l0 < math.inf else [])
    return l0, each, min(totals)


@dataclasses.dataclass(frozen=True)
class _Keyed:
    mechanism: Any = dataclasses.field(compare=False)
    key: tuple


def _keyed(mechanism: Any) -> _Keyed:
    """Make a mechanism hashable by the values of its parameters."""
    leaves, structure = jax.tree.flatten(mechanism)
    return _Keyed(mechanism, (structure, tuple(map(_fingerprint, leaves))))


def _fingerprint(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    array = np.asarray(leaf)
    return array.dtype.str, array.shape, array.tobytes()


@functools.lru_cache(maxsize=256)
def _pure_epsilon(keyed: _Keyed) -> float:
    epsilon = np.asarray(accounting.epsilon(keyed.mechanism))  # this checks every parameter
    if epsilon.shape:
        raise ValueError(
            f"mechanism must be a single one, got a batch of shape {epsilon.shape}. Pick one "
            "out, or release each in turn."
        )
    return float(epsilon)


@functools.lru_cache(maxsize=64)
def _plan(keyed: _Keyed) -> Plan:
    epsilon = _pure_epsilon(keyed)
    return Plan(_sampler(keyed.mechanism, epsilon), epsilon)


def _sampler(m: Any, epsilon: float) -> Any:
    if isinstance(m, RandomizedResponse):
        return Response(rational(m.epsilon), int(m.categories))
    if isinstance(m, Gaussian):
        return ScaleMixture({1 / rational(m.sigma): Fraction(1)}, gaussian=True)
    l0, linf, l1 = exact_bounds(m.sensitivity)
    if isinstance(m, Laplace):
        return ScaleMixture({rational(m.epsilon) / l1: Fraction(1)})
    if isinstance(m, Staircase):
        return Stairs(rational(m.epsilon) / int(l0), linf, rational(m.step) or Fraction(1))

    atoms, gaussian = exact_atoms(m.law), isinstance(m, R2DPGaussian)
    if isinstance(m, R2DPExponential):
        if atoms is None:
            raise ValueError(
                f"R2DPExponential can be released only with a law of at most {MOST_ATOMS} rates: "
                f"a PointMass, a TwoPoint or a Mixture of them, got {m.law!r}"
            )
        return Selection(atoms)
    if atoms:
        return ScaleMixture(atoms, gaussian)

    # A stand-in's δ is checked one shift at a time, which proves nothing about the others that a
    # spread change can use. With Gaussian noise its tail is never as private as a heavier one.
    rate, spread = rate_sampler(m.law), l0 == math.inf or l1 < int(l0) * linf
    if not (gaussian or (spread and rate)):
        atoms = finite_stand_in(m.law, l0, linf, l1, epsilon)
    if atoms:
        return ScaleMixture(atoms)
    if rate:
        return ContinuousMixture(m.law, rate, gaussian)
    reason = (
        "Gaussian noise has no finite mixture that is as private at every δ"
        if gaussian
        else "no finite mixture was found that follows its noise and is as private. Either "
        "log_mgf is not that of a positive rate, or ε is too extreme to check in float64"
    )
    raise ValueError(
        f"cannot release {m!r} from its log_mgf alone: {reason}. Use the built-in laws, such as "
        "a Mixture of PointMass laws."
    )
