"""Solve every combination of some values of ε, sensitivity and a metric's parameters."""

import dataclasses
import hashlib
import json
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from rich.console import Console
from rich.progress import Progress

from r2dpjax.mechanisms import L2Sensitivity, VectorSensitivity
from r2dpjax.mechanisms.joint.base import dimension_rules
from r2dpjax.metrics import Metric
from r2dpjax.runtime.checks import as_real, check_count, enforce
from r2dpjax.runtime.padding import padded
from r2dpjax.runtime.precision import library_settings, require_float64
from r2dpjax.runtime.threads import in_threads
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.search.choice import Noise, check_dimension, refuse_cap, warn_of_unused
from r2dpjax.search.execution.program import as_key
from r2dpjax.search.family.members import FamilyLike
from r2dpjax.search.family.solver import Optimizer
from r2dpjax.search.grid import Grid
from r2dpjax.search.solution import Solution, Status
from r2dpjax.search.sweeps.checkpoint import Checkpoint, Columns
from r2dpjax.search.sweeps.devices import agree, on_devices, over_hosts
from r2dpjax.search.sweeps.distinct import DistinctProblems
from r2dpjax.search.sweeps.program import Program

_CALLS_PER_CHUNK = 8


def sweep(
    metric: Callable[..., Metric],
    epsilon: ArrayLike,
    sensitivity: ArrayLike | L2Sensitivity | VectorSensitivity = 1.0,
    family: FamilyLike | None = None,
    *,
    delta: float = 0.0,
    order: float | None = None,
    compositions: int = 1,
    noise: Noise = None,
    dimension: ArrayLike | None = None,
    max_rms: float | None = None,
    restarts: int | None = None,
    steps: int | None = None,
    optimizer: Optimizer | None = None,
    key: Array | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    **parameters: ArrayLike,
) -> Grid:
    """Run `optimize` on a grid of up to 5e7 cells, whose results are NumPy arrays.

    The axes are ``epsilon``, ``sensitivity``, and then the metric's parameters as given. A single
    number makes no axis. A value out of range fails its own cells only. Several uses under a
    ``delta`` are composed by the Rényi route. Under `jax.distributed`, every process makes the
    same call and gets the whole grid.

    With ``noise="any"`` or ``"integer"`` every cell gets a table of one size, the quickest that
    serves the most of them, and no other kind of noise is tried. All the tables must fit in 2 GB.

    With ``noise="joint"``, ``dimension`` is the third axis, and no table is among the rivals.

    Args:
        metric: A metric class, or a function that builds a metric from ``parameters``.
        epsilon: A target in [1e-6, 100], or a list of them.
        sensitivity: A number in [1e-12, 1e12], or a list of them. For joint noise, an
            `L2Sensitivity` of those, or a `VectorSensitivity` with those as ``linf``, with
            ``dimension`` as ``l0``, and with no ``l1``.
        family: The law class, or tuple of them, to search, as in `optimize`.
        delta: One number. Above 0, the guarantee is (``epsilon``, ``delta``)-DP.
        order: One number. If given, the guarantee is Rényi DP of this order.
        compositions: One number: how many uses of the mechanism the guarantee covers.
        noise: The class of noise to search, as in `optimize`.
        dimension: With ``"joint"``, the number of entries, or a list of them.
        max_rms: With ``"any"`` or ``"integer"``, one cap on the root mean square of the noise.
        restarts: The number of starting points, as in `optimize`.
        steps: The most steps for one start, as in `optimize`.
        optimizer: The inner optax optimizer, as in `optimize`.
        key: For the starting points and for fresh samples. The default is a fixed key.
        checkpoint: A folder for finished chunks. The same call then resumes where it stopped.
        chunk_size: How many problems are solved between two checkpoints.
        devices: The local devices to shard over: by default, all of them.
        progress: Whether to draw a progress bar: by default, on a terminal.
        **parameters: The arguments of ``metric``, each a number or a list of them.

    Returns:
        A `Grid` with a solution for each cell, and its gain over Laplace noise.

    Raises:
        TypeError: If ``metric`` is an instance and not a class, or a parameter of it is missing.
        ValueError: If an axis is not a number or a list, the guarantee is given as an array, the
            grid is too large, or every cell is out of range. Also if ``checkpoint`` holds another
            sweep or other files, or the processes of a cluster make different calls.

    Examples:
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
    refuse_cap(noise, max_rms)
    guarantee |= {} if max_rms is None else {"max_rms": max_rms}
    for name, value in guarantee.items():
        if np.ndim(value):
            raise ValueError(f"{name} must be a single number in a sweep, got {value!r}")
    guarantee = {name: x if x is None else float(x) for name, x in guarantee.items()}
    family = tuple(family) if isinstance(family, list) else family
    options = {"noise": noise, "restarts": restarts, "steps": steps, "optimizer": optimizer}
    check_dimension(noise, dimension)
    axes: dict[str, Any] = {"epsilon": epsilon, "sensitivity": sensitivity}
    norm = None
    if dimension is not None:
        norm, axes["sensitivity"] = _norm_and_radius(sensitivity, dimension)
        axes["dimension"] = dimension
    program = Program(metric, guarantee, {"family": family, **options}, norm=norm)
    axes |= parameters
    problems = DistinctProblems(metric, axes, rescale=not isinstance(noise, str))
    if progress is None:
        progress = sys.stderr.isatty() and jax.process_index() == 0
    devices = list(devices or jax.local_devices())
    require_float64(devices)
    # The sweep shards over a mesh of its own, which would clash with one that the caller has set.
    bar = Progress(console=Console(stderr=True), disable=not progress, transient=True)
    with library_settings(), jax.set_mesh(None), bar:
        bar.add_task("Preparing", total=None)
        program = program.sized_for(problems) if isinstance(noise, str) else program
        run = _Run(program, problems, _unplaced(as_key(key)), devices)
        warn_of_unused(options, [run.solver], stacklevel=3)
        solution, laplace = run.solve_all(chunk_size, checkpoint, bar)
        solution, laplace = problems.to_cells(program.bounded(problems, solution), laplace)
        if np.all(solution.code == Status.INVALID_ARGUMENT):  # let the checks name the cause
            program.make_problem({name: x.flat[0] for name, x in problems.axes.items()})
    with np.errstate(all="ignore"):
        gain = (solution.value - laplace) / np.abs(laplace) * (1 if run.maximize else -1)
    solution = dataclasses.replace(solution, searched=run.searched)
    return Grid(**vars(solution), laplace=laplace, gain=gain, axes=problems.axes)


def _norm_and_radius(sensitivity: Any, dimension: Any) -> tuple[str | None, Any]:
    """Take a joint problem's sensitivity apart, since an axis holds plain numbers."""
    if isinstance(sensitivity, L2Sensitivity):
        return "l2", sensitivity.l2
    if not isinstance(sensitivity, VectorSensitivity):
        enforce(dimension_rules(sensitivity, as_real("dimension", dimension)))
        return None, sensitivity
    if not (np.array_equal(sensitivity.l0, dimension) and np.all(sensitivity.l1 == np.inf)):
        raise ValueError(
            "a sweep of joint noise takes VectorSensitivity(l0=dimension, linf=...), with no l1, "
            f"got {sensitivity!r} and dimension={dimension!r}"
        )
    return "linf", sensitivity.linf


