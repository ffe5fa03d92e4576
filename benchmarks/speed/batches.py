"""Warm batches of each kind of search, beside version 0.1 and beside SciPy."""

import statistics
from typing import Any

import jax
import numpy as np

import r2dpjax as r2
from benchmarks.speed import scipy_searches
from benchmarks.speed.harness import Row, once
from benchmarks.speed.jobs import COUNTS, problems
from benchmarks.speed.versions import Version, both_versions

# The job, its work in words, the number of problems, and the target against version 0.1.
_CASES = (
    ("direct", "Best of all laws", 65_536, 1),
    ("usefulness", "Three laws, usefulness", 1024, 1),
    ("l2", "Three laws, ℓ2", 256, 5),
    ("entropy", "Three laws, entropy", 64, 20),
    ("renyi", "Two rates under Rényi DP", 256, 10),
    ("kl", "Two rates, KL divergence of 50 counts", 64, 5),
    ("mallows", "Two rates, Mallows distance of 50 counts", 64, None),
)
_MAXIMIZED = "direct", "usefulness", "renyi"
_TIMED = 8
_LEAST_SECONDS = 8.0


def _shortfall(job: str, ours: Any, theirs: Any) -> np.ndarray:
    """Return by how much our values are worse: in nats for entropy, and otherwise as a share."""
    worse = np.subtract(ours, theirs) * (-1 if job in _MAXIMIZED else 1)
    return worse if job == "entropy" else worse / theirs


def _beside_release(
    job: str, work: str, count: int, versions: tuple[Version, Version]
) -> tuple[Row, Any]:
    """Compile on two problems. Then take turns, so that a slow spell falls on both versions."""
    turns: list[tuple[dict[str, Any], dict[str, Any]]] = []
    with versions[0].batches(job) as new, versions[1].batches(job) as old:
        compiling, _ = new(2)["seconds"], old(2)
        while sum(side["seconds"] for turn in turns for side in turn) < _LEAST_SECONDS:
            turns.append((new(count), old(count)))
    ours, theirs = (statistics.median(turn[i]["seconds"] for turn in turns) for i in (0, 1))
    values, old_values = (side["values"] for side in turns[0])
    quality = {"largest shortfall": max(_shortfall(job, values, old_values).max(), 0)}
    row = Row(f"{work}, {count:,} problems", ours, compiling, "version 0.1", theirs, quality)
    return row, values


def _beside_scipy(job: str, row: Row, values: list[float]) -> Row:
    """Time SciPy on the first problems. Its laws are scaled onto the constraint, untimed."""
    epsilon, gamma = (x[:_TIMED] for x in problems(len(values)))
    search = scipy_searches.SEARCHES[job]
    found, seconds = once(lambda: np.array(list(map(search, epsilon, gamma))))
    build = scipy_searches.three_laws if job in ("l2", "entropy") else scipy_searches.two_rates
    noise = r2.calibrate(r2.R2DP(build(found.T)), epsilon, order=2 if job == "renyi" else None)
    metrics: dict[str, Any] = {
        "l2": r2.Lp(2),
        "entropy": r2.Entropy(),
        "renyi": r2.Usefulness(gamma),
        "kl": r2.KLDivergence(COUNTS),
        "mallows": r2.Mallows(1, COUNTS),
    }
    # A sampled metric judges both sides on the same fresh draws.
    theirs = metrics[job].resampled(jax.random.split(jax.random.key(0))[1])(noise)
    shortfall = _shortfall(job, values[:_TIMED], np.asarray(theirs))
    quality = {
        "largest shortfall": max(shortfall.max(), 0),
        "largest lead": max(-shortfall.min(), 0),
    }
    baseline = f"SLSQP, {scipy_searches.RESTARTS} restarts, scaled from {_TIMED}"
    return Row(
        row.work,
        row.seconds,
        row.compile_seconds,
        baseline,
        seconds * len(values) / _TIMED,
        quality,
    )


def run(quick: bool) -> list[Row]:
    """A target is met only if no value is worse than version 0.1's by more than 1e-4."""
    rows = []
    with both_versions() as versions:
        if versions is None:
            return []
        for job, work, count, target in _CASES[: 1 if quick else None]:
            row, values = _beside_release(job, work, count, versions)
            good = row.quality["largest shortfall"] <= 1e-4
            rows.append(row.at_least(target, good=good) if target else row)
            if job in scipy_searches.SEARCHES:
                rows.append(_beside_scipy(job, row, values))
    return rows
