"""Solve every combination of some values of ε, sensitivity and a metric's parameters."""

import hashlib
import json
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jax import Array
from rich.console import Console
from rich.progress import Progress

from r2dpjax.mechanisms import Mechanism
from r2dpjax.metrics import Metric
from r2dpjax.numerics.checks import check_count
from r2dpjax.numerics.precision import Real
from r2dpjax.search.chunks import in_threads
from r2dpjax.search.grid import Grid
from r2dpjax.search.optimize import as_key
from r2dpjax.search.solution import Status
from r2dpjax.search.solve import call_size
from r2dpjax.search.sweeps.checkpoint import Checkpoint, Columns
from r2dpjax.search.sweeps.devices import agree, on_devices, over_hosts
from r2dpjax.search.sweeps.distinct import Cells
from r2dpjax.search.sweeps.program import Program

_CALLS_PER_CHUNK = 8


def sweep(
    metric: Callable[..., Metric],
    epsilon: Real,
    sensitivity: Real = 1.0,
    family: Any = None,
    *,
    delta: float = 0.0,
    order: float | None = None,
    compositions: int = 1,
    noise: type[Mechanism] | None = None,
    restarts: int | None = None,
    steps: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    key: Array | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    **parameters: Real,
) -> Grid:
    """Run `optimize` on a grid of up to 5e7 cells, whose results are NumPy arrays.

    The axes are ``epsilon``, ``sensitivity``, and then the metric's parameters as given. A single
    number makes no axis. A value out of range fails its own cells only. Several uses under a
    ``delta`` are composed by the Rényi route. Under `jax.distributed`, every process makes the
    same call and gets the whole grid.

    Args:
        metric: A metric class, or a function that builds a metric from ``parameters``.
        checkpoint: A folder for finished chunks. The same call then resumes where it stopped.
        chunk_size: How many problems are solved between two checkpoints.
        devices: The local devices to shard over: by default, all of them.
        progress: Whether to draw a progress bar: by default, on a terminal.

    >>> import r2dpjax as r2
    >>> grid = sweep(r2.Usefulness, epsilon=[1, 5, 8], sensitivity=[1, 4], gamma=[0.1, 0.4])
    >>> print(grid.value.shape, grid.value[1, 1, 1].round(4))
    (3, 2, 2) 0.6601
    """
    if isinstance(metric, Metric) or not callable(metric):
        raise TypeError(
            "metric must be a class, with its parameters as axes, as in "
            f"sweep(r2.Usefulness, epsilon=[1, 2], gamma=[0.1, 0.4]), got {metric!r}"
        )
    guarantee: dict[str, Any] = {"delta": delta, "order": order, "compositions": compositions}
    for name, value in guarantee.items():
        if np.ndim(value):
            raise ValueError(f"{name} must be a single number in a sweep, got {value!r}")
    guarantee = {name: x if x is None else float(x) for name, x in guarantee.items()}
    family = tuple(family) if isinstance(family, list) else family
    options = {"noise": noise, "restarts": restarts, "steps": steps, "optimizer": optimizer}
    program = Program(metric, guarantee, {"family": family, **options})
    cells = Cells(metric, {"epsilon": epsilon, "sensitivity": sensitivity, **parameters})
    if progress is None:
        progress = sys.stderr.isatty() and jax.process_index() == 0
    with jax.enable_x64(True):
        run = _Run(program, cells, as_key(key), list(devices or jax.local_devices()))
        solution, laplace = cells.spread(*run.solve_all(chunk_size, checkpoint, progress))
        if np.all(solution.code == Status.INVALID_ARGUMENT):  # let the checks name the cause
            program.make_problem({name: x.flat[0] for name, x in cells.axes.items()})
    with np.errstate(all="ignore"):
        gain = (solution.value - laplace) / np.abs(laplace) * (1 if run.maximize else -1)
    return Grid(**vars(solution), laplace=laplace, gain=gain, axes=cells.axes)


class _Run:
    """One sweep's work, in calls of one fixed shape that are grouped into chunks."""

    def __init__(self, program: Program, cells: Cells, key: Array, devices: list[Any]) -> None:
        self.program, self.cells, self.key, self.devices = program, cells, key, devices
        problem, self.settings = eqx.filter_eval_shape(
            program.make_problem, cells.arguments(0, 1, 1)
        )
        self.maximize = problem.metric.maximize
        self.call_size = call_size(problem, self.settings) * len(devices)

    def solve_all(self, chunk_size: int | None, folder: Any, progress: bool) -> Any:
        """Return the solution and Laplace's value for each distinct problem."""
        count = self.cells.count
        default = _CALLS_PER_CHUNK * self.call_size
        size = default if chunk_size is None else check_count("chunk_size", chunk_size)
        size = min(size, count)
        identity = self.program.identity(self.cells.axes, self.settings, self.key)
        checkpoint = None
        if folder is not None:
            ends = self.cells.arguments(0, 1, 1), self.cells.arguments(count - 1, count, 1)
            middle = self.cells.arguments(count // 2, count, 1)
            arguments = jax.tree.map(lambda *xs: np.concatenate(xs), *ends, middle)
            probes = self.program.probes(arguments, self.settings)
            checkpoint = Checkpoint(folder, identity, probes, size)
            size = checkpoint.chunk_size
        agree("sweep", hashlib.sha256(json.dumps([identity, size]).encode()).digest())

        example = self.cells.arguments(0, 1, self.call_size // len(self.devices))
        layout = eqx.filter_eval_shape(self.program, example, self.key)
        columns = {n: np.zeros((count, *x.shape[1:]), x.dtype) for n, x in _named(layout).items()}
        blank = {name: column[:size] for name, column in columns.items()}

        def work(start: int) -> Columns:
            stored = checkpoint.load(start) if checkpoint else None
            if stored and all(n in stored and stored[n].shape == x.shape for n, x in blank.items()):
                return stored
            chunk = self._solve_chunk(start, size)
            if checkpoint:
                checkpoint.store(start, chunk)
            return chunk

        with Progress(console=Console(stderr=True), disable=not progress, transient=True) as bar:
            task = bar.add_task(f"Solving {count:,} problems", total=count)
            for start, chunk in over_hosts(work, range(0, count, size), blank):
                for name, column in columns.items():
                    column[start : start + size] = chunk[name][: count - start]
                bar.advance(task, size)
        return jax.tree.unflatten(jax.tree.structure(layout), list(columns.values()))

    def _solve_chunk(self, start: int, size: int) -> Columns:
        stop = min(start + size, self.cells.count)

        def call(first: int) -> Columns:
            arguments = self.cells.arguments(first, stop, self.call_size)
            return _named(on_devices(self.program, self.devices, arguments, self.key))

        firsts = range(start, stop, self.call_size)
        parts = in_threads(call, firsts) if len(self.devices) == 1 else list(map(call, firsts))
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return {name: np.resize(x, (size, *x.shape[1:])) for name, x in joined.items()}


def _named(result: Any) -> dict[str, Any]:
    """Name each array in a program's result, such as ``mechanism.law.low``."""
    solution, laplace = result
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(solution)
    } | {"laplace": laplace}
