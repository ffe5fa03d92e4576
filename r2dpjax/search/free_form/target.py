"""A guarantee as it falls on one use of one entry."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from r2dpjax.mechanisms.integer import whole_change
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.pairs.change import Change
from r2dpjax.pairs.renyi import epsilon_at_order
from r2dpjax.search.free_form.interior import Constraints
from r2dpjax.search.free_form.linear import LinearConstraints
from r2dpjax.search.free_form.renyi import RenyiConstraints
from r2dpjax.search.guarantees import Approximate, Renyi
from r2dpjax.search.problem import Problem

_ORDERS_LESS_ONE = np.geomspace(1e-2, 1e9, 512)

_ABOVE_GAUSSIAN = 1.2
"""Free noise has lighter losses than Gaussian noise, so its best order is higher by about this."""


def noise_class(problem: Problem, integer: bool) -> str:
    """Name the class of noise that a bound covers."""
    symmetric = "" if problem.metric.is_even() else "symmetric "
    return f"all {symmetric}{'integer' if integer else 'additive'} noise"


def change_of(problem: Problem, integer: bool) -> Change:
    """Return the change that the noise must hide."""
    change = bounds(problem.sensitivity)
    return whole_change(change) if integer else change


def is_full(problem: Problem, integer: bool) -> Array:
    """Say whether every entry that changes can move by all of linf, as in a histogram."""
    l0, linf, l1 = change_of(problem, integer)
    return l0 * linf <= l1


def is_convex(problem: Problem) -> bool:
    """Say whether the guarantee is one convex constraint, as all are but many uses under a δ."""
    return not isinstance(problem.guarantee, Approximate) or problem.guarantee.one_use


def uses_of(problem: Problem, integer: bool) -> Array:
    """Return how many entries' privacy losses add up."""
    return problem.guarantee.compositions * change_of(problem, integer).l0


def constraints_of(problem: Problem, integer: bool, order: Array | None = None) -> Constraints:
    """Return the constraints on one use. Many uses under a δ go by Rényi DP of ``order``."""
    guarantee, uses = problem.guarantee, uses_of(problem, integer)
    if isinstance(guarantee, Renyi):
        return RenyiConstraints(guarantee.epsilon / uses, guarantee.order)
    if not isinstance(guarantee, Approximate):
        return LinearConstraints(guarantee.epsilon / uses, jnp.zeros(()))
    if guarantee.one_use:
        return LinearConstraints(guarantee.epsilon, guarantee.delta)
    order = typical_order(guarantee) if order is None else order
    return RenyiConstraints(_renyi_allowance(guarantee, order - 1) / uses, order)


def typical_order(guarantee: Approximate) -> Array:
    """Return about the Rényi order that serves many uses best."""
    t = jnp.asarray(_ORDERS_LESS_ONE)
    best = jnp.argmax(_renyi_allowance(jax.lax.stop_gradient(guarantee), t) / (1 + t))
    return 1 + _ABOVE_GAUSSIAN * t[best]


def _renyi_allowance(guarantee: Approximate, t: Array) -> Array:
    return guarantee.epsilon - epsilon_at_order(t, jnp.zeros(()), jnp.log(guarantee.delta))
