"""Mechanisms as OpenDP measurements."""

import math
import sys
from fractions import Fraction
from typing import Any

import numpy as np

from r2dpjax.exact.opendp_backend import features, opendp
from r2dpjax.exact.rounding import round_up
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.sensitivity import is_for_arrays
from r2dpjax.secure.plan import plan, refuse_tracing

_INTEGERS = {f"{sign}{bits}" for sign in "iu" for bits in (8, 16, 32, 64)}


def to_opendp(mechanism: AbstractMechanism, input_domain: Any = None) -> Any:
    """Return an OpenDP measurement that adds the mechanism's noise as `release` does.

    The input metric is the absolute distance, or for vectors L1 (L2 for Gaussian noise). OpenDP's
    metrics do not say how many entries change, so the privacy map ignores ``l0`` and allows a
    change to spread over the domain's whole size. It can exceed `epsilon` for that reason.

    Args:
        mechanism: One mechanism that adds noise, not a batch.
        input_domain: An atom domain of numbers without NaN, or a vector domain of one. The default
            holds floats: one, or with a `VectorSensitivity` or `L2Sensitivity` any number. Integer
            noise takes a domain of integers, by default of i64, and its output is i64.

    Returns:
        The measurement. Its privacy map gives pure ε, for Gaussian noise zCDP's ρ, and for bounded
            noise (ε, δ), for the same noise at any distance.

    Raises:
        TypeError: If the mechanism does not add noise, or is for accounting only.
        ValueError: If the domain does not suit the mechanism, the mechanism is a batch, or it is an
            `R2DPGaussian` whose law does not have finitely many rates.
        RuntimeError: Under jit, grad or vmap. The measurement refuses to run there too.
        ImportError: If the ``secure`` extra is not installed.

    Examples:
        >>> import r2dpjax as r2
        >>> to_opendp(r2.Laplace(0.5)).map(2.0)
        1.0
    """
    dp, planned = opendp(), plan(mechanism)
    integer = planned.mechanism.is_integer
    if input_domain is None:
        input_domain = dp.atom_domain(T="i64") if integer else dp.atom_domain(T=float, nan=False)
        if is_for_arrays(getattr(mechanism, "sensitivity", None)):
            input_domain = dp.vector_domain(input_domain)
    vector = isinstance(input_domain, dp.VectorDomain)
    carrier = _carrier(dp, input_domain.element_domain if vector else input_domain)
    if integer and carrier not in _INTEGERS:
        raise ValueError(
            'integer noise needs a domain of integers, such as dp.atom_domain(T="i64"), got '
            f"{input_domain!r}"
        )
    output = "i64" if integer else "f64"
    size = input_domain.size if vector else 1
    entries = math.inf if size is None else max(size, 1)
    measure, cost = planned.mechanism.privacy_map(planned.sampler, entries)
    of_vectors = dp.l2_distance if measure == "zcdp" else dp.l1_distance
    metric = of_vectors if vector else dp.absolute_distance

    def function(argument: Any) -> Any:
        refuse_tracing()
        # OpenDP's float domains hold ±inf, and a measurement must not fail on a member.
        values = list(argument) if vector else [argument]
        values = [min(max(x, -sys.float_info.max), sys.float_info.max) for x in values]
        noisy = np.asarray(planned.sampler(values)).tolist()
        return noisy if vector else noisy[0]

    def privacy_map(distance: float) -> float | tuple[float, ...]:
        if not distance >= 0:
            raise ValueError(f"d_in must be 0 or more, got {distance!r}")
        if distance in (0, math.inf):
            extreme = float(distance)
            return (extreme, min(extreme, 1.0)) if measure == "approximate" else extreme
        found = cost(Fraction(distance))
        return tuple(map(round_up, found)) if isinstance(found, tuple) else round_up(found)

    with features("contrib", "honest-but-curious"):
        measures = {
            "pure": dp.max_divergence(),
            "approximate": dp.approximate(dp.max_divergence()),
            "zcdp": dp.zero_concentrated_divergence(),
        }
        return dp.m.make_user_measurement(
            input_domain,
            metric(T=carrier),
            measures[measure],
            function,
            privacy_map,
            TO=f"Vec<{output}>" if vector else output,
        )


def _carrier(dp: Any, domain: Any) -> str:
    """Return the type of a numeric atom domain."""
    if isinstance(domain, dp.AtomDomain):
        name = str(domain.carrier_type)
        if name in _INTEGERS or (name in ("f32", "f64") and not domain.nan):
            return name
    raise ValueError(
        "input_domain must be an atom domain of numbers without NaN, such as "
        f"dp.atom_domain(T=float, nan=False), or a vector domain of one, got {domain!r}"
    )
