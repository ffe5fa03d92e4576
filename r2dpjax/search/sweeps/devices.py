"""Spread a sweep's chunks over the local devices, and over the hosts."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from r2dpjax.search.sweeps.checkpoint import Columns

_ROWS = PartitionSpec("problems")


@eqx.filter_jit
def _sharded(program: Any, mesh: Mesh, arguments: Columns, key: Array) -> Any:
    specs = (_ROWS, PartitionSpec())
    return jax.shard_map(program, mesh=mesh, in_specs=specs, out_specs=_ROWS, check_vma=False)(
        arguments, key
    )


def on_devices(program: Any, devices: list[jax.Device], arguments: Columns, key: Array) -> Any:
    """Give each device an equal share of the rows. The devices never talk to each other."""
    mesh = Mesh(np.array(devices), ("problems",))
    arguments = jax.device_put(arguments, NamedSharding(mesh, _ROWS))
    return jax.device_get(_sharded(program, mesh, arguments, key))


def over_hosts(
    work: Callable[[int], Columns], starts: range, blank: Columns
) -> Iterator[tuple[int, Columns]]:
    """Deal the chunks out to the processes in turn, and give every process every result.

    ``blank`` has the shapes of a result, and is what a process sends when it has no chunk.
    """
    hosts, host = jax.process_count(), jax.process_index()
    for first in range(0, len(starts), hosts):
        hand = starts[first : first + hosts]
        mine = work(hand[host]) if host < len(hand) else blank
        if hosts == 1:
            yield hand[0], mine
            continue
        gathered = multihost_utils.process_allgather(mine)
        for owner, start in enumerate(hand):
            yield start, {name: column[owner] for name, column in gathered.items()}


def agree(what: str, digest: bytes) -> None:
    """Raise unless every process has the same digest."""
    if jax.process_count() > 1:
        digests = multihost_utils.process_allgather(np.frombuffer(digest, np.uint8))
        if (digests != digests[0]).any():
            raise ValueError(f"every process must run the same {what}, and they differ")
