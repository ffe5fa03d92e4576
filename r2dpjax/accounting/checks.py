"""Whether a mechanism's cost can be computed without understating it."""

from typing import Any

import equinox as eqx

from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.numerics.batches import map_parameters
from r2dpjax.numerics.checks import check_type, enforce, magnitude_rule
from r2dpjax.numerics.kernels import is_trusted, kernel, trusted
from r2dpjax.numerics.types import Mask
from r2dpjax.pairs import Pair
from r2dpjax.pairs.rounding import SMALLEST


def accountable(mechanism: AbstractMechanism, count: Any = 1.0) -> Mask:
    """Raise for a concrete mechanism that cannot be accounted for; mask a traced one.

    A search leaves this to its closing check, which calls `conditions_hold`.
    """
    example = "one of r2dpjax's mechanisms, such as r2.R2DP(law), or an r2.AbstractMechanism"
    check_type("mechanism", mechanism, AbstractMechanism, example)
    return True if is_trusted() else conditions_hold(mechanism, count)


def conditions_hold(mechanism: AbstractMechanism, count: Any = 1.0) -> Mask:
    """Enforce the mechanism's `accounting_rules`, and that XLA flushes no number of it to 0."""
    rules = [magnitude_rule("compositions", count, 1 / SMALLEST)]

    def add_rule(name: str, value: Any, event_ndim: int) -> Any:
        if isinstance(value, float) or eqx.is_inexact_array(value):
            rules.append(magnitude_rule(name, value, 1 / SMALLEST, event_ndim))
        return value

    map_parameters(add_rule, mechanism)
    return enforce(rules) & enforce(mechanism.accounting_rules())


@kernel()
def _pair(mechanism: AbstractMechanism) -> Pair:
    return mechanism.pair()


def pair_form(mechanism: AbstractMechanism) -> Pair:
    """Return the mechanism's pair with shapes for numbers, to tell what kind it is."""
    with trusted():
        return eqx.filter_eval_shape(_pair, mechanism)
