"""Run the speed benchmarks on JAX's default device: ``python -m benchmarks``."""

import argparse
import dataclasses
import importlib
import importlib.metadata
import json
import os
import platform
from pathlib import Path

import jax

from benchmarks.speed.harness import Row
from r2dpjax.io.atomic import replacing

NAMES = (
    "first_answers",
    "first_accounts",
    "batches",
    "ensemble",
    "direct",
    "free_form",
    "sampling",
    "accounting",
    "subsampling",
    "training",
    "joint",
    "scale",
    "release",
    "records",
)


def machine() -> dict[str, object]:
    """Describe where the figures were measured."""
    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return {
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in ("jax", "scipy", "numpy")},
    }


def table(rows: list[Row]) -> str:
    """Lay the rows out in Markdown."""
    lines = [
        "| Work | Ours | Compiling | Baseline | Ratio | Target | Quality |",
        "| --- " * 7 + "|",
    ]
    for row in rows:
        target = row.target + {True: ", met", False: ", **missed**", None: ""}[row.met]
        quality = "; ".join(f"{name} {value:.3g}" for name, value in row.quality.items())
        ratio = f"{row.ratio:,.0f}" if row.ratio >= 100 else f"{row.ratio:.2f}"
        lines.append(
            f"| {row.work} | {row.seconds:.3g} s | {row.compile_seconds:.1f} s | {row.baseline}: "
            f"{row.baseline_seconds:.3g} s | {ratio}× | {target} | {quality} |"
        )
    return "\n".join(lines) + "\n"


def main() -> None:
    """Measure, print the table, and write it with its JSON."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    rows: list[Row] = []
    for name in options.only:
        print(f"Measuring {name}", flush=True)
        rows += importlib.import_module(f"benchmarks.speed.{name}").run(options.quick)
    record = {"version": 1, "machine": machine(), "quick": options.quick}
    record["rows"] = [dataclasses.asdict(row) | {"ratio": row.ratio} for row in rows]
    text = f"{machine()}\n\n{table(rows)}"
    for name, content in (("bench.json", json.dumps(record, indent=1)), ("bench.md", text)):
        with replacing(options.out / name) as temporary:
            temporary.write_text(content, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
