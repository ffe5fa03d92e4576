"""``r2dpjax calibrate``."""

import argparse
import os
import warnings
from typing import Any

import r2dpjax as r2
from r2dpjax.cli import common
from r2dpjax.cli.arguments import NOISES
from r2dpjax.cli.progress import waiting
from r2dpjax.cli.saved import SavedRun, read_run
from r2dpjax.cli.training import assumptions, counted, describe
from r2dpjax.io.atomic import check_writable, replacing
from r2dpjax.runtime.checks import POSITIVE, check


def run(options: argparse.Namespace) -> None:
    """Find the least noise that meets the target, print it, and save it."""
    if options.out:
        check_writable(options.out)
    start = _start(options)
    mechanism, batching, count = describe(options, start.mechanism, start.batching, least=1)
    if count is None:
        count = 1
        if start.compositions not in (None, 1):
            warnings.warn(
                f"{options.mechanism} was calibrated for {start.compositions:,} uses, but this is "
                f"for 1. To keep them, add --compositions {start.compositions}.",
                stacklevel=1,
            )
    target = {name: getattr(options, name) for name in ("epsilon", "delta", "order", "rho")}
    with waiting("Calibrating. The first run of its kind compiles for several seconds."):
        mechanism = r2.calibrate(mechanism, compositions=count, **target)
        name, cost = _cost(mechanism, count, options)
    assumed = assumptions(mechanism, batching, count)
    record = SavedRun(mechanism, count, options.delta, batching).record() | target
    record |= {"rho" if options.rho else "epsilon": common.number(cost), "assumptions": assumed}
    if options.out:
        with replacing(options.out) as temporary:
            temporary.write_text(common.as_json(record) + "\n", encoding="utf-8")
    if options.json:
        common.print_json(record)
        return
    # Every digit is printed, since a rounded parameter could mean less noise.
    common.show(
        repr(mechanism),
        f"After {counted(count, 'use')}: {name.format(common.rounded_up(cost))}.",
        *common.listed("This assumes:", assumed),
        *([f"Saved it to {options.out}."] if options.out else []),
    )


def _start(options: argparse.Namespace) -> SavedRun:
    """Return a mechanism of the kind that was asked for, with any amount of noise."""
    if options.mechanism in NOISES:
        given = 1.0 if options.sensitivity is None else options.sensitivity
        sensitivity = check("sensitivity", given, POSITIVE)
        amount = sensitivity if options.mechanism.endswith("gaussian") else 1.0
        kind = getattr(r2, options.mechanism.title().replace("-", ""))
        return SavedRun(kind(amount, sensitivity))
    if not os.path.exists(os.path.expanduser(options.mechanism)):
        raise ValueError(
            f"{options.mechanism!r} is not a file, and not one of {', '.join(NOISES)}. For other "
            "noise, give a file from r2dpjax design --out or r2.save."
        )
    if options.sensitivity is not None:
        raise ValueError("a saved mechanism has its own sensitivity: leave out --sensitivity")
    return read_run(options.mechanism)


def _cost(
    mechanism: r2.AbstractMechanism, count: int, options: argparse.Namespace
) -> tuple[str, Any]:
    """Return a template that names the guarantee, and the cost that fills it in."""
    if options.rho is not None:
        return "ρ = {} in zCDP", count * r2.zcdp(mechanism)
    if options.order is not None:
        name = f"ε = {{}} in Rényi DP of order {options.order:g}"
        return name, count * r2.rdp(mechanism, options.order)
    name = "ε = {}" + f" at δ = {options.delta:g}" * bool(options.delta)
    return name, r2.epsilon(mechanism, options.delta, count)
