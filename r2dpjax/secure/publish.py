"""The one way from private data to a public result."""

from fractions import Fraction
from typing import Any

from r2dpjax.exact.selection import Response, Selection
from r2dpjax.io.values import unpack
from r2dpjax.mechanisms import VectorSensitivity
from r2dpjax.numerics.types import Exact
from r2dpjax.secure.budget import Budget, charge
from r2dpjax.secure.plan import plan


def release(mechanism: Any, value: Any, *, budget: Budget | None = None) -> Any:
    """Publish ``value`` through ``mechanism``, with exact sampling and unpredictable randomness.

    ``value`` is a finite number, or an array, pandas or xarray object of them. It is read
    without rounding, and the result is float64 with the same shape and labels. More than one
    entry needs a `VectorSensitivity`. ``budget`` is charged before any noise is drawn.

    The result is the exact sum of the value and real-valued noise, rounded once to a lattice
    that depends only on the mechanism. So it costs no more than `epsilon` and `delta` report. A
    continuous law is replaced by a finite one that is checked to cost no more, and whose noise
    is typically 0.01% wider, or failing that is drawn exactly. Additive noise needs the
    ``secure`` extra.

    `RandomizedResponse` takes one person's category and returns a category. `R2DPExponential`
    takes the candidates' losses and returns the position of one.

    >>> import r2dpjax as r2
    >>> counts = r2.Laplace(1.0, r2.VectorSensitivity(l0=1, linf=1.0))
    >>> release(counts, [120, 45, 3]).shape
    (3,)
    """
    sampler, epsilon = plan(mechanism)
    entries, shape, repack = unpack(value)
    if isinstance(sampler, Selection):
        losses = _losses(entries, len(shape))
        charge(budget, mechanism, epsilon)
        return sampler(losses)
    if isinstance(sampler, Response):
        entries = _category(entries, sampler.categories)
    elif len(entries) > 1 and not isinstance(mechanism.sensitivity, VectorSensitivity):
        raise ValueError(
            f"value has {len(entries)} entries, but the mechanism's sensitivity is a single "
            "number. Each entry gets its own noise, so the ε of one entry does not hold when a "
            "person can change several, even by the same total. Say how many can change, and by "
            "how much: sensitivity=r2.VectorSensitivity(l0=..., linf=..., l1=...)."
        )
    charge(budget, mechanism, epsilon)
    return repack(sampler(entries))


def _losses(entries: list[Exact], ndim: int) -> list[Fraction]:
    if ndim != 1 or not entries or min(entries) < 0:
        raise ValueError("value must list a loss of 0 or more for each of one or more candidates")
    return [Fraction(entry) for entry in entries]


def _category(entries: list[Exact], categories: int) -> list[Exact]:
    if len(entries) > 1:
        raise ValueError(
            f"value has {len(entries)} entries, but RandomizedResponse's ε is for one answer. For "
            "one answer from each of many people, use r2dpjax.apps.local_frequencies."
        )
    if any(entry % 1 or not 0 <= entry < categories for entry in entries):
        raise ValueError(f"value must be a whole number from 0 to {categories - 1}")
    return [int(entry) for entry in entries]
