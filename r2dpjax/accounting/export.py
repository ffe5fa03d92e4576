"""Hand a mechanism's privacy loss distribution to the dp_accounting package."""

import functools
import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from r2dpjax.accounting.checks import accountable
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.mechanisms.abstract import basic_guarantee
from r2dpjax.mechanisms.subsampled import without_sure_sampling
from r2dpjax.pairs import Pair
from r2dpjax.pairs.batches.composed import ComposedPair
from r2dpjax.pairs.concentrated import with_concentrated_table
from r2dpjax.pairs.gaussian import GaussianPair
from r2dpjax.pairs.pieces import Detail
from r2dpjax.pairs.rounding import FORMULA_ROUNDING, LOGARITHM_ROUNDING, refuse_nan
from r2dpjax.pairs.spread import SpreadPair
from r2dpjax.pairs.table import LossTable
from r2dpjax.runtime.arrays import row_of, using_numpy, xp
from r2dpjax.runtime.checks import POSITIVE, check
from r2dpjax.runtime.kernels import trusted, widen
from r2dpjax.runtime.precision import float64, to_numpy
from r2dpjax.runtime.tracing import is_concrete

if TYPE_CHECKING:
    from dp_accounting.pld.privacy_loss_distribution import PrivacyLossDistribution

_LOG_NEGLIGIBLE, _FINENESS = -120.0, 8
"""The table is made once and may be composed very often, so it is longer than the default."""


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

    Examples:
        >>> import r2dpjax as r2
        >>> steps = pld(r2.R2DP(r2.Gamma(4.0, 0.02))).self_compose(100)
        >>> print(round(steps.get_epsilon_for_delta(1e-6), 2))
        3.73
    """
    # dp_accounting is slow to import.
    from dp_accounting.pld.pld_pmf import DensePLDPmf

    from r2dpjax.accounting.conservative_pld import ConservativePld

    accountable(mechanism)
    mechanism = without_sure_sampling(mechanism)
    step = check("discretization", discretization, POSITIVE)
    if not is_concrete(mechanism, step):
        raise TypeError("pld runs in NumPy: call it outside jit, grad and vmap")
    largest, _ = map(refuse_nan, basic_guarantee(mechanism))
    if mechanism.batch_shape or np.ndim(step):
        raise ValueError("pld takes one mechanism and one discretization: loop over a batch")
    with using_numpy(), trusted():
        pair = to_numpy(widen(mechanism)).pair()
        if isinstance(pair, SpreadPair) and largest == math.inf == pair.change.l0:
            name = type(mechanism).__name__
            raise ValueError(f"{name} has no guarantee without a bound on l0: give one")
        symmetric, detail = pair.swapped() is pair, Detail(_LOG_NEGLIGIBLE, _FINENESS)
        tables = _steps(pair, detail) if isinstance(pair, ComposedPair) else []
        tables = tables or [(pair.detailed_table(detail), 1)]

    def distribution(table: LossTable, count: int) -> "PrivacyLossDistribution":
        with using_numpy():
            ways = [table] if symmetric else [table, table.swapped()]
            grids = [_on_grid(way, float(step), float(largest)) for way in ways]
        one = ConservativePld(*(DensePLDPmf(float(step), *grid, True) for grid in grids))
        return one if count == 1 else one.self_compose(count)

    return functools.reduce(lambda a, b: a.compose(b), itertools.starmap(distribution, tables))


def _steps(pair: Pair, detail: Detail) -> list[tuple[LossTable, int]]:
    """Return a table for each step, and its count. On one even grid they compose more tightly."""
    pieces = with_concentrated_table(pair.loss_pieces(1.0, detail), detail)
    rows = [row_of(stack, i) for stack in pieces.stacks for i in np.flatnonzero(stack.count)]
    tables = [(row.table(), int(row.count)) for row in rows]
    if pieces.variance > 0:
        tables.append((GaussianPair(xp.sqrt(pieces.variance)).detailed_table(detail), 1))
    return tables


def _on_grid(table: LossTable, step: float, largest: float) -> tuple[int, np.ndarray, float]:
    """Return the first grid point, the masses from there on, and the mass at infinite loss.

    Each loss moves to the points on either side, in the shares that keep its probability under Q.
    """
    from r2dpjax.accounting.conservative_pld import MOST_POINTS

    loss = refuse_nan(np.asarray(table.loss))
    mass = refuse_nan(np.exp(table.log_mass)) * (1 + LOGARITHM_ROUNDING)
    if table.infinite >= 1 or not mass.any():
        return 0, np.zeros(1), 1.0
    # Rounding up must not take the largest loss, which often lies on the grid, to the next point.
    loss = np.minimum(loss + FORMULA_ROUNDING * np.abs(loss), np.maximum(loss, largest))
    # A very unlikely negative loss would only widen the grid, so it is raised to 0.
    loss, mass = np.where((loss < 0) & (mass < 1e-40), 0.0, loss)[mass > 0], mass[mass > 0]
    below = np.floor(loss / step)
    up = np.clip(np.expm1(below * step - loss) / np.expm1(-step), 0.0, 1.0)
    points, mass = np.append(below, below + 1), np.append(mass * (1 - up), mass * up)
    points, mass = points[mass > 0], mass[mass > 0]
    if np.ptp(points) >= MOST_POINTS:
        raise ValueError(
            f"this distribution needs {np.ptp(points):.3g} grid points, and the limit is "
            f"{MOST_POINTS}: pass a larger discretization, or use r2.epsilon"
        )
    low = int(points.min())
    return low, np.bincount((points - low).astype(np.int64), mass), float(table.infinite)
