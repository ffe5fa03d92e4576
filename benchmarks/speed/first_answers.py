"""The time from starting Python to a first answer, beside version 0.1 and the import of JAX."""

import shlex

from benchmarks.speed.harness import Row
from benchmarks.speed.versions import JOBS, both_versions

_DEMO = "-m r2dpjax design --epsilon 5 --sensitivity 1 --metric usefulness --gamma 0.1"

# The work, Python's arguments, the target, and how many runs the quickest is taken from.
_CASES = (
    ("optimize, direct", [JOBS, "first", "direct"], 1.4, 3),
    ("optimize, three laws", [JOBS, "first", "three laws"], 3, 2),
    ("ε of an R²DP after 40 uses under δ", [JOBS, "first", "epsilon"], 2, 3),
    ("optimize under Rényi DP", [JOBS, "first", "renyi"], 3, 2),
    ("compare, 12 uses under δ", [JOBS, "first", "compare"], 4, 1),
    ("make demo, with its cache", shlex.split(_DEMO), 3, 3),  # its first run fills the cache
)


def run(quick: bool) -> list[Row]:
    """The two versions take turns, so that a slow spell of the machine falls on both."""
    rows = []
    with both_versions() as versions:
        if versions is None:
            return []
        bare = min(versions[0].run("-c", "import jax")[1] for _ in range(1 if quick else 3))
        for work, arguments, target, runs in _CASES[: 1 if quick else None]:
            turns = [[x.run(*arguments) for x in versions] for _ in range(1 if quick else runs)]
            ours, theirs = (min(turn[i][1] for turn in turns) for i in (0, 1))
            quality = {"times the import of JAX": ours / bare}
            if JOBS in arguments:
                new, old = (float(printed) for printed, _ in turns[0])
                quality["relative change in the answer"] = new / old - 1
            row = Row(f"First answer: {work}", ours, 0.0, "version 0.1", theirs, quality)
            rows.append(row.at_least(target))
    return rows
