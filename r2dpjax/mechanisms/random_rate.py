"""What the mechanisms that are built on a law have in common."""

from collections.abc import Iterator

import jax

from r2dpjax.laws.base import Law
from r2dpjax.laws.limits import LIMIT, rate_rules
from r2dpjax.mechanisms.sensitivity import Sensitivity, VectorSensitivity
from r2dpjax.runtime.checks import Rule, check_type, magnitude_rule
from r2dpjax.runtime.tracing import array_module


def check_law(law: object) -> None:
    """Raise unless a mechanism's ``law`` argument is one."""
    check_type("law", law, Law, "a law such as r2.Gamma(2.0, 1.0)")


def underflow_rules(law: Law, sensitivity: Sensitivity) -> Iterator[Rule]:
    """Require that no product of a rate and a shift can underflow."""
    yield from rate_rules(law)
    for length in shifts(sensitivity):
        yield magnitude_rule("the sensitivity of each entry", length, LIMIT)


def shifts(sensitivity: Sensitivity) -> list[jax.Array]:
    """Return the shifts of one entry at which a cost is read off: the largest and the even one."""
    if not isinstance(sensitivity, VectorSensitivity):
        return [sensitivity]
    xp = array_module(sensitivity)
    largest = xp.minimum(sensitivity.linf, sensitivity.l1)
    even = sensitivity.l1 / xp.where(xp.isinf(sensitivity.l0), 1.0, sensitivity.l0)
    return [largest, xp.minimum(largest, even)]


def no_sampler(mechanism: object, reason: str) -> ValueError:
    """Return the error for a user's law that cannot be released."""
    return ValueError(
        f"cannot release {mechanism!r} from its log_mgf alone: {reason}. Use the built-in laws, "
        "such as a Mixture of PointMass laws."
    )
