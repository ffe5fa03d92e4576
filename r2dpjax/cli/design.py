"""``r2dpjax design``."""

import argparse
from typing import Any

from rich import box
from rich.table import Table

import r2dpjax as r2
from r2dpjax import files
from r2dpjax.cli import common
from r2dpjax.cli.progress import waiting
from r2dpjax.io.atomic import check_writable
from r2dpjax.mechanisms.sensitivity import SensitivityLike
from r2dpjax.plotting import check_picture
from r2dpjax.search.rows import ROWS
from r2dpjax.search.solution import JOINT_HINT, JOINT_NOISE

_EXPECTED_LOSSES = ("usefulness", "l1", "l2", "lp", "error-bound")
_TRY_JOINT = "If the array has only --l0 entries, --joint gives a clearly lower rms error."


def run(options: argparse.Namespace) -> None:
    """Compare the mechanisms, report one, and save it."""
    kind, parameters = common.metric_arguments(options)
    arguments = common.search_arguments(options)
    if options.joint and options.dimension is None:
        options.dimension = options.l0
    arguments |= _joint_arguments(options)
    row = options.row or _default_row(options)
    if options.no_ensemble:
        if options.family or row == "ensemble":
            raise ValueError("--no-ensemble cannot go with --family or --row ensemble")
        arguments["family"] = None
    sensitivity = _sensitivity(options)
    _check_row(row, options)
    if options.out:
        check_writable(options.out)
    if options.plot:
        with waiting("Loading matplotlib."):
            check_picture(options.plot)

    with waiting("Designing each kind of noise. The first run of its kind compiles."):
        comparison = r2.compare(kind(**parameters), options.epsilon, sensitivity, **arguments)
    row = str(comparison.winner) if row == "winner" else row
    solution = comparison[row]
    if not solution.success:
        raise ValueError(solution.message)
    if options.out:
        r2.save(solution.mechanism, options.out)
    if options.plot:
        with waiting("Drawing."):
            r2.plot(comparison, options.plot)
    with waiting("Measuring each row's error."):
        report = [_record(comparison, row)] if options.json else _report(comparison, row, options)
    (common.print_json if options.json else common.show)(*report)


def _joint_arguments(options: argparse.Namespace) -> dict[str, Any]:
    if options.dimension is None:
        if options.joint or options.l2 is not None:
            raise ValueError("--joint and --l2 need --dimension, the number of entries")
        return {}
    if options.integer or options.max_rms is not None:
        raise ValueError("joint noise cannot go with --integer or --max-rms")
    if options.dimension > 1 and (options.l2, options.linf, options.l1) == (None, None, None):
        raise ValueError("--dimension needs a norm: give --l2, or --linf for each entry")
    return {"noise": "joint", "dimension": options.dimension}


def _default_row(options: argparse.Namespace) -> str:
    if options.dimension is not None:
        return "best_joint"
    if options.integer:
        return "best_integer" if options.metric in _EXPECTED_LOSSES else "winner"
    if options.max_rms is not None:  # the other rows do not keep to it
        return "best_any"
    return "ensemble" if options.family else "best_r2dp"


def _check_row(name: str, options: argparse.Namespace) -> None:
    """Refuse a row that the comparison would lack, before anything is compiled."""
    has = {
        "delta": options.delta,
        "order": options.order is not None,
        "family": not options.no_ensemble,
        "l0": options.l0 or options.dimension or not (options.l1 or options.linf),
        "dimension": options.dimension,
        "loss": options.metric in _EXPECTED_LOSSES,
        "integer": options.integer,
    }
    unmet = ROWS[name].unmet({need for need in has if has[need]}) if name in ROWS else []
    if "real" in unmet:
        raise ValueError(f"--row {name} is not integer noise: leave out --integer")
    if "loss" in unmet:
        raise ValueError(f"--row {name} needs a --metric among {', '.join(_EXPECTED_LOSSES)}")
    if unmet:
        flags = " and ".join("--" + need.replace(" or ", " or --") for need in unmet)
        raise ValueError(f"--row {name} needs {flags}, since that noise has no guarantee otherwise")


