"""Whether a mechanism's cost can be computed without understating it."""

import functools
from typing import Any

import equinox as eqx
import jax

from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.pairs import Pair
from r2dpjax.runtime.arrays import using_numpy
from r2dpjax.runtime.batches import map_parameters
from r2dpjax.runtime.checks import check_type, enforce, magnitude_rule
from r2dpjax.runtime.kernels import is_trusted, trusted, widen
from r2dpjax.runtime.precision import to_numpy
from r2dpjax.runtime.tracing import is_concrete
from r2dpjax.runtime.types import Mask

_NORMAL_RANGE = 2e307
"""A number within this factor of 1 is not subnormal, and neither is its reciprocal."""


def accountable(mechanism: AbstractMechanism, count: Any = 1.0) -> Mask:
    """Raise for a concrete mechanism that cannot be accounted for; mask a traced one.

    A search leaves this to its closing check, which calls `conditions_hold`.
    """
    example = "one of r2dpjax's mechanisms, such as r2.R2DP(law), or an r2.AbstractMechanism"
    check_type("mechanism", mechanism, AbstractMechanism, example)
    return True if is_trusted() else conditions_hold(mechanism, count)


def conditions_hold(mechanism: AbstractMechanism, count: Any = 1.0) -> Mask:
    """Enforce the mechanism's `accounting_rules`, and that XLA flushes no number of it to 0."""
    rules = [magnitude_rule("compositions", count, _NORMAL_RANGE)]

    def add_rule(name: str, value: Any, event_ndim: int) -> Any:
        if isinstance(value, float) or eqx.is_inexact_array(value):
            rules.append(magnitude_rule(name, value, _NORMAL_RANGE, event_ndim))
        return value

    map_parameters(add_rule, mechanism)
    return enforce(rules) & enforce(mechanism.accounting_rules())


def pair_form(mechanism: AbstractMechanism) -> Pair:
    """Return the mechanism's pair, perhaps with shapes for numbers, to tell what kind it is."""
    if is_concrete(mechanism):
        with using_numpy(), trusted():
            return to_numpy(widen(mechanism)).pair()
    leaves, structure = jax.tree.flatten(widen(mechanism))
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return _pair_form(structure, *shapes)


@functools.lru_cache(maxsize=256)
def _pair_form(structure: Any, *leaves: Any) -> Pair:
    with trusted():
        return eqx.filter_eval_shape(lambda m: m.pair(), jax.tree.unflatten(structure, leaves))
