"""Whether jit, grad or vmap is at work. No other module looks at JAX's tracing state."""

from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from r2dpjax.runtime.arrays import on_numpy, stop_gradient

T = TypeVar("T")


def is_traced(*trees: object) -> bool:
    """Say whether any leaf is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_known(value: Any, number: float) -> bool:
    """Say whether every element is known, without tracing, to be that number."""
    return not is_traced(value) and bool(np.all(value == number))


def under_transformation() -> bool:
    """Say whether the caller runs inside a JAX transformation, whatever its arguments are."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def is_concrete(*trees: object) -> bool:
    """Say whether what JAX computes from these values can be read on the host.

    Under grad and vmap, constants give concrete results. Under jit they do not.
    """
    return not under_transformation() or not (is_traced(trees) or is_traced(jnp.zeros(()) + 0))


def array_module(*trees: object) -> ModuleType:
    """Return NumPy for concrete values, which keeps them concrete under jit, else jax.numpy."""
    return jnp if is_traced(trees) else np


def frozen(tree: T) -> T:
    """Stop the gradients of a pytree's arrays, and leave its other leaves as they are."""
    if on_numpy():
        return tree
    return jax.tree.map(lambda x: stop_gradient(x) if eqx.is_array(x) else x, tree)
