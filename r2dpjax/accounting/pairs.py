"""The worst pair of output distributions for one entry, in the forms that have a formula.

For symmetric unimodal noise that pair is the noise and its shift by the sensitivity. Every pair
here looks the same with its members swapped, so it is known from the probability of each
positive privacy loss L: the loss -L has e^-L times that probability.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid

from r2dpjax.accounting.pure import AnyMechanism, pure_epsilon, r2dp_epsilon
from r2dpjax.mechanisms import (
    R2DP,
    Gaussian,
    Laplace,
    Mechanism,
    R2DPExponential,
    R2DPGaussian,
    RandomizedResponse,
    Staircase,
    VectorSensitivity,
)
from r2dpjax.mechanisms.sensitivity import bounds
from r2dpjax.numerics.checks import check_type
from r2dpjax.numerics.precision import Real
from r2dpjax.numerics.tracing import is_traced

Mixed = R2DP | R2DPGaussian
Lumped = Staircase | RandomizedResponse | R2DPExponential


class Atom(NamedTuple):
    """A privacy loss that is ``loss`` with probability ``mass``, else ``-loss`` or 0."""

    mass: Array
    loss: Array


def check_mechanism(mechanism: object) -> None:
    """Refuse anything whose privacy loss is not known to have the shape relied on here."""
    kinds = (R2DP, R2DPGaussian, Laplace, Gaussian, Staircase, RandomizedResponse, R2DPExponential)
    check_type("mechanism", mechanism, kinds, "one of r2dpjax's mechanisms, such as r2.R2DP(law)")


def is_spread(mechanism: AnyMechanism) -> bool:
    """Say whether a change can be spread over entries in ways that no single pair describes."""
    vector = isinstance(getattr(mechanism, "sensitivity", None), VectorSensitivity)
    return vector and not isinstance(mechanism, Gaussian)


def worst_atom(epsilon: Array) -> Atom:
    """Return binary randomized response, which reveals the most of all ε-DP mechanisms."""
    return Atom(sigmoid(epsilon), epsilon)


def atom(mechanism: Lumped, shift: Real = None) -> Atom:
    """Return the mechanism's pair. A staircase's shift defaults to a whole stair."""
    if isinstance(mechanism, RandomizedResponse):
        return Atom(mechanism.truth_probability(), mechanism.epsilon)
    if isinstance(mechanism, R2DPExponential):
        return worst_atom(pure_epsilon(mechanism))
    # The loss is positive within one shift of each fall, or on the whole top stair if shorter.
    s = mechanism._stairs()
    part = 1.0 if shift is None else shift / s.period
    top = jnp.where(2 * s.step < part, 2 * s.step, part)
    return Atom((top * -jnp.expm1(-s.epsilon) + part * s.ratio) / (2 * s.area), s.epsilon)


def fullest_split(mechanism: Mechanism) -> tuple[Array, Array, Array]:
    """Return the change that fills entries in turn: how many, their shift, and what is left.

    It is the worst change for every cost that is a sum of convex functions of the shifts.
    """
    _, linf, l1 = bounds(mechanism.sensitivity)
    if not isinstance(mechanism.sensitivity, VectorSensitivity):
        return jnp.ones(()), linf, jnp.zeros(())
    count = jnp.floor(l1 / linf)
    rest = l1 - count * linf
    return count, linf, jnp.where(rest > 0, rest, 0.0)


def gaussian_distance(mechanism: Gaussian) -> Array:
    """Return the largest Euclidean length of a change, in standard deviations."""
    count, shift, rest = fullest_split(mechanism)
    return shift / mechanism.sigma * jnp.sqrt(count + (rest / shift) ** 2)


def largest_loss(mechanism: Mechanism, shift: Real) -> Array:
    """Return an upper bound on one entry's privacy loss at that shift."""
    if isinstance(mechanism, R2DP):
        return r2dp_epsilon(R2DP(mechanism.law, shift))
    if isinstance(mechanism, Laplace):
        return mechanism.epsilon * (shift / bounds(mechanism.sensitivity).l1)
    return jnp.asarray(jnp.inf)


def refuse_nan(result: Real) -> Real:
    """Raise if a concrete result is NaN, which every comparison with a budget would let pass."""
    if not is_traced(result) and np.isnan(result).any():
        raise FloatingPointError(
            "the privacy loss could not be computed in float64. Bring the mechanism's rates and "
            "sensitivity closer to 1 by a change of units. If the law is your own, check that "
            "its log_mgf is finite for t <= 0, and for R2DPGaussian that it is analytic."
        )
    return result
