"""Hand a mechanism's privacy loss distribution to the dp_accounting package."""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from r2dpjax.accounting import convolution as conv
from r2dpjax.accounting.checks import accountable
from r2dpjax.accounting.distribution import MOST_USES, Composition, LossSum
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.mechanisms.subsampled import without_sure_sampling
from r2dpjax.pairs.rounding import refuse_nan
from r2dpjax.runtime.checks import POSITIVE, check
from r2dpjax.runtime.precision import float64
from r2dpjax.runtime.tracing import is_concrete

if TYPE_CHECKING:
    from dp_accounting.pld.privacy_loss_distribution import PrivacyLossDistribution

_TOTAL_ROUNDING = 1e-9
"""Bounds the error of a running sum of up to 2^23 probabilities."""


@float64
def pld(mechanism: AbstractMechanism, discretization: float = 1e-4) -> "PrivacyLossDistribution":
    """Return a pessimistic ``PrivacyLossDistribution`` of the dp_accounting package.

    Its δ is at least the true one at every ε. It composes with any other that has the same
    ``discretization``. Its ``compose`` and ``self_compose`` charge their own rounding, which that
    package's distributions do not.

    Args:
        mechanism: One mechanism, not a batch.
        discretization: The step of the grid of privacy losses. The default is dp_accounting's own.

    Returns:
        The distribution of one use.

    Raises:
        ValueError: For a batch, a ``discretization`` that is not positive, or one so fine that the
            grid would be too long.
        TypeError: If an argument is traced, or ``mechanism`` has no privacy guarantee.
        FloatingPointError: If the distribution of a vector's loss could not be bounded.

    Examples:
        >>> import r2dpjax as r2
        >>> steps = pld(r2.R2DP(r2.Gamma(4.0, 0.02))).self_compose(100)
        >>> print(round(steps.get_epsilon_for_delta(1e-6), 2))
        3.73
    """
    # dp_accounting is slow to import.
    from dp_accounting.pld.privacy_loss_distribution import PrivacyLossDistribution

    from r2dpjax.accounting.pmf import ConservativePmf

    accountable(mechanism)
    mechanism = without_sure_sampling(mechanism)
    step = check("discretization", discretization, POSITIVE)
    if not is_concrete(mechanism, step):
        raise TypeError("pld runs on the host: call it outside jit, grad and vmap")
    largest, floor = map(refuse_nan, basic_guarantee(mechanism))
    if mechanism.batch_shape or np.ndim(step):
        raise ValueError("pld takes one mechanism and one discretization: loop over a batch")
    pmfs = [
        ConservativePmf(
            float(step), *_on_grid(total, float(step), float(largest), bool(floor > 0)), True
        )
        for total in Composition([(mechanism, jnp.ones(()))]).directions()
    ]
    return PrivacyLossDistribution(*pmfs)


def _on_grid(
    total: LossSum, step: float, largest: float, unbounded: bool
) -> tuple[int, np.ndarray, float]:
    """Return the first grid point, the masses from there on, and the mass at infinite loss."""
    if total.infinite >= 1:
        return 0, np.zeros(1), 1.0
    terms, single = total.terms(step), total.count == 1
    index = terms[0].points
    low, high = (int(index.min()), int(index.max())) if single else conv.window(terms, 0.0)
    if high - low >= conv.MOST_POINTS or total.count > MOST_USES:
        raise ValueError(
            f"this distribution needs {high - low:.3g} grid points for {total.count:g} entries, "
            f"and the limits are {conv.MOST_POINTS} and {MOST_USES:g}: pass a larger "
            "discretization, or use r2.epsilon"
        )
    if single:
        return low, np.bincount((index - low).astype(np.int64), terms[0].mass), total.infinite
    mass, outside = conv.untilted(terms, low, high)
    if unbounded or largest > (high - 2) * step:
        return low, mass, total.infinite + outside
    return *_within(low, mass, total.infinite + outside, step, math.ceil(largest / step)), 0.0


def _within(
    low: int, mass: np.ndarray, infinite: float, step: float, cap: int
) -> tuple[int, np.ndarray]:
    """Tighten a dominating distribution by the knowledge that no true loss passes ±``cap`` steps.

    The true δ is convex in e^ε and is 0 at the cap, so it lies under the tangent from there to
    this distribution's δ. That tangent is the δ of merging the highest losses into one output
    whose loss is the cap. The lowest are merged likewise.
    """
    losses = np.arange(low, low + len(mass))
    # An output's share of P - e^cap · Q. Outputs are merged from the top until these add up to 0.
    surplus = mass * -np.expm1(np.minimum((cap - losses) * step, 700.0))
    from_here = np.cumsum(surplus[::-1])[::-1] + infinite
    balanced = np.flatnonzero((from_here <= 0) & (losses < cap))
    if not len(balanced):
        raise FloatingPointError("the distribution could not be bounded: use r2.epsilon")
    last = balanced[-1]
    kept = mass[last] * from_here[last] / surplus[last]
    merged = mass[last:].sum() - kept + infinite
    mass = np.concatenate([mass[:last], [kept], np.zeros(cap - losses[last] - 1), [merged]])

    # Merging at -cap is valid for as long as the total probability under Q stays at most 1.
    start = max(-cap - low, 0)
    below, mass = mass[:start].sum(), mass[start:]
    mass[0] += below
    if low <= -cap and cap * step < 700:
        under_q = mass * np.exp(-np.arange(-cap, cap + 1) * step)
        totals = np.cumsum(mass) * math.exp(cap * step) + under_q.sum() - np.cumsum(under_q)
        count = int(np.searchsorted(totals, 1 - _TOTAL_ROUNDING))
        mass[0], mass[1:count] = mass[: max(count, 1)].sum(), 0.0
    return low + start, mass
