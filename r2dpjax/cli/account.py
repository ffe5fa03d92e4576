"""``r2dpjax account``."""

import argparse

import numpy as np
from rich import box
from rich.table import Table

import r2dpjax as r2
from r2dpjax.cli import common
from r2dpjax.cli.progress import waiting
from r2dpjax.cli.saved import SavedRun, read_run
from r2dpjax.cli.training import assumptions, counted, describe

_ORDERS = (1, 2, 4, 8, 32)


def run(options: argparse.Namespace) -> None:
    """Print pure ε, ε at the given or saved δ, and Rényi DP."""
    saved = (
        read_run(options.file) if options.sigma is None else SavedRun(r2.Gaussian(options.sigma))
    )
    mechanism, batching, count = describe(options, saved.mechanism, saved.batching, least=0)
    if count is None:
        count = saved.compositions or 1
    delta = saved.delta if options.delta is None else options.delta
    assumed = assumptions(mechanism, batching, count)
    with waiting("Accounting. The first run of its kind compiles."):
        relaxed = None if delta is None else r2.epsilon(mechanism, delta, count)
        pure = r2.epsilon(mechanism, compositions=count)
        # One call, since an epoch of random allocation takes a second to tabulate.
        orders = np.reshape(_ORDERS, (-1, *[1] * len(mechanism.batch_shape)))
        each = np.where(count, r2.rdp(mechanism, orders), 0.0)  # no use costs 0, even at inf each
        rdp = dict(zip(_ORDERS, count * each, strict=True))
    if options.json:
        common.print_json(
            {
                "format": "r2dpjax.account",
                "version": 1,
                "compositions": count,
                "delta": delta or 0.0,
                "epsilon": common.number(pure if relaxed is None else relaxed),
                "pure_epsilon": common.number(pure),
                "rdp": {str(order): common.number(value) for order, value in rdp.items()},
                "assumptions": assumed,
            }
        )
        return
    table = Table(f"guarantee after {counted(count, 'use')}", "ε", box=box.SIMPLE_HEAD)
    table.add_row("pure DP", common.rounded_up(pure))
    if relaxed is not None:
        table.add_row(f"(ε, δ)-DP at δ = {delta:g}", common.rounded_up(relaxed))
    for order, value in rdp.items():
        table.add_row(f"Rényi DP of order {order}", common.rounded_up(value))
    common.show(common.brief(mechanism), table, *common.listed("This assumes:", assumed))
    if delta is None and options.sigma is not None:
        common.show("Gaussian noise has no finite pure ε. For (ε, δ)-DP, add --delta.")
