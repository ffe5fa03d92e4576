"""``r2dpjax account``."""

import argparse

from rich import box
from rich.table import Table

import r2dpjax as r2
from r2dpjax.cli import common
from r2dpjax.cli.progress import waiting
from r2dpjax.runtime.checks import check_count

_ORDERS = (1, 2, 4, 8, 32)


def run(options: argparse.Namespace) -> None:
    """Print pure ε, ε at the given δ, and Rényi DP."""
    count = check_count("compositions", options.compositions, least=0)
    mechanism = r2.load(options.file)
    with waiting("Accounting. The first run of its kind compiles."):
        relaxed = None if options.delta is None else r2.epsilon(mechanism, options.delta, count)
        pure = r2.epsilon(mechanism, compositions=count)
        rdp = {order: count * r2.rdp(mechanism, order) for order in _ORDERS}
    if options.json:
        common.print_json(
            {
                "format": "r2dpjax.account",
                "version": 1,
                "compositions": count,
                "delta": options.delta or 0.0,
                "epsilon": common.number(pure if relaxed is None else relaxed),
                "pure_epsilon": common.number(pure),
                "rdp": {str(order): common.number(value) for order, value in rdp.items()},
            }
        )
        return
    table = Table(f"guarantee after {count:,} use{'s' * (count != 1)}", "ε", box=box.SIMPLE_HEAD)
    table.add_row("pure DP", common.rounded_up(pure))
    if relaxed is not None:
        table.add_row(f"(ε, δ)-DP at δ = {options.delta:g}", common.rounded_up(relaxed))
    for order, value in rdp.items():
        table.add_row(f"Rényi DP of order {order}", common.rounded_up(value))
    common.show(common.brief(mechanism), table)
