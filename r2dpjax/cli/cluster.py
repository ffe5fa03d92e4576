"""Join the other processes of a job, for as long as they work together."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def joined() -> Iterator[None]:
    """Run the block under `jax.distributed`, and leave the job together at its end.

    A process that exits waits only five minutes for the others, and then aborts them. So slow
    work that one process does alone, such as writing the output, must come after the block.
    """
    # This service would swallow SIGTERM, for a program that polls it. A sweep has checkpoints.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise ValueError(
            f"--distributed found no job to join: {error} Start it with Slurm's srun or Open MPI's "
            "mpirun, or call jax.distributed.initialize with arguments and r2.sweep from Python."
        ) from None
    yield
    jax.distributed.shutdown()
