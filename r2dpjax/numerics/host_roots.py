"""The root finder for functions that cannot be traced. `roots` has the one for those that can."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike


def last_feasible(
    excess: Callable[..., ArrayLike],
    feasible: ArrayLike,
    infeasible: ArrayLike,
    tolerance: float,
    args: tuple[np.ndarray, ...] = (),
    *,
    close_enough: float = 0.0,
) -> np.ndarray:
    """Go from ``feasible`` toward ``infeasible`` for as long as ``excess(x, *args) <= 0``.

    The result is within ``tolerance`` of the boundary, on the side where the condition was seen
    to hold, so a caller needs no second check. It is ``infeasible`` if the condition holds even
    there, and NaN if it holds at neither end. A NaN excess counts as a failure. An
    excess in ``(-close_enough, 0]`` ends the search early.

    The method is Chandrupatla's, from SciPy: inverse quadratic interpolation where the function
    is smooth, and bisection elsewhere, so ``excess`` may be a step function. Ends and ``args``
    broadcast. With single numbers ``excess`` gets a float, and otherwise flat arrays.
    """
    from scipy.optimize.elementwise import find_root  # slow to import, and seldom needed

    start, end = np.asarray(feasible, float), np.asarray(infeasible, float)
    single = not np.broadcast_shapes(start.shape, end.shape, *map(np.shape, args))
    tiny, huge = 1e-300, 1e300

    def signed(x: np.ndarray, *rest: np.ndarray) -> np.ndarray:
        value = np.asarray(excess(x.item(), *rest) if single else excess(x, *rest), float)
        # SciPy stops at an exact 0, which must not happen in the middle of a flat stretch.
        aimed = value + close_enough / 2
        holds = np.where(value > -close_enough, 0.0, np.clip(aimed, -huge, -tiny))
        return np.where(value <= 0, holds, np.fmin(aimed, huge)).reshape(x.shape)

    ends = np.minimum(start, end), np.maximum(start, end)
    result = find_root(signed, ends, args=args, tolerances={"xatol": tolerance, "fatol": 0.0})
    (low, high), (at_low, at_high) = result.bracket, result.f_bracket
    one_end = np.where(at_low < 0, low, np.where(at_high < 0, high, np.nan))
    found = np.where(at_low == 0, low, np.where(at_high == 0, high, one_end))
    return np.where((at_low <= 0) & (at_high <= 0) & (result.nit == 0), end, found)[()]


def last_feasible_near(
    excess: Callable[[float], float],
    guess: float,
    low: float,
    high: float,
    tolerance: float,
    *,
    longest_step: float = math.inf,
    close_enough: float = 0.0,
) -> float:
    """Find `last_feasible` from ``low`` toward ``high``, where evaluations are costly.

    Steps from ``guess`` find a bracket first, so the ends are evaluated only if they are near.
    The first step assumes that ``excess`` has slope 1, and each next one that it has half as much.
    """
    excess, x, stride = functools.cache(excess), min(max(guess, low), high), 1.0
    while not -close_enough < excess(x) <= 0:
        holds, distance = excess(x) <= 0, abs(excess(x) + close_enough / 2)
        step = min(longest_step, stride * max(distance, tolerance))
        following = min(x + step, high) if holds else max(x - step, low)
        if following == x:
            return x if holds else math.nan
        if (excess(following) <= 0) != holds:
            left, right = sorted((x, following))
            return float(last_feasible(excess, left, right, tolerance, close_enough=close_enough))
        x, stride = following, 2 * stride
    return x
