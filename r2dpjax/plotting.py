"""Pictures of a comparison, of a sweep, and of the privacy of a run."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from r2dpjax.accounting import tradeoff
from r2dpjax.accounting.composition import Mechanisms, as_uses
from r2dpjax.accounting.profile import privacy_profile
from r2dpjax.io.atomic import check_writable, replacing
from r2dpjax.mechanisms import AbstractMechanism
from r2dpjax.metrics import Usefulness
from r2dpjax.runtime.imports import optional
from r2dpjax.runtime.types import ArrayLike
from r2dpjax.search.compare import Comparison
from r2dpjax.search.grid import Grid
from r2dpjax.search.rows import ROWS

FORMATS = ("png", "svg", "pdf")
_MOST_PANELS, _MOST_MARKERS = 12, 100
_EQUALLY_EVEN = 1e-9  # two values are even on both scales, up to rounding
_LEAST_DELTA = 1e-12
_SYMBOLS = {"epsilon": "ε", "sensitivity": "Δq", "gamma": "γ"}

STYLES = {
    "laplace": ("#555555", "-"),
    "gaussian": ("#999999", "--"),
    "ensemble": ("#56b4e9", "-"),
    "best_r2dp": ("#0072b2", "-"),
    "r2dp_gaussian": ("#009e73", "-"),
    "staircase_l1": ("#e69f00", "--"),
    "staircase_l2": ("#cc79a7", ":"),
    "staircase_tuned": ("#d55e00", "-"),
    "truncated_laplace": ("#000000", ":"),
    "best_any": ("#882255", "-"),
    "discrete_laplace": ("#555555", "-"),
    "discrete_gaussian": ("#999999", "--"),
    "best_integer": ("#882255", "-"),
    "k_norm": ("#44aa99", "-."),
    "joint_staircase": ("#332288", "--"),
    "best_joint": ("#ddcc77", "-"),
}
"""The colour and line of each row of a comparison, which colour-blind readers can tell apart."""

_OTHER_STYLE = ("#117733", "-.")


def plot(
    result: Comparison | Grid | Mechanisms,
    path: str | os.PathLike[str] | None = None,
    *,
    compositions: ArrayLike | None = None,
) -> Any:
    """Draw a comparison's noise, a grid's gain over Laplace, or the privacy of a run.

    Args:
        result: What `compare` returned for one problem, or what `sweep` returned. A grid is drawn
            as a heat map of its two longest axes, with up to 12 panels for the others. For a
            mechanism, or a list of them, the picture shows the trade-off curve and δ(ε).
        path: If given, a PNG, SVG or PDF file to save the picture in.
        compositions: How many times a mechanism is used, by default once. For a list, one number
            or one for each.

    Returns:
        A matplotlib figure, which pyplot does not manage.

    Raises:
        TypeError: If ``result`` is none of these, or has ``compositions`` and is no mechanism.
        ValueError: If the comparison or the mechanism is a batch, the grid's axes do not make a
            heat map, or ``path`` has another ending.
        OSError: If the file cannot be written.
        ImportError: If the ``plot`` extra is not installed.

    Examples:
        >>> import r2dpjax as r2
        >>> grid = r2.sweep(r2.Usefulness, epsilon=[1, 5, 8], gamma=[0.1, 0.4])
        >>> panel = plot(grid).axes[0]
        >>> print(panel.get_xlabel(), panel.get_ylabel())
        ε γ
        >>> run = plot(r2.Gaussian(20.0), compositions=100)
        >>> print(run.axes[1].get_xlabel(), run.axes[1].get_ylabel())
        ε δ
    """
    suffix = None if path is None else check_picture(path)
    figure = optional("matplotlib.figure", "plot").Figure(layout="constrained")
    if isinstance(result, AbstractMechanism | list | tuple):
        _draw_run(figure, result, 1 if compositions is None else compositions)
    elif compositions is not None:
        raise TypeError("plot takes compositions only with a mechanism: leave it out")
    elif isinstance(result, Comparison):
        _draw_comparison(figure, result)
    elif isinstance(result, Grid):
        _draw_grid(figure, result)
    else:
        raise TypeError(
            f"plot takes a mechanism, or the result of r2.compare or r2.sweep, got {result!r}"
        )
    if path is not None:
        with replacing(path) as temporary:
            figure.savefig(temporary, format=suffix, dpi=130)
    return figure


def check_picture(path: str | os.PathLike[str]) -> str:
    """Check that `plot` could save a picture there, before any long computation.

    Args:
        path: The file's name. Nothing is written.

    Returns:
        The format, which is ``"png"``, ``"svg"`` or ``"pdf"``.

    Raises:
        ValueError: If the name has another ending.
        OSError: If the folder is missing or read-only, or ``path`` is not a regular file.
        ImportError: If the ``plot`` extra is not installed.

    Examples:
        >>> import tempfile
        >>> check_picture(f"{tempfile.gettempdir()}/gain.SVG")
        'svg'
    """
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise ValueError(f"a picture's name must end in .png, .svg or .pdf, got {path}")
    optional("matplotlib", "plot")
    check_writable(path)
    return suffix


def _draw_run(figure: Any, mechanism: Mechanisms, compositions: ArrayLike) -> None:
    uses, _ = as_uses(mechanism, compositions, "best")
    if any(each.batch_shape or np.ndim(count) for each, count in uses):
        raise ValueError(
            "plot draws one run, not a batch: pick one member, or for a schedule use r2.Composed"
        )
    epsilons, deltas = privacy_profile(mechanism, compositions)
    # The curve is steepest near the ends, so the points crowd there.
    alpha = np.sin(np.linspace(0, np.pi / 2, 401)) ** 2
    beta = np.asarray(tradeoff(mechanism, alpha, compositions))
    figure.set_size_inches(10, 4.6)
    attack, profile = figure.subplots(1, 2)
    colour = STYLES["best_r2dp"][0]
    attack.plot(alpha, beta, color=colour, clip_on=False, label="the best attack")
    attack.plot([0, 1], [1, 0], "--", color=STYLES["gaussian"][0], label="a guess")
    attack.fill_between(alpha, beta, 1 - alpha, color=colour, alpha=0.1, linewidth=0)
    attack.set(xlabel="false-positive rate", ylabel="false-negative rate", xlim=(0, 1), ylim=(0, 1))
    advantage = np.ceil(deltas[0] * 1000) / 1000
    attack.set(title=f"Trade-off curve: advantage ≤ {advantage:g}", aspect="equal")
    attack.legend(frameon=False, loc="upper right")
    # One more point shows the floor of a δ that never reaches 0.
    epsilons, deltas = np.append(epsilons, 1.2 * epsilons[-1] or 1.0), np.append(deltas, deltas[-1])
    # The line ends at its first point below the panel. A δ of 0 would have no place on the axis.
    end = np.count_nonzero(deltas >= _LEAST_DELTA) + 1
    profile.semilogy(epsilons[:end], np.maximum(deltas[:end], _LEAST_DELTA / 10), color=colour)
    profile.set(xlabel="ε", ylabel="δ", title="Privacy profile", ylim=(_LEAST_DELTA, 2))
    profile.set_xlim(left=0)
    profile.grid(linewidth=0.4)
    names = ", ".join(dict.fromkeys(_name(each) for each, _ in uses))
    total = float(sum(count for _, count in uses))
    figure.suptitle(f"{names} after {total:,.12g} use{'s' * (total != 1)}")


def _name(mechanism: AbstractMechanism) -> str:
    inner = getattr(mechanism, "mechanism", None)
    return type(mechanism).__name__ + (f"({_name(inner)})" if inner else "")


def _draw_comparison(figure: Any, comparison: Comparison) -> None:
    laplace = comparison.solutions[0]
    if np.ndim(laplace.value):
        raise ValueError("plot draws one problem: call r2.compare with single numbers")
    figure.set_size_inches(10, 4.2)
    density, errors = figure.subplots(1, 2)
    rows = {name: s for name, s in comparison.items() if s.success}
    scale, integer = _scale(laplace.mechanism), laplace.mechanism.is_integer
    x, sizes = np.linspace(-5, 5, 2001) * scale, np.geomspace(0.01, 40, 800) * scale
    x = np.unique(x.round()) if integer else x
    marker = "." if integer and len(x) < _MOST_MARKERS else None
    for name, solution in rows.items():
        colour, line = STYLES.get(name, _OTHER_STYLE)
        label = f"{comparison.label(name)}: {solution.value:.4g}"
        label += " (winner)" * (name == comparison.winner)
        mechanism = solution.mechanism
        heights = np.exp(mechanism.log_prob(x))
        # The best of all noise is often another row's, so its line is wider and lies underneath.
        style = {"color": colour} | ({"lw": 4, "zorder": 1} if ROWS[name].is_best else {})
        density.semilogy(x, heights, line, label=label, marker=marker, **style)
        errors.loglog(sizes, 2 * mechanism.cdf(-sizes), line, **style)
    if isinstance(comparison.metric, Usefulness):
        errors.axvline(comparison.metric.gamma, color="black", linewidth=0.6)
        errors.annotate(" γ", (float(comparison.metric.gamma), 1.3e-4))
    height = "probability" if integer else "density"
    density.set(xlabel="noise", ylabel=height, title=height.title(), ylim=(5e-4 / scale, None))
    errors.set(xlabel="error x", ylabel="P(|noise| > x)", title="Chance of a larger error")
    errors.set_ylim(1e-4, 1.5)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    title = repr(comparison.metric)
    title = title if len(title) < 60 else type(comparison.metric).__name__
    figure.suptitle(f"{title} at ε = {laplace.epsilon:.4g}")


def _scale(laplace: Any) -> float:
    """Return the scale of Laplace noise, which for integers is at least wide enough to see."""
    scale = float(laplace.quantile(0.75)) / np.log(2)
    return max(scale, 1.0) if laplace.is_integer else scale


def check_heat_map(sizes: list[int]) -> None:
    """Raise unless a grid with axes of these lengths can be drawn.

    Args:
        sizes: The number of values on each axis of a sweep.

    Raises:
        ValueError: If fewer than two axes have several values, or the axes other than the two
            longest make more than 12 panels.

    Examples:
        >>> check_heat_map([30, 4, 20])
        >>> check_heat_map([30, 1])
        Traceback (most recent call last):
        ValueError: a heat map needs two axes with several values, ...
    """
    long = sorted(size for size in sizes if size > 1)
    if len(long) < 2 or np.prod(long[:-2]) > _MOST_PANELS:
        raise ValueError(
            "a heat map needs two axes with several values, and the other axes may make "
            f"{_MOST_PANELS} panels at most, got lengths {sizes}"
        )


def _draw_grid(figure: Any, grid: Grid) -> None:
    names, sizes = list(grid.axes), [values.size for values in grid.axes.values()]
    check_heat_map(sizes)
    across, up = sorted(np.argsort(sizes, kind="stable")[-2:])
    others = [axis for axis in range(len(names)) if axis not in (across, up)]
    gains, plain = (
        np.reshape(x, sizes).transpose(*others, up, across)
        for x in (100 * grid.gain, grid.laplace_optimal)
    )
    (x, columns), (y, rows) = (_usable(grid.axes[names[axis]]) for axis in (across, up))
    count = int(np.prod(gains.shape[:-2]))
    wide = min(count, 3)
    high = -(-count // wide)
    figure.set_size_inches(1.6 + 4 * wide, 0.4 + 3.6 * high)
    panels = figure.subplots(high, wide, squeeze=False).ravel()
    finite = gains[np.isfinite(gains)]
    low, top = finite.min(initial=0), finite.max(initial=1)
    colours = optional("matplotlib.colors", "plot").AsinhNorm(max(top / 30, 1), low, top)
    for panel, index in zip(panels, np.ndindex(gains.shape[:-2]), strict=False):
        cells = gains[index][np.ix_(rows, columns)]
        (x_edges, x_scale), (y_edges, y_scale) = _edges(x), _edges(y)
        mesh = panel.pcolormesh(x_edges, y_edges, cells, norm=colours, rasterized=True)
        proved = np.where(plain[index][np.ix_(rows, columns)], 0.2, np.nan)
        panel.pcolormesh(x_edges, y_edges, proved, cmap="Greys", vmin=0, vmax=1, rasterized=True)
        fixed = zip((names[axis] for axis in others), index, strict=True)
        title = ", ".join(f"{_symbol(n)} = {grid.axes[n].flat[i]:g}" for n, i in fixed)
        panel.set(xscale=x_scale, yscale=y_scale, title=title)
        panel.set(xlabel=_symbol(names[across]), ylabel=_symbol(names[up]))
    for panel in panels[count:]:
        panel.set_visible(False)
    ticks = [
        t for t in (0, *(m * 10**k for k in range(7) for m in (1, 3))) if t == 0 or t > top / 99
    ]
    label = "gain over Laplace (%)" + "\ngrey: Laplace is the best R²DP noise" * bool(plain.any())
    figure.colorbar(mesh, ax=panels, label=label, ticks=[t for t in ticks if t <= top], format="%g")


def _symbol(name: str) -> str:
    return _SYMBOLS.get(name, name)


def _usable(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct finite values in order, and where they stand."""
    distinct, places = np.unique(values, return_index=True)
    return distinct[np.isfinite(distinct)], places[np.isfinite(distinct)]


def _edges(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the cells' edges on whichever scale spaces the values more evenly."""

    def unevenness(x: np.ndarray) -> float:
        return float(np.diff(x).std() / np.diff(x).mean())

    log = values[0] > 0 and unevenness(np.log(values)) < unevenness(values) - _EQUALLY_EVEN
    x = np.log(values) if log else values
    edges = np.convolve(np.pad(x, 1, mode="reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    return (np.exp(edges), "log") if log else (edges, "linear")
