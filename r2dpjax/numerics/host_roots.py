"""The root finder for functions that cannot be traced. `roots` has the one for those that can."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike


def last_feasible(
    excess: Callable[..., ArrayLike],
    feasible: ArrayLike,
    infeasible: ArrayLike,
    tolerance: float,
    args: tuple[np.ndarray, ...] = (),
) -> np.ndarray:
    """Go from ``feasible`` toward ``infeasible`` for as long as ``excess(x, *args) <= 0``.

    The result is within ``tolerance`` of the boundary, on the side where the condition was seen
    to hold, so a caller needs no second check. It is ``infeasible`` if the condition holds even
    there, and NaN if it holds at neither end. A NaN excess counts as a failure.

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
        # An exact 0 would stop the search in the middle of a flat stretch.
        holds = np.clip(value, -huge, -tiny)
        return np.where(value <= 0, holds, np.fmin(value, huge)).reshape(x.shape)

    ends = np.minimum(start, end), np.maximum(start, end)
    result = find_root(signed, ends, args=args, tolerances={"xatol": tolerance, "fatol": 0.0})
    (low, high), (at_low, at_high) = result.bracket, result.f_bracket
    one_end = np.where(at_low < 0, low, np.where(at_high < 0, high, np.nan))
    return np.where((at_low < 0) & (at_high < 0), end, one_end)[()]
