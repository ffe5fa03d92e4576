"""A grid's cells, reduced to the problems that differ by more than a change of units."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from r2dpjax.laws.linear_combination import scaled
from r2dpjax.metrics import Metric
from r2dpjax.runtime.checks import as_real
from r2dpjax.runtime.padding import padded
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.search.grid import Axes
from r2dpjax.search.problem import SENSITIVITY
from r2dpjax.search.solution import Solution

MOST_CELLS = 5 * 10**7

_NOISY_BITS = 6
"""Ratios such as 0.1/1 and 0.3/3 differ in their last bits, and are compared without these."""


class DistinctProblems:
    """The distinct problems of a grid, numbered with ε varying slowest."""

    def __init__(
        self, metric: Callable[..., Metric], axes: Mapping[str, ArrayLike], rescale: bool = True
    ) -> None:
        self.axes = Axes({name: _as_axis(name, values) for name, values in axes.items()})
        self.shape = sum((values.shape for values in self.axes.values()), ())
        if math.prod(self.shape) > MOST_CELLS:
            raise ValueError(
                f"a sweep can have {MOST_CELLS:,} cells, got {math.prod(self.shape):,}. Split it "
                "along one axis."
            )
        # A subclass may have changed what its parameters mean, so it must declare its own.
        self.scaling = vars(metric).get("unit_scaling") if isinstance(metric, type) else None
        if self.scaling and not set(self.scaling.lengths) <= set(axes):
            raise TypeError(
                f"{metric.__name__} needs {', '.join(self.scaling.lengths)}, got {', '.join(axes)}"
            )
        self.scaling = self.scaling if rescale else None
        self.epsilons, self._epsilon_row = np.unique(self.axes["epsilon"], return_inverse=True)
        names = list(self.axes)[1:]
        mesh = np.meshgrid(*(self.axes[name] for name in names), indexing="ij")
        rest = {name: values.ravel() for name, values in zip(names, mesh, strict=True)}
        self._unit = np.ones_like(rest["sensitivity"])
        if self.scaling:
            valid = SENSITIVITY.contains(rest["sensitivity"])
            self._unit = np.where(valid, rest["sensitivity"], 1.0)
            with np.errstate(over="ignore"):
                for name in ("sensitivity", *self.scaling.lengths):
                    rest[name] = rest[name] / self._unit
        keys = np.stack(list(rest.values()), axis=1).view(np.int64)
        keys[:, 1:] = (keys[:, 1:] + 2 ** (_NOISY_BITS - 1)) >> _NOISY_BITS
        _, first, self._rest_row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._rest = {name: values[first] for name, values in rest.items()}
        self._width = len(first)
        self.count = len(self.epsilons) * self._width

    def arguments(self, start: int, stop: int, size: int) -> dict[str, np.ndarray]:
        """Return the problems in a range, padded to ``size`` with invalid ones."""
        row, column = np.divmod(
            padded(np.arange(start, min(stop, start + size)), size), self._width
        )
        epsilon = np.where(np.arange(size) < stop - start, self.epsilons[row], np.nan)
        return {"epsilon": epsilon} | {name: x[column] for name, x in self._rest.items()}

    def to_cells(self, solution: Solution, laplace: np.ndarray) -> tuple[Solution, np.ndarray]:
        """Give every cell its problem's solution, in the cell's own units."""
        rows = self._epsilon_row.reshape(-1, 1) * self._width + self._rest_row.ravel()
        solution, laplace = jax.tree.map(lambda x: x[rows], (solution, laplace))
        if self.scaling:
            mechanism: Any = solution.mechanism
            law, sensitivity = scaled(mechanism.law, 1 / self._unit), mechanism.sensitivity
            mechanism = jax.tree.unflatten(
                jax.tree.structure(mechanism), jax.tree.leaves((law, sensitivity * self._unit))
            )
            unit = self._unit if self.scaling.value_is_length else 1.0
            value, bound, laplace = (x * unit for x in (solution.value, solution.bound, laplace))
            solution = dataclasses.replace(solution, mechanism=mechanism, value=value, bound=bound)
        return jax.tree.map(lambda x: x.reshape(self.shape + x.shape[2:]), (solution, laplace))


def _as_axis(name: str, values: ArrayLike) -> np.ndarray:
    axis = np.asarray(as_real(name, values))
    if axis.ndim > 1 or axis.size == 0:
        raise ValueError(f"{name} must be a number or a list of them, got shape {axis.shape}")
    return axis
