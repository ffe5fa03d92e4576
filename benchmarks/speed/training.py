"""Schedules, groups, cut batches and random allocation, beside the accountants that have them.

Our side is timed as a plain call for each problem, which runs in NumPy, and as a warm compiled
program. Each row gives the ratio of the total times, the median problem's ratio, and the cores that
each side kept busy.
"""

import functools
import importlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import dp_accounting
import jax
import numpy as np
from dp_accounting import dp_event
from dp_accounting.pld import PLDAccountant
from scipy import stats

import r2dpjax as r2
from benchmarks.speed.harness import Row, with_cpu_time

DELTA, _GROUP, _RECORDS = 1e-6, 3, 50_000
_BASELINE = "dp_accounting, as accurate"

Run: TypeAlias = tuple[float, float, int]
"""σ, the sampling probability and the number of steps."""

_GRIDS = 1e-4 * 2.0 ** np.arange(6, -2, -1)
"""dp_accounting's discretizations, from coarse to fine. Its default is 1e-4."""

_EQUAL = 1e-4
"""Two values of ε count as equally accurate within this share."""

_PATIENCE = 120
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


def _runs(count: int) -> Iterator[Run]:
    low, high = np.log([[0.8, 2e-3, 3e2], [4, 5e-2, 1e4]])
    for sigma, q, steps in np.exp(np.random.default_rng(0).uniform(low, high, (count, 3))):
        yield sigma, q, round(steps)


def _group(sigma: Any, q: Any) -> Any:
    return r2.Subsampled(r2.Gaussian(sigma), q, group_size=_GROUP)


def _group_event(sigma: float, q: float) -> dp_accounting.DpEvent:
    taken = np.arange(_GROUP + 1)
    chances = stats.binom.pmf(taken, _GROUP, q)
    return dp_event.MixtureOfGaussiansDpEvent(sigma, taken.tolist(), chances.tolist())


def _most(q: Any) -> Any:
    return np.round(_RECORDS * q + 4 * np.sqrt(_RECORDS * q))


def _cut(sigma: Any, q: Any) -> Any:
    return r2.TruncatedBatches(r2.Gaussian(sigma), q, _RECORDS, _most(q))


def _cut_event(sigma: float, q: float) -> dp_accounting.DpEvent:
    return dp_event.TruncatedSubsampledGaussianDpEvent(_RECORDS, q, int(_most(q)), sigma)


def _batches(
    kind: str, step: Callable[..., Any], event: Callable[..., Any], runs: list[Run]
) -> list[Row]:
    """Time the runs one by one and as one batch, in which each has an even share of the time."""

    def ours(sigma: Any, q: Any, steps: Any) -> Any:
        return r2.epsilon(step(sigma, q), DELTA, steps)

    alone = [_timed(functools.partial(ours, *run), repeats=3) for run in runs]
    events = (dp_event.SelfComposedDpEvent(event(sigma, q), steps) for sigma, q, steps in runs)
    theirs = [_as_accurate(x, own.result)[1] for x, own in zip(events, alone, strict=True)]
    first, batch = (_timed(lambda: ours(*np.array(runs).T), repeats) for repeats in (1, 3))
    shares = [
        Timed(x, batch.seconds / len(runs), batch.cpu_seconds / len(runs)) for x in batch.result
    ]
    work = f"ε of {len(runs)} runs with {kind}"
    together = _row(f"{work}, as one batch", _BASELINE, zip(shares, theirs, strict=True))
    together.compile_seconds = max(first.seconds - batch.seconds, 0.0)
    return [
        together.at_least(10),
        _row(f"{work}, one at a time", _BASELINE, zip(alone, theirs, strict=True)),
    ]


def _scheduled(sigmas: Any, q: Any, repeats: Any) -> Any:
    return r2.epsilon(r2.Composed(r2.Subsampled(r2.Gaussian(sigmas), q), repeats), DELTA)


def _their_schedule(sigmas: np.ndarray, q: float, repeats: int) -> Timed:
    def event(sigmas: np.ndarray, repeats: int) -> dp_accounting.DpEvent:
        steps = (dp_event.PoissonSampledDpEvent(q, dp_event.GaussianDpEvent(x)) for x in sigmas)
        return dp_event.ComposedDpEvent([dp_event.SelfComposedDpEvent(x, repeats) for x in steps])

    # The grid is sought on ten phases, since a pass over every step takes the baseline long.
    length = len(sigmas) // 10
    phases = sigmas[length // 2 :: length]
    alike = _scheduled(np.repeat(phases, length), q, repeats)
    grid, _ = _as_accurate(event(phases, repeats * length), alike)
    return _timed(lambda: _by_dp_accounting(event(sigmas, repeats), grid))


def _schedules(quick: bool) -> list[Row]:
    shapes = [(2.0, 0.8, 0.01, 10), (1.0, 4.0, 0.04, 1), (1.5, 1.0, 0.004, 30)]
    length, shapes = (10, [(8.0, 6.0, 0.2, 5)]) if quick else (1000, shapes)
    runs = [(np.linspace(first, last, length), *rest) for first, last, *rest in shapes]
    theirs = [_their_schedule(*run) for run in runs]  # type: ignore[arg-type]
    ways = {"a plain call": _scheduled} | ({} if quick else {"under jit": jax.jit(_scheduled)})
    rows = []
    for way, function in ways.items():
        first = _timed(functools.partial(function, *runs[0]))
        ours = [_timed(functools.partial(function, *run), repeats=3) for run in runs]
        work = f"ε of {len(runs)} schedules of {length:,} σ, {way}"
        rows.append(_row(work, _BASELINE, zip(ours, theirs, strict=True)).at_least(50))
        rows[-1].compile_seconds = max(first.seconds - ours[0].seconds, 0.0)
    return rows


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
    return ours, _timed(lambda: theirs(float(grid * finer)))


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
    except (ImportError, TypeError) as error:  # opake raises the second on Python 3.11
        print(f"Skipping the row for {module}: {error}")
        return False
    return True


def run(quick: bool) -> list[Row]:
    """Measure each kind of run. The rows of PLD_accounting and opake need those packages."""
    runs = [(4.0, 0.1, 100)] if quick else list(_runs(9))
    epochs = [(2.0, 2)] if quick else [(2.0, 16), (1.0, 8), (3.0, 64)]
    rows = [
        *_schedules(quick),
        *_batches(f"groups of {_GROUP}", _group, _group_event, runs),
        *_batches("cut batches", _cut, _cut_event, runs),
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
