"""Run experiments in worker processes, and write a figure and a CSV for each."""

import contextlib
import gc
import importlib
import multiprocessing
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.experiments.scale import Scale
from r2dpjax.io.atomic import replacing

FORMAT_VERSION = 1


class Experiment(NamedTuple):
    """The files that a module's ``run`` takes after the scale, and the worker that runs it.

    Compiling takes most of the time, so experiments that share programs share a worker.
    """

    files: tuple[str, ...]
    worker: int


EXPERIMENTS = {
    "usefulness": Experiment(("March_2017.csv",), 0),
    "lp": Experiment(("March_2017.csv",), 0),
    "divergence": Experiment(("March_2017.csv",), 1),
    "renyi_dp": Experiment((), 0),
    "mallows": Experiment(("HU_edges.csv", "facebook_combined.txt"), 1),
    "naive_bayes": Experiment(("adult.data", "adult.test", "kddcup.data_10_percent"), 0),
    "matrix": Experiment((), 0),
}


def outputs(out: Path, name: str) -> tuple[Path, Path]:
    """Return where an experiment's table and figure go."""
    return out / f"{name}.csv", out / f"{name}.png"


def run_one(name: str, scale: Scale, data: Sequence[Any], out: Path) -> float:
    """Run an experiment and return its seconds. It writes both of its files or neither."""
    import pandas as pd

    start = time.perf_counter()
    module = importlib.import_module(f"{__package__}.{name}")
    table = pd.DataFrame(module.run(scale, *data))
    table.insert(0, "format_version", FORMAT_VERSION)
    table["quick"] = scale.quick
    table_path, figure_path = outputs(out, name)
    with replacing(table_path) as csv, replacing(figure_path) as png:
        table.to_csv(csv, index=False)
        module.draw(table).savefig(png, format="png", dpi=100)
    return time.perf_counter() - start


def run_all(
    names: Sequence[str], scale: Scale, data: Mapping[str, Any], out: Path, workers: int
) -> Iterator[tuple[str, Future[float]]]:
    """Yield each experiment's outcome as it ends."""
    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
    with contextlib.ExitStack() as stack:
        pools = [ProcessPoolExecutor(1, context, _prepare, (scale,)) for _ in range(workers)]
        for pool in pools:
            stack.callback(pool.shutdown, cancel_futures=True)
        running = {}
        for name in names:
            files, worker = EXPERIMENTS[name]
            arguments = name, scale, [data[file] for file in files], out
            running[pools[worker % workers].submit(run_one, *arguments)] = name
        for future in as_completed(running):
            yield running[future], future


def _prepare(scale: Scale) -> None:
    """Set up a worker. A quick run trades the speed of programs for that of compiling them."""
    gc.set_threshold(200_000)  # tracing makes many objects, and few are garbage
    import jax

    if scale.quick:
        jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version_info__ < (0, 11):  # later versions abort on this flag
            os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
