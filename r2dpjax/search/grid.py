"""What a sweep returns."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from r2dpjax.runtime.imports import optional
from r2dpjax.search.solution import Solution, Status

if TYPE_CHECKING:
    import pandas
    import xarray


class Axes(dict[str, np.ndarray]):
    """A grid's coordinates by name. One that was given as a single number is not an axis."""


class Grid(Solution):
    """A `Solution` for every cell of a sweep. Indexing it gives plain solutions.

    `sweep` returns it. It has every field of a `Solution` as an array, and these besides.

    Attributes:
        laplace: The metric's value for Laplace noise, or discrete Laplace, under the guarantee.
        gain: How much better ``value`` is than that, as a share of it.
        axes: The coordinates by name, in the order of the array axes.

    Examples:
        >>> import r2dpjax as r2
        >>> grid = r2.sweep(r2.Usefulness, epsilon=[1, 5, 8], gamma=[0.1, 0.4])
        >>> grid
        Grid(epsilon: 3, sensitivity: 1, gamma: 2; 6 of 6 cells solved)
        >>> print(grid[1, 0].value.round(4), grid.gain[1, 0].round(2))
        0.6601 0.68
    """

    laplace: np.ndarray
    gain: np.ndarray
    axes: Axes

    def __getitem__(self, index: Any) -> Solution:
        return Solution(**{name: getattr(self, name) for name in Solution.__annotations__})[index]

    def to_xarray(self) -> "xarray.Dataset":
        """Convert the grid to labelled arrays.

        Returns:
            An ``xarray.Dataset`` with a variable for each result and each parameter of the law.
                The cost is named ``epsilon_spent``, since ``epsilon`` is a coordinate.

        Raises:
            ImportError: If the ``grids`` extra is not installed.

        Examples:
            >>> import r2dpjax as r2
            >>> grid = r2.sweep(r2.Usefulness, epsilon=[1, 5, 8], gamma=[0.1, 0.4])
            >>> print(grid.to_xarray()["value"].sel(epsilon=5, gamma=0.1).values.round(4))
            0.6601
        """
        xarray = optional("xarray", "grids")
        dims = [name for name, values in self.axes.items() if values.ndim]
        names = ("value", "laplace", "gain", "bound", "gap", "laplace_optimal", "success")
        columns = {name: getattr(self, name) for name in names}
        columns |= {"epsilon_spent": self.epsilon, "status": self.code}
        law = getattr(self.mechanism, "law", None)
        if law is None:  # a table is too long to be laid out as variables
            columns["rms_error"] = self.rms_error
        for path, leaf in jax.tree.leaves_with_path(law):
            name = "law_" + jax.tree_util.keystr(path, simple=True, separator="_")
            if leaf.ndim == len(dims):
                columns[name] = leaf
            else:
                columns |= {f"{name}_{i}": leaf[..., i] for i in range(leaf.shape[-1])}
        dataset = xarray.Dataset({name: (dims, x) for name, x in columns.items()}, dict(self.axes))
        dataset["status"].attrs = {
            "flag_values": np.array(list(Status), np.int8),
            "flag_meanings": " ".join(status.name for status in Status),
        }
        return dataset

    def to_pandas(self) -> "pandas.DataFrame":
        """Convert the grid to a table.

        Returns:
            A ``pandas.DataFrame`` with a row for each cell, indexed by its coordinates. The
                columns are the variables of `to_xarray`, with each status by name.

        Raises:
            ImportError: If the ``grids`` extra is not installed.

        Examples:
            >>> import r2dpjax as r2
            >>> grid = r2.sweep(r2.Usefulness, epsilon=[1, 5, 8], gamma=[0.1, 0.4])
            >>> grid.to_pandas().loc[(5, 1, 0.1), "status"]
            'OPTIMAL'
        """
        dataset = self.to_xarray()
        single = [name for name, values in self.axes.items() if not values.ndim]
        frame = dataset.expand_dims(single).to_dataframe(dim_order=list(self.axes))
        return frame.assign(status=np.array([s.name for s in Status], object)[frame["status"]])

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {values.size}" for name, values in self.axes.items())
        return f"Grid({axes}; {np.sum(self.success)} of {np.size(self.code)} cells solved)"