def _sensitivity(options: argparse.Namespace) -> SensitivityLike | r2.L2Sensitivity:
    vector = options.l0, options.linf, options.l1
    if options.l2 is not None:
        if vector != (None, None, None) or options.sensitivity is not None:
            raise ValueError("--l2 cannot go with --sensitivity, --l0, --linf or --l1")
        return r2.L2Sensitivity(options.l2)
    if vector == (None, None, None):
        return 1.0 if options.sensitivity is None else options.sensitivity
    if options.sensitivity is not None:
        raise ValueError("give --sensitivity for a number, or --l0, --linf and --l1 for an array")
    return r2.VectorSensitivity(
        options.dimension if options.l0 is None else options.l0, *vector[1:]
    )


def _record(comparison: r2.Comparison, row: str) -> dict[str, Any]:
    """Return a mechanism file that also holds the whole comparison."""

    def describe(s: r2.Solution) -> dict[str, Any]:
        numbers = {
            key: common.number(getattr(s, key))
            for key in ("value", "epsilon", "bound", "gap", "rms_error")
        }
        return numbers | {
            "status": s.status.name,
            "bound_covers": s.bound_covers,
            "laplace_optimal": bool(s.laplace_optimal),
            "mechanism": files.encode(s.mechanism) if s.success else None,
        }

    header = {"format": files.FORMAT, "version": files.VERSION, "row": row}
    rows = {name: describe(solution) for name, solution in comparison.items()}
    return header | rows[row] | {"winner": comparison.winner, "rows": rows}


def _report(comparison: r2.Comparison, row: str, options: argparse.Namespace) -> list[Any]:
    metric, winner = comparison.metric, str(comparison.winner)
    guarantee = f"ε = {options.epsilon:g}"
    guarantee += f", δ = {options.delta:g}" * bool(options.delta)
    guarantee += "" if options.order is None else f" in Rényi DP of order {options.order:g}"
    guarantee += f" over {options.compositions:g} uses" * (options.compositions != 1)
    table = Table("mechanism", "--row", "value", "ε", "rms error", box=box.SIMPLE_HEAD)
    for name, s in comparison.items():
        spent = common.rounded_up(s.epsilon) if s.success else s.status.name
        style = "bold" if name == winner else None
        table.add_row(
            comparison.label(name), name, f"{s.value:.6g}", spent, f"{s.rms_error:.4g}", style=style
        )
    direction = "higher" if metric.maximize else "lower"
    title = type(metric).__name__ if options.prior else metric
    saved = [f"Saved it to {options.out}. That is the row {row}."] * bool(options.out)
    if options.out and row != winner and comparison[row].value != comparison[winner].value:
        saved.append(f"To save the winner instead, add --row {winner}.")
    return [
        f"{title} at {guarantee}; {direction} is better.",
        table,
        f"Winner: {comparison.label(winner)}.",
        *_proofs(comparison),
        *[_TRY_JOINT] * (options.dimension is None and JOINT_HINT in comparison[winner].message),
        f"{comparison.label(row)}: {common.brief(comparison[row].mechanism)}",
        *saved,
    ]


def _proofs(comparison: r2.Comparison) -> list[str]:
    """Say what is proved about each class of noise."""
    lines = []
    if (law := comparison.get("best_r2dp")) is not None and law.laplace_optimal:
        lines.append("Plain Laplace noise is already the best of all laws.")
    elif law is not None and law.certified:
        lines.append(f"No R²DP law can beat {law.bound:.6g} (gap {law.gap:.0e}).")
    for best in (comparison[name] for name in comparison if ROWS[name].is_best):
        if best.certified:
            kind = best.searched.removeprefix("all ")
            gap = f"{best.gap:.0%}" if best.gap >= 0.01 else f"{best.gap:.0e}"
            lines.append(f"No {kind} can beat {best.bound:.6g} (gap {gap}).")
        elif best.status == r2.Status.TOO_LARGE:
            lines.append(best.status.message)
        elif best.searched == JOINT_NOISE:
            lines.append("The joint noise is not certified to be the best.")
    return lines or ["There is no certificate for this metric and guarantee."]
