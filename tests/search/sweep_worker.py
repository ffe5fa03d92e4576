"""A process of its own for test_sweep.py, since devices are fixed when JAX starts."""

import functools
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import r2dpjax as r2


def die_while_writing_the_third_chunk(folder):
    replace = os.replace

    def replace_or_die(source, target):
        if len(list(folder.glob("*.npz"))) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    os.replace = replace_or_die
    axes = {"epsilon": [8.0, 1.0, 5.0], "sensitivity": [1.0, 3.0], "gamma": [0.1, 0.3, 0.9, 0.02]}
    r2.sweep(r2.Usefulness, **axes, checkpoint=folder, chunk_size=4)


def join_over_loopback(port, rank):
    from jax._src.lib import _jax

    # The collectives would otherwise listen on the address of the machine's name.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)


def main(mode, folder, port=None, rank="0"):
    folder = Path(folder)
    jax.config.update("jax_disable_most_optimizations", True)
    if mode == "killed":
        die_while_writing_the_third_chunk(folder)
    jax.config.update("jax_num_cpu_devices", 3 if mode == "devices" else 2)
    if mode == "hosts":
        join_over_loopback(port, int(rank))
    assert jax.device_count() == (3 if mode == "devices" else 4)
    grid = r2.sweep(
        r2.Usefulness,
        np.linspace(1, 9, 150),
        gamma=np.linspace(0.05, 1, 100),
        chunk_size=None if mode == "devices" else 6000,
        checkpoint=folder / "checkpoint",
    )
    np.save(folder / f"{rank}.npy", grid.value)


if __name__ == "__main__":
    main(*sys.argv[1:])
