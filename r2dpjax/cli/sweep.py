"""``r2dpjax sweep``."""

import argparse
import contextlib
import functools
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import r2dpjax as r2
from r2dpjax.cli import common
from r2dpjax.cli.progress import waiting
from r2dpjax.io.atomic import check_writable, replacing
from r2dpjax.plotting import check_heat_map, check_picture
from r2dpjax.runtime.imports import optional

VERSION = 1
"""Of the columns and variables in the files written."""


def run(options: argparse.Namespace) -> None:
    """Solve the grid, and write it out."""
    metric, parameters = common.metric_arguments(options)
    if "prior" in parameters:
        metric = functools.partial(metric, prior=parameters.pop("prior"))
    if "order" in parameters:  # the name belongs to the guarantee
        parameters["alpha"], build = parameters.pop("order"), metric
        metric = lambda alpha: build(alpha)  # noqa: E731
    axes = {"epsilon": options.epsilon, "sensitivity": options.sensitivity or [1.0], **parameters}
    with waiting("Loading xarray and the solvers."):
        optional("xarray", "grids")
        sweep = r2.sweep
    if options.out:
        if Path(options.out).suffix.lower() not in (".csv", ".nc"):
            raise ValueError(f"--out must end in .csv or .nc, got {options.out}")
        check_writable(options.out)
    if options.plot:
        with waiting("Loading matplotlib."):
            check_picture(options.plot)
        check_heat_map([np.size(values) for values in axes.values()])

    if options.any and options.integer:
        raise ValueError("give --any for real noise or --integer for integer noise, but not both")
    run_options = {"checkpoint": options.checkpoint, "chunk_size": options.chunk_size}
    with _joined_to_cluster() if options.distributed else contextlib.nullcontext():
        # Making a key starts JAX's backend, which must not happen before the job is joined.
        arguments = common.search_arguments(options)
        arguments.update({"noise": "any"} if options.any else {})
        grid = sweep(metric, **axes, **arguments, **run_options)
        first = jax.process_index() == 0
    if not first:
        return
    _write(grid, options)
    if options.plot:
        with waiting("Drawing."):
            r2.plot(grid, options.plot)
    failed = np.size(grid.success) - np.sum(grid.success)
    if failed or options.out:
        note = f" {failed:,} failed: see their status." * bool(failed)
        print(f"Solved {np.sum(grid.success):,} cells.{note}", file=sys.stderr)


def _write(grid: r2.Grid, options: argparse.Namespace) -> None:
    if not options.out:
        grid.to_pandas().assign(format_version=VERSION).to_csv(sys.stdout)
        return
    with waiting(f"Writing {options.out}."), replacing(options.out) as temporary:
        if options.out.lower().endswith(".csv"):
            grid.to_pandas().assign(format_version=VERSION).to_csv(temporary)
        else:
            attributes = {"format_version": VERSION, "metric": options.metric}
            grid.to_xarray().assign_attrs(attributes).to_netcdf(temporary, engine="scipy")


@contextlib.contextmanager
def _joined_to_cluster() -> Iterator[None]:
    """Run the block under `jax.distributed`, and leave the job together at its end.

    A process that exits waits only five minutes for the others, and then aborts them. So slow
    work that one process does alone, such as writing the output, must come after the block.
    """
    # JAX's preemption service swallows SIGTERM for the program to poll. A sweep should just stop.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise ValueError(
            f"--distributed found no job to join: {error} Start it with Slurm's srun or Open MPI's "
            "mpirun, or call jax.distributed.initialize with arguments and r2.sweep from Python."
        ) from None
    yield
    jax.distributed.shutdown()