class _Run:
    """One sweep's work, in calls of one fixed shape that are grouped into chunks."""

    def __init__(
        self, program: Program, problems: DistinctProblems, key: Array, devices: list[jax.Device]
    ) -> None:
        self.program, self.problems, self.key, self.devices = program, problems, key, devices
        problem, solver = eqx.filter_eval_shape(program.make_problem, problems.arguments(0, 1, 1))
        self.solver, self.searched = solver, solver.searched(problem)
        self.maximize = problem.metric.maximize
        self.call_size = solver.call_size(problem) * len(devices)

    def solve_all(
        self, chunk_size: int | None, folder: str | os.PathLike[str] | None, bar: Progress
    ) -> tuple[Solution, np.ndarray]:
        """Return the solution and Laplace's value for each distinct problem."""
        count = self.problems.count
        default = _CALLS_PER_CHUNK * self.call_size
        size = default if chunk_size is None else check_count("chunk_size", chunk_size)
        size = min(size, count)
        identity = self.program.identity(self.problems.axes, self.key)
        checkpoint = None
        if folder is not None:
            ends = self.problems.arguments(0, 1, 1), self.problems.arguments(count - 1, count, 1)
            middle = self.problems.arguments(count // 2, count, 1)
            arguments = jax.tree.map(lambda *xs: np.concatenate(xs), *ends, middle)
            probes = self.program.probes(arguments)
            checkpoint = Checkpoint(folder, identity, probes, size)
            size = checkpoint.chunk_size
        agree("sweep", hashlib.sha256(json.dumps([identity, size]).encode()).digest())

        example = self.problems.arguments(0, 1, self.call_size // len(self.devices))
        layout = eqx.filter_eval_shape(self.program, example, self.key)
        columns = {n: np.zeros((count, *x.shape[1:]), x.dtype) for n, x in _named(layout).items()}
        blank = {name: column[:size] for name, column in columns.items()}

        def work(start: int) -> Columns:
            if checkpoint and (stored := checkpoint.load(start, like=blank)):
                return stored
            chunk = self._solve_chunk(start, size)
            if checkpoint:
                checkpoint.store(start, chunk)
            return chunk

        (task,) = bar.task_ids
        bar.update(task, description=f"Solving {count:,} problems", total=count, refresh=True)
        for start, chunk in over_hosts(work, range(0, count, size), blank):
            for name, column in columns.items():
                column[start : start + size] = chunk[name][: count - start]
            bar.advance(task, size)
        return jax.tree.unflatten(jax.tree.structure(layout), list(columns.values()))

    def _solve_chunk(self, start: int, size: int) -> Columns:
        stop = min(start + size, self.problems.count)

        def call(first: int) -> Columns:
            arguments = self.problems.arguments(first, stop, self.call_size)
            return _named(on_devices(self.program, self.devices, arguments, self.key))

        firsts = range(start, stop, self.call_size)
        parts = in_threads(call, firsts) if len(self.devices) == 1 else list(map(call, firsts))
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return {name: padded(x[:size], size) for name, x in joined.items()}


def _unplaced(key: Array) -> Array:
    """Copy a key off whatever devices it was made on."""
    data = jnp.asarray(np.asarray(jax.random.key_data(key)))
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))


def _named(result: Any) -> dict[str, Any]:
    """Name each array in a program's result, such as ``mechanism.law.low``."""
    solution, laplace = result
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(solution)
    } | {"laplace": laplace}
