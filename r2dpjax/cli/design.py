"""``r2dpjax design``."""

import argparse
from typing import Any

from rich import box
from rich.table import Table

import r2dpjax as r2
from r2dpjax import files
from r2dpjax.cli import common
from r2dpjax.io.atomic import check_writable
from r2dpjax.mechanisms.sensitivity import SensitivityLike
from r2dpjax.plotting import check_picture
from r2dpjax.search.solvers.rows import ROWS


def run(options: argparse.Namespace) -> None:
    """Compare the mechanisms, report one, and save it."""
    kind, parameters = common.metric_arguments(options)
    arguments = common.search_arguments(options)
    row = options.row or ("ensemble" if options.family else "best_r2dp")
    if options.no_ensemble:
        if options.family or row == "ensemble":
            raise ValueError("--no-ensemble cannot go with --family or --row ensemble")
        arguments["family"] = None
    sensitivity = _sensitivity(options)
    _check_row(row, options)
    if options.out:
        check_writable(options.out)
    if options.plot:
        check_picture(options.plot)

    with common.waiting("Solving. The first run of its kind compiles for up to a few minutes."):
        comparison = r2.compare(kind(**parameters), options.epsilon, sensitivity, **arguments)
    row = str(comparison.winner) if row == "winner" else row
    solution = comparison[row]
    if not solution.success:
        raise ValueError(solution.message)
    if options.out:
        r2.save(solution.mechanism, options.out)
    if options.plot:
        r2.plot(comparison, options.plot)
    if options.json:
        common.print_json(_record(comparison, row))
    else:
        common.show(*_report(comparison, row, options))


def _check_row(name: str, options: argparse.Namespace) -> None:
    """Refuse a row that the comparison would lack, before anything is compiled."""
    has = {
        "delta": options.delta,
        "order": options.order is not None,
        "family": not options.no_ensemble,
        "l0": options.l0 or not (options.l1 or options.linf),
    }
    if name in ROWS and (unmet := ROWS[name].unmet({need for need in has if has[need]})):
        flags = " and ".join("--" + need.replace(" or ", " or --") for need in unmet)
        raise ValueError(f"--row {name} needs {flags}, since that noise has no guarantee otherwise")


def _sensitivity(options: argparse.Namespace) -> SensitivityLike:
    vector = options.l0, options.linf, options.l1
    if vector == (None, None, None):
        return 1.0 if options.sensitivity is None else options.sensitivity
    if options.sensitivity is not None:
        raise ValueError("give --sensitivity for a number, or --l0, --linf and --l1 for an array")
    return r2.VectorSensitivity(*vector)


def _record(comparison: r2.Comparison, row: str) -> dict[str, Any]:
    """Return a mechanism file that also holds the whole comparison."""

    def describe(s: r2.Solution) -> dict[str, Any]:
        numbers = {
            key: common.number(getattr(s, key)) for key in ("value", "epsilon", "bound", "gap")
        }
        return numbers | {
            "status": s.status.name,
            "laplace_optimal": bool(s.laplace_optimal),
            "mechanism": files.encode(s.mechanism) if s.success else None,
        }

    header = {"format": files.FORMAT, "version": files.VERSION, "row": row}
    rows = {name: describe(solution) for name, solution in comparison.items()}
    return header | rows[row] | {"winner": comparison.winner, "rows": rows}


def _report(comparison: r2.Comparison, row: str, options: argparse.Namespace) -> list[Any]:
    metric, best, winner = comparison.metric, comparison["best_r2dp"], str(comparison.winner)
    guarantee = f"ε = {options.epsilon:g}"
    guarantee += f", δ = {options.delta:g}" * bool(options.delta)
    guarantee += "" if options.order is None else f" in Rényi DP of order {options.order:g}"
    guarantee += f" over {options.compositions:g} uses" * (options.compositions != 1)
    table = Table("mechanism", "--row", "value", "ε", box=box.SIMPLE_HEAD)
    for name, s in comparison.items():
        spent = common.rounded_up(s.epsilon) if s.success else s.status.name
        style = "bold" if name == winner else None
        table.add_row(comparison.label(name), name, f"{s.value:.6g}", spent, style=style)
    if not best.certified:
        proof = "There is no certificate for this metric and guarantee."
    elif best.laplace_optimal:
        proof = "Plain Laplace noise is already the best of all laws."
    else:
        proof = f"No R²DP law can beat {best.bound:.6g} (gap {best.gap:.0e})."
    direction = "higher" if metric.maximize else "lower"
    title = type(metric).__name__ if options.prior else metric
    return [
        f"{title} at {guarantee}; {direction} is better.",
        table,
        f"Winner: {comparison.label(winner)}. {proof}",
        f"{comparison.label(row)}: {common.brief(comparison[row].mechanism)}",
        *([f"Saved it to {options.out}."] if options.out else []),
    ]
