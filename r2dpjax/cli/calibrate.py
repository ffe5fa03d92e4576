"""``r2dpjax calibrate``."""

import argparse
import os
from typing import Any

import r2dpjax as r2
from r2dpjax import files
from r2dpjax.cli import common
from r2dpjax.cli.arguments import NOISES
from r2dpjax.cli.progress import waiting
from r2dpjax.io.atomic import check_writable
from r2dpjax.runtime.checks import POSITIVE, check, check_count


def run(options: argparse.Namespace) -> None:
    """Find the least noise that meets the target, print it, and save it."""
    count = check_count("compositions", options.compositions, least=1)
    if options.out:
        check_writable(options.out)
    target = {name: getattr(options, name) for name in ("epsilon", "delta", "order", "rho")}
    with waiting("Calibrating. The first run of its kind compiles for several seconds."):
        mechanism = r2.calibrate(_start(options), compositions=count, **target)
        name, cost = _cost(mechanism, count, options)
    if options.out:
        r2.save(mechanism, options.out)
    if options.json:
        header = {"format": files.FORMAT, "version": files.VERSION}
        spent = {"rho" if options.rho else "epsilon": common.number(cost)}
        record = header | {"mechanism": files.encode(mechanism), "compositions": count}
        common.print_json(record | target | spent)
        return
    # Every digit is printed, since a rounded parameter could mean less noise.
    common.show(
        repr(mechanism),
        f"After {count:,} use{'s' * (count != 1)}: {name.format(common.rounded_up(cost))}.",
        *([f"Saved it to {options.out}."] if options.out else []),
    )


def _start(options: argparse.Namespace) -> r2.AbstractMechanism:
    """Return a mechanism of the kind that was asked for, with any amount of noise."""
    if options.mechanism in NOISES:
        given = 1.0 if options.sensitivity is None else options.sensitivity
        sensitivity = check("sensitivity", given, POSITIVE)
        amount = sensitivity if options.mechanism.endswith("gaussian") else 1.0
        mechanism = getattr(r2, options.mechanism.title().replace("-", ""))(amount, sensitivity)
    elif not os.path.exists(os.path.expanduser(options.mechanism)):
        raise ValueError(
            f"{options.mechanism!r} is not a file, and not one of {', '.join(NOISES)}. For other "
            "noise, give a file from r2dpjax design --out or r2.save."
        )
    elif options.sensitivity is not None:
        raise ValueError("a saved mechanism has its own sensitivity: leave out --sensitivity")
    else:
        mechanism = r2.load(options.mechanism)
    if options.probability is None:
        return mechanism
    if isinstance(mechanism, r2.Subsampled):
        raise ValueError("the saved mechanism is subsampled already: leave out --probability")
    return r2.Subsampled(mechanism, options.probability)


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
