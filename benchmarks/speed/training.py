"""Schedules, groups, cut batches and random allocation, beside the accountants that have them.

Our side is a plain call for each problem, which runs in NumPy. Each row gives the ratio of the
total times, the median problem's ratio, and the cores that each side kept busy.
"""

import functools
import importlib.util
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import dp_accounting
import numpy as np
from dp_accounting.pld import PLDAccountant
from scipy import stats

import r2dpjax as r2
from benchmarks.speed.harness import Row, with_cpu_time

DELTA = 1e-6

_GRIDS = 1e-4 * 2.0 ** np.arange(6, -2, -1)
"""dp_accounting's discretizations, from coarse to fine. Its default is 1e-4."""

_EQUAL = 1e-4
"""Two values of ε count as equally accurate within this share."""

_PATIENCE = 130
"""PLD_accounting is refined until it is as accurate, or takes about this multiple of our time."""


class Timed(NamedTuple):
    """A result, and the seconds that it took by the clock and of all cores."""

    result: Any
    seconds: float
    cpu_seconds: float


def _timed(work: Callable[[], Any], repeats: int = 1) -> Timed:
    runs = sorted((Timed(*with_cpu_time(work)) for _ in range(repeats)), key=lambda x: x.seconds)
    return runs[len(runs) // 2]


def _row(work: str, baseline: str, runs: Iterable[tuple[Timed, Timed]]) -> Row:
    (ours, wall, cpu), (theirs, their_wall, their_cpu) = (
        map(np.array, zip(*side, strict=True)) for side in zip(*runs, strict=True)
    )
    quality = {"median problem's ratio": np.median(their_wall / wall)}
    quality |= {"our cores": cpu.sum() / wall.sum(), "theirs": their_cpu.sum() / their_wall.sum()}
    if ours.ndim == 1:
        quality |= {"ours over theirs, less 1: most": (ours / theirs).max() - 1}
    else:
        quality |= {"our widest gap": _gap(ours.T).max(), "their narrowest": _gap(theirs.T).min()}
    return Row(work, wall.sum(), 0.0, baseline, their_wall.sum(), quality)


def _gap(bounds: Any) -> Any:
    return bounds[1] / bounds[0] - 1


def _by_dp_accounting(event: dp_accounting.DpEvent, grid: float) -> float:
    return PLDAccountant(value_discretization_interval=grid).compose(event).get_epsilon(DELTA)


def _as_accurate(event: dp_accounting.DpEvent, ours: float) -> tuple[float, Timed]:
    """Return the coarsest grid that matches our ε, and the run on it. The search is not timed."""
    for grid in _GRIDS:
        theirs = _timed(functools.partial(_by_dp_accounting, event, grid))
        if theirs.result <= ours * (1 + _EQUAL):
            break
    return grid, theirs


def _beside_dp_accounting(
    step: Any, event: dp_accounting.DpEvent, uses: int
) -> tuple[Timed, Timed]:
    ours = _timed(lambda: r2.epsilon(step, DELTA, uses), repeats=3)
    return ours, _as_accurate(dp_accounting.SelfComposedDpEvent(event, uses), ours.result)[1]


def _runs(count: int) -> Iterator[tuple[float, float, int]]:
    """Yield σ, the sampling probability and the number of steps of typical training runs."""
    low, high = np.log([[0.8, 2e-3, 3e2], [4, 5e-2, 1e4]])
    for sigma, q, steps in np.exp(np.random.default_rng(0).uniform(low, high, (count, 3))):
        yield sigma, q, round(steps)


def _group(sigma: float, q: float, steps: int) -> tuple[Timed, Timed]:
    taken = np.arange(4)
    event = dp_accounting.dp_event.MixtureOfGaussiansDpEvent(
        sigma, taken.tolist(), stats.binom.pmf(taken, 3, q).tolist()
    )
    return _beside_dp_accounting(r2.Subsampled(r2.Gaussian(sigma), q, group_size=3), event, steps)


def _cut(sigma: float, q: float, steps: int) -> tuple[Timed, Timed]:
    size = 50_000
    most = round(size * q + 4 * math.sqrt(size * q))
    event = dp_accounting.dp_event.TruncatedSubsampledGaussianDpEvent(size, q, most, sigma)
    return _beside_dp_accounting(
        r2.TruncatedBatches(r2.Gaussian(sigma), q, size, most), event, steps
    )


def _schedule(
    length: int, first: float, last: float, q: float, repeats: int
) -> tuple[Timed, Timed]:
    def event(sigmas: np.ndarray, repeats: int) -> dp_accounting.DpEvent:
        steps = (
            dp_accounting.PoissonSampledDpEvent(q, dp_accounting.GaussianDpEvent(x)) for x in sigmas
        )
        return dp_accounting.ComposedDpEvent(
            [dp_accounting.SelfComposedDpEvent(x, repeats) for x in steps]
        )

    def ours(sigmas: np.ndarray) -> Any:
        return r2.epsilon(r2.Composed(r2.Subsampled(r2.Gaussian(sigmas), q), repeats), DELTA)

    # The baseline's grid is sought on ten phases, since a pass over every step takes it long.
    sigmas = np.linspace(first, last, length)
    phases = sigmas[length // 20 :: length // 10]
    alike = ours(np.repeat(phases, length // 10))
    grid, _ = _as_accurate(event(phases, repeats * length // 10), alike)
    theirs = _timed(lambda: _by_dp_accounting(event(sigmas, repeats), grid))
    return _timed(lambda: ours(sigmas), repeats=3), theirs


def _allocation(sigma: float, steps: int, quick: bool) -> tuple[Timed, Timed]:
    import PLD_accounting as peer

    def theirs(grid: float) -> list[float]:
        return [
            peer.gaussian_allocation_epsilon_configurable(
                params=peer.PrivacyParams(sigma=sigma, num_steps=steps, delta=DELTA),
                config=peer.AllocationSchemeConfig(loss_discretization=grid),
                bound_type=bound,
            )
            for bound in (peer.BoundType.IS_DOMINATED, peer.BoundType.DOMINATES)
        ]

    epoch, grid = r2.RandomAllocation(r2.Gaussian(sigma), steps), 0.1 if quick else 0.01
    ours = _timed(lambda: r2.epsilon_bounds(epoch, DELTA), repeats=1 if quick else 3)
    theirs(0.1)  # with Numba, its first call compiles
    coarse = _timed(lambda: theirs(grid))
    if quick:
        return ours, coarse
    # Its gap falls with its grid, and its time grows with the inverse square of that.
    finer = max(
        _gap(ours.result) / _gap(coarse.result), (coarse.seconds / ours.seconds / _PATIENCE) ** 0.5
    )
    return ours, _timed(lambda: theirs(grid * finer))


def _beside_opake(sigma: float, q: float, steps: int) -> tuple[Timed, Timed]:
    from opake.dpsgd import accounting as peer

    # It remembers its answers, so it is asked once.
    theirs = _timed(
        lambda: (peer.poisson(peer.gaussian(sigma), sample_rate=q) * steps).epsilon_at(DELTA)
    )
    step = r2.Subsampled(r2.Gaussian(sigma), q)
    return _timed(lambda: r2.epsilon(step, DELTA, steps), repeats=3), theirs


def _imports(module: str) -> bool:
    try:
        importlib.import_module(module)
    except ImportError as error:
        print(f"Skipping the row for {module}: {error}")
        return False
    return True


def run(quick: bool) -> list[Row]:
    """Measure each kind of run. The rows of PLD_accounting and opake need those packages."""
    runs, baseline = list(_runs(1 if quick else 7)), "dp_accounting, as accurate"
    length, schedules = 1000, [(2.0, 0.8, 0.01, 10), (1.0, 4.0, 0.04, 1), (1.5, 1.0, 0.004, 30)]
    epochs = [(2.0, 16), (1.0, 8), (3.0, 64)]
    if quick:
        runs, length, schedules, epochs = [(4.0, 0.1, 100)], 20, [(8.0, 6.0, 0.2, 5)], [(2.0, 2)]
    work = f"ε of {len(schedules)} schedules of {length:,} σ"
    rows = [
        _row(work, baseline, (_schedule(length, *x) for x in schedules)).at_least(50),
        _row(f"ε of {len(runs)} runs, groups of 3", baseline, (_group(*x) for x in runs)).at_least(
            10
        ),
        _row(f"ε of {len(runs)} runs, cut batches", baseline, (_cut(*x) for x in runs)).at_least(
            10
        ),
    ]
    if _imports("PLD_accounting"):
        work = f"Both bounds for {len(epochs)} epochs of random allocation"
        rows.append(
            _row(work, "PLD_accounting", (_allocation(*x, quick) for x in epochs)).at_least(100)
        )
    if _imports("opake.dpsgd.accounting"):
        work = f"ε of {len(runs)} Poisson runs, one at a time"
        rows.append(_row(work, "opake-accounting, default grid", (_beside_opake(*x) for x in runs)))
    return rows
