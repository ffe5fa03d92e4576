"""The density of L/u, for standard Laplace noise L and a rate u from any law."""

import math

import jax.numpy as jnp
from jax import Array

from r2dpjax.laws.base import Law, log_mgf_and_slope


def log_density(law: Law, x: Array) -> Array:
    """Return log(M′(-x)/2) for x >= 0."""
    value, slope = log_mgf_and_slope(law, -x)
    return jnp.where(value == -jnp.inf, value, value + jnp.log(slope) - math.log(2))
