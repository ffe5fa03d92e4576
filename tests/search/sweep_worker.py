"""A process of its own for test_sweep.py, since devices are fixed when JAX starts."""

import functools
import os
import signal
import sys
from pathlib import Path

import jax

import r2dpjax as r2
from r2dpjax import cli


def die_while_writing_the_third_chunk(folder):
    replace = os.replace

    def replace_or_die(source, target):
        if len(list(folder.glob("*.npz"))) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    os.replace = replace_or_die
    axes = {"epsilon": [8.0, 1.0, 5.0], "sensitivity": [1.0, 3.0], "gamma": [0.1, 0.3, 0.9, 0.02]}
    r2.sweep(r2.Usefulness, **axes, checkpoint=folder, chunk_size=4)


def sweep_as_a_slurm_task(folder, port, rank):
    from jax._src.lib import _jax

    # The collectives would otherwise listen on the address of the machine's name.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ.update(
        SLURM_JOB_ID="1",
        SLURM_STEP_NODELIST="127.0.0.1",
        SLURM_NTASKS="2",
        SLURM_PROCID=rank,
        SLURM_LOCALID=rank,
        JAX_COORDINATOR_ADDRESS=f"127.0.0.1:{port}",
        JAX_COORDINATOR_BIND_ADDRESS=f"127.0.0.1:{port}",
    )
    sweep(folder, "--distributed", "--chunk-size", "6000")
    assert (jax.process_count(), jax.device_count()) == (2, 4)


def sweep(folder, *options):
    os.environ["XDG_CACHE_HOME"] = str(folder)
    files = ["--out", str(folder / "grid.nc"), "--checkpoint", str(folder / "checkpoint")]
    assert (
        cli.main(["sweep", "--epsilon", "1:9:150", "--gamma", "0.05:1:100", *files, *options]) == 0
    )


def main(mode, folder, port=None, rank="0"):
    jax.config.update("jax_disable_most_optimizations", True)
    if mode == "killed":
        die_while_writing_the_third_chunk(Path(folder))
    elif mode == "hosts":
        jax.config.update("jax_num_cpu_devices", 2)
        sweep_as_a_slurm_task(Path(folder), port, rank)
    else:
        jax.config.update("jax_num_cpu_devices", 3)
        sweep(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
