"""A process of its own for test_sweep.py, since devices are fixed when JAX starts."""

import functools
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr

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


def join_on_loopback(port, rank, processes):
    """Give JAX every argument: left to detect a cluster, it may ask a cloud's metadata server."""
    from jax._src.lib import _jax

    # The collectives would otherwise listen on the address of the machine's name.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    jax.distributed.initialize = functools.partial(
        jax.distributed.initialize,
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=processes,
        process_id=rank,
        cluster_detection_method="deactivate",
    )


def sweep_as_one_of_two_hosts(folder, port, rank):
    to_xarray, written = r2.Grid.to_xarray, []

    def after_leaving_the_job(grid):
        written.append(jax.distributed.is_initialized())
        return to_xarray(grid)

    r2.Grid.to_xarray = after_leaving_the_job
    join_on_loopback(port, rank, processes=2)
    sweep(folder, "--distributed", "--chunk-size", "6000")
    assert (jax.process_count(), jax.device_count()) == (2, 4)
    assert written == ([False] if rank == 0 else [])


def be_terminated_in_a_job(folder, port):
    def terminate(*args, **kwargs):
        assert jax.distributed.is_initialized()
        signal.raise_signal(signal.SIGTERM)
        os._exit(0)

    r2.sweep = terminate
    join_on_loopback(port, 0, processes=1)
    sweep(folder, "--distributed")


def sweep(folder, *options):
    os.environ["XDG_CACHE_HOME"] = str(folder)
    files = ["--out", str(folder / "grid.nc"), "--checkpoint", str(folder / "checkpoint")]
    assert (
        cli.main(["sweep", "--epsilon", "1:9:150", "--gamma", "0.05:1:100", *files, *options]) == 0
    )


def sweep_under_a_callers_mesh(folder):
    stored = xr.load_dataset(folder / "grid.nc", engine="scipy").squeeze()
    for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
        mesh = jax.make_mesh((2,), ("data",), (kind,), devices=jax.devices()[1:])
        with jax.set_mesh(mesh):
            key = jax.random.key(0)
            grid = r2.sweep(r2.Usefulness, stored["epsilon"], gamma=stored["gamma"], key=key)
            assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh
        np.testing.assert_array_equal(grid.value, stored["value"])


def main(mode, folder, port=None, rank="0"):
    jax.config.update("jax_disable_most_optimizations", True)
    if mode == "killed":
        die_while_writing_the_third_chunk(Path(folder))
    elif mode == "hosts":
        jax.config.update("jax_num_cpu_devices", 2)
        sweep_as_one_of_two_hosts(Path(folder), port, int(rank))
    elif mode == "terminated":
        be_terminated_in_a_job(Path(folder), port)
    else:
        jax.config.update("jax_num_cpu_devices", 3)
        sweep(Path(folder))
        sweep_under_a_callers_mesh(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
