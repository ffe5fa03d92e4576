"""What the pairs do about float64: allowances for rounding, and the refusal of NaN.

One rounding changes a number by at most 1.1e-16 of its size.
"""

from typing import TypeVar

import numpy as np
from jax import Array

from r2dpjax.runtime.tracing import is_traced

A = TypeVar("A", np.ndarray, Array)

FEW_ULPS = 1e-15
"""Bounds the relative error of a handful of arithmetic operations."""

FORMULA_ROUNDING = 1e-14
"""Bounds the relative error of a short formula with no cancellation, in which XLA's exp and log
may each be off by several roundings."""

LOGARITHM_ROUNDING = 1e-13
"""Bounds the relative error of a result that is computed by way of its logarithm, which can be
several hundred in size."""

SMALLEST = 1e-300
"""A positive cost that is smaller is reported as this, since XLA flushes subnormal numbers to 0.
As an argument, a smaller δ counts as 0."""


def refuse_nan(result: A) -> A:
    """Raise if a concrete result is NaN, which every comparison with a budget would let pass."""
    if not is_traced(result) and np.isnan(result).any():
        raise FloatingPointError(
            "the privacy loss could not be computed in float64. Bring the mechanism's rates and "
            "sensitivity closer to 1 by a change of units. If the law is your own, check that "
            "its log_mgf is finite for t <= 0, and for R2DPGaussian that it is analytic. If the "
            "pair is, check that its probabilities are 0 or more and add up to 1."
        )
    return result
