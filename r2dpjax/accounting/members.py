"""Run a function of one problem on each member of a batch, with no derivatives."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from jax import Array

from r2dpjax.runtime.arrays import using_numpy
from r2dpjax.runtime.batches import map_members, member
from r2dpjax.runtime.compilation import job
from r2dpjax.runtime.kernels import kernel, suits_numpy, trusted, widen
from r2dpjax.runtime.precision import to_numpy
from r2dpjax.runtime.sequential import frozen_in_turn
from r2dpjax.runtime.tracing import is_concrete
from r2dpjax.runtime.types import Shape

T = TypeVar("T")


def _in_turn(solve: Callable[[T], Array], problem: T, shape: Shape) -> Array:
    return map_members(functools.partial(frozen_in_turn, solve), problem, shape)


_compiled = kernel()(_in_turn)


def solve_members(solve: Callable[[T], Array], problem: T, shape: Shape) -> Array:
    """Return the results in a batch of ``shape``, with their own axes last.

    The problem has been checked. A few concrete members run in NumPy, and more share one program.
    """
    with trusted():
        if not is_concrete(problem):
            return _compiled(solve, problem, shape)
        problem, few = to_numpy(widen(problem)), suits_numpy(math.prod(shape))
        if few:
            with using_numpy():
                return _in_turn(solve, problem, shape)
        with job(small=False):
            each = [_compiled(solve, member(problem, shape, i), ()) for i in np.ndindex(shape)]
        return cast(Array, np.reshape(each, shape + np.shape(each)[1:]))
