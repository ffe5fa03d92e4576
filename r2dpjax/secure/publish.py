"""The one way from private data to a public result."""

from typing import Any

import numpy as np

from r2dpjax.exact.base import Sampler
from r2dpjax.io.values import unpack
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.secure.budget import Budget, charge
from r2dpjax.secure.plan import EpsilonDelta, plan


def release(mechanism: AbstractMechanism, value: Any, *, budget: Budget | None = None) -> Any:
    """Publish ``value`` through ``mechanism``, with exact sampling and unpredictable randomness.

    The result is the exact sum of the value and real-valued noise, rounded once to a lattice
    that depends only on the mechanism. So it costs no more than `epsilon` and `delta` report. A
    continuous law is replaced by a finite one that is checked to cost no more, and whose noise
    is typically 0.01% wider, or failing that is drawn exactly.

    Args:
        mechanism: One mechanism, not a batch. More than one entry needs a `VectorSensitivity` or
            an `L2Sensitivity`.
        value: A finite number, or an array, data frame or other container of them. It is read
            without rounding. Integer noise takes only values of an integer type, and refuses a
            float even if it is whole. `RandomizedResponse` takes one person's category, and
            `R2DPExponential` the candidates' losses.
        budget: If given, it is charged before any noise is drawn.

    Returns:
        The noisy value in float64, with the same shape. Integer noise gives int64, clipped to that
            range. `RandomizedResponse` gives a category, and `R2DPExponential` the position of a
            candidate.

    Raises:
        BudgetExceeded: If the release does not fit in ``budget``.
        ValueError: If ``value`` is not finite or has more entries than the guarantee covers, or if
            the mechanism is a batch or its law cannot be drawn exactly.
        TypeError: If ``value`` is of the wrong type, or the mechanism is for accounting only.
        RuntimeError: Under jit, grad or vmap, which would reuse the noise.
        ImportError: If the noise is additive and the ``secure`` extra is not installed.

    Examples:
        >>> import r2dpjax as r2
        >>> counts = r2.Laplace(1.0, r2.VectorSensitivity(l0=1, linf=1.0))
        >>> release(counts, [120, 45, 3]).shape
        (3,)
    """
    mechanism = plan(mechanism).mechanism
    entries, shape, repack = unpack(value, integers=mechanism.is_integer)
    entries = mechanism.checked_value(entries, shape)
    result = paid_sampler(mechanism, budget)(entries)
    return repack(result) if isinstance(result, np.ndarray) else result


def paid_sampler(
    mechanism: AbstractMechanism, budget: Budget | None, verified: EpsilonDelta | None = None
) -> Sampler:
    """Check a mechanism, charge one use of it, and only then hand out its exact sampler."""
    planned = plan(mechanism)
    charge(budget, planned, verified)
    return planned.sampler
