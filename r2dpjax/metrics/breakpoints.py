"""Find where a function on the positive numbers needs the edge of a quadrature panel."""

import itertools
from collections.abc import Callable

import numpy as np

from r2dpjax.runtime.padding import in_chunks

Function = Callable[[np.ndarray], np.ndarray]

MOST_BREAKPOINTS = 128
BATCH_SHAPE = (512, 17)
"""Panels and nodes in one call. The function always sees this shape, so it compiles once."""

_ANGLES = np.linspace(0, np.pi, BATCH_SHAPE[1])
_NODES = (1 - np.cos(_ANGLES)) / 2  # they include both ends, so that no jump can hide there
_HIGH_TERMS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 16))[-4:]
_PANEL_WIDTH = 0.25  # in log x

_MISFIT = 1e-11
"""A polynomial fits if its highest Chebyshev coefficients are this small beside the values."""

_ABSOLUTE_ROUNDING = 1e-14
"""A formula such as 1 - e^-x has an error of about this much of its value near x = 1, however
small the result is."""

_UNDERFLOW = 1e-290
"""Values this small have lost their digits, or have been flushed to 0."""

_NARROWEST = 1e-13
"""The relative width at which a panel's nodes are only a few floats apart."""


def find_fall(function: Function) -> tuple[float, float] | None:
    """Return two points between which ``function`` is seen to fall, or None if there are none."""
    edges = np.exp(
        np.concatenate([np.arange(-230, -36), np.arange(-36, 36, 0.02), np.arange(36, 231)])
    )
    x, values = (
        _nodes(edges[:-1], edges[1:]).ravel(),
        _values(function, edges[:-1], edges[1:]).ravel(),
    )
    peaks = np.fmax.accumulate(values)
    fallen = values < peaks * (1 - _MISFIT) - _rounding(function)
    if not fallen.any():
        return None
    end = fallen.argmax()
    return float(x[np.flatnonzero(values[:end] == peaks[end])[-1]]), float(x[end])


def find_breakpoints(
    function: Function, *, wide: bool = False, known: np.ndarray | None = None
) -> np.ndarray:
    """Return points between which ``function`` is smooth, from 1e-15 to 1e15.

    This is adaptive Chebyshev interpolation. A panel on which a polynomial does not fit is halved
    until one does, or until it is as narrow as rounding. The pieces are then joined again as far
    as they can be. ``wide`` searches from 1e-100 to 1e100. Panels also end on each side of the
    ``known`` points, so that what lies between two close ones is seen.
    """
    floor = _rounding(function)

    def fits(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        values = _values(function, low, high)
        # A panel that is about to overflow, or has, is left alone.
        in_range = np.isfinite(values).all(1) & (values < 1e100).any(1)
        values = np.where(in_range[:, None], values, 0.0)
        size = values.max(1)
        misfit = np.abs((values / np.maximum(size, _UNDERFLOW)[:, None]) @ _HIGH_TERMS.T).max(1)
        return ((misfit - _MISFIT) * size <= floor) | (high - low < _NARROWEST * high)

    reach = 195.0 if wide else 0.0
    edges = np.exp(np.arange(-34.61 - reach, 34.8 + reach, _PANEL_WIDTH))
    if known is not None:
        known = known[(known > edges[0]) & (known < edges[-1])]
        edges = np.union1d(edges, np.outer(known, 1 + _NARROWEST * np.array([-0.4, 0.4])))
    low, high = edges[:-1], edges[1:]
    rough = ~fits(low, high)
    coarse = list(zip(low[rough], high[rough], strict=True))
    cuts = []
    while rough.any():
        _limit(rough.sum())
        middle = (low[rough] + high[rough]) / 2
        cuts.extend(middle)
        low, high = np.append(low[rough], middle), np.append(middle, high[rough])
        rough = ~fits(low, high)

    found: list[float] = []
    for start, end in coarse:
        ahead = np.array([*sorted(cut for cut in cuts if start < cut < end), end])
        while True:
            fitting = fits(np.full_like(ahead[: BATCH_SHAPE[0]], start), ahead[: BATCH_SHAPE[0]])
            joined = max(1, len(list(itertools.takewhile(bool, fitting))))
            start, ahead = ahead[joined - 1], ahead[joined:]
            if not len(ahead):
                break
            if not found or start > found[-1] * (1 + 10 * _NARROWEST):
                found.append(start)
            _limit(len(found))
    return np.array(found)


def _nodes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return low[:, None] + (high - low)[:, None] * _NODES


def _values(function: Function, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    batches = in_chunks(_nodes(low, high), BATCH_SHAPE[0])
    return np.concatenate([function(batch) for batch in batches])[: len(low)]


def _rounding(function: Function) -> float:
    typical = np.median(_values(function, np.ones(1), np.full(1, 2.0)))
    return _ABSOLUTE_ROUNDING * np.nan_to_num(typical, posinf=0) + _UNDERFLOW


def _limit(count: int) -> None:
    if count > MOST_BREAKPOINTS:
        raise ValueError(
            f"loss has more than {MOST_BREAKPOINTS} jumps, kinks or wiggles. List those where "
            "the noise has its mass as breakpoints=[...]. The optimum will have no certificate."
        )
