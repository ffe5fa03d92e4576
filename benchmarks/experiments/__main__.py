"""Run the R²DP paper's experiments, and write a figure and a CSV for each."""

import argparse
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from benchmarks.experiments.runner import EXPERIMENTS, outputs, run_all
from benchmarks.experiments.scale import Scale
from r2dpjax.io.atomic import check_writable
from r2dpjax.runtime.imports import optional


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.experiments", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="the folder of downloaded files")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write, made if new")
    add("--quick", action="store_true", help="fewer cases and repeats, to check that it runs")
    names = list(EXPERIMENTS)
    add("--only", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names))
    add("--workers", type=int, choices=(1, 2), default=2, help="processes to use (default: 2)")
    return parser


def _refuse(message: object) -> int:
    print(f"error: {message}", file=sys.stderr)
    return 2


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0, or 2 for bad input before any work starts, or 1 if an experiment fails."""
    options = _parser().parse_args(arguments)
    names = [name for name in EXPERIMENTS if name in options.only]
    try:
        for module in ("pandas", "matplotlib", "sklearn"):
            optional(module, "learn,plot")
    except ImportError as error:
        return _refuse(error)
    from benchmarks.experiments.datasets import load  # these need pandas
    from benchmarks.experiments.tables import DataError

    out = options.out.expanduser()
    try:
        files = [file for name in names for file in EXPERIMENTS[name].files]
        data = load(options.data.expanduser(), files)
    except DataError as error:
        return _refuse(error)
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name in names:
            for path in outputs(out, name):
                check_writable(path)
    except OSError as error:
        return _refuse(f"--out must name a folder that can be written: {error}")

    print(f"Running {', '.join(names)}. Compiling takes a minute or so.", flush=True)
    status = 0
    for name, outcome in run_all(names, Scale(options.quick), data, out, options.workers):
        if failure := outcome.exception():
            traceback.print_exception(failure)
            print(f"error: {name} failed; run it again with --only {name}", file=sys.stderr)
            status = 1
        else:
            table, figure = outputs(out, name)
            print(f"Wrote {table} and {figure} in {outcome.result():.0f} s", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
