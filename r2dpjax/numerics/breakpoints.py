"""Find where a function on the positive numbers needs the edge of a quadrature panel."""

import itertools
from collections.abc import Callable

import numpy as np

MOST_BREAKPOINTS = 128

_ANGLES = np.linspace(0, np.pi, 17)
_NODES = (1 - np.cos(_ANGLES)) / 2  # they include both ends, so that no jump can hide there
_HIGH_TERMS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 16))[-4:]
_PANELS = 512  # at a time, so that the function always sees one shape


def find_breakpoints(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return points between which ``function`` is smooth, on a log scale from 1e-15 to 1e15.

    A panel on which a polynomial does not fit is halved until one does, or until it is as
    narrow as rounding. The pieces are then joined again as far as they can be.
    """
    floor = 1e-14 * np.nan_to_num(np.median(function(_nodes(np.ones(1), np.ones(1) * 2))), posinf=0)

    def fits(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        values = function(_nodes(low, high))[: len(low)]
        values = np.where((values < 1e100).all(1, keepdims=True), values, 0.0)
        size = values.max(1)
        misfit = np.abs((values / np.maximum(size, 1e-300)[:, None]) @ _HIGH_TERMS.T).max(1)
        return ((misfit - 1e-11) * size <= floor + 1e-290) | (high - low < 1e-13 * high)

    edges = np.exp(np.arange(-34.61, 34.8, 0.25))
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
            fitting = fits(np.full_like(ahead[:_PANELS], start), ahead[:_PANELS])
            reach = max(1, len(list(itertools.takewhile(bool, fitting))))
            start, ahead = ahead[reach - 1], ahead[reach:]
            if not len(ahead):
                break
            if not found or start > found[-1] * (1 + 1e-12):
                found.append(start)
            _limit(len(found))
    return np.array(found)


def _nodes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.resize(low[:, None] + (high - low)[:, None] * _NODES, (_PANELS, len(_NODES)))


def _limit(count: int) -> None:
    if count > MOST_BREAKPOINTS:
        raise ValueError(
            f"loss has more than {MOST_BREAKPOINTS} jumps, kinks or wiggles. List those where "
            "the noise has its mass as breakpoints=[...]."
        )
