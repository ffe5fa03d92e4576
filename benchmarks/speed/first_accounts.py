"""The time from starting Python to one privacy cost, beside dp_accounting.

Each side is a script that imports only its own library, and uses that library's defaults.
"""

from benchmarks.speed.harness import Row
from benchmarks.speed.versions import ROOT, Version

_OURS = """
import r2dpjax as r2

step = r2.Subsampled(r2.Gaussian(1.0), 0.01)
"""

_THEIRS = """
import dp_accounting as dp
from dp_accounting.pld import PLDAccountant

def training(sigma):
    step = dp.PoissonSampledDpEvent(0.01, dp.GaussianDpEvent(sigma))
    return dp.SelfComposedDpEvent(step, 10_000)
"""

# The work, and the expression that answers it on each side.
_CASES = (
    (
        "one ε of DP-SGD",
        "r2.epsilon(step, 1e-5, 10_000)",
        "PLDAccountant().compose(training(1.0)).get_epsilon(1e-5)",
    ),
    (
        "one calibration of DP-SGD",
        "r2.calibrate(step, 3.0, 1e-5, 10_000).mechanism.sigma",
        "dp.calibrate_dp_mechanism(PLDAccountant, training, 3.0, 1e-5)",
    ),
    (
        "ε of a list of five unlike mechanisms",
        "r2.epsilon([step, r2.Gaussian(5.0), r2.Gaussian(8.0), r2.Laplace(0.5),"
        " r2.Subsampled(r2.Laplace(1.0), 0.1)], 1e-5, [10_000, 3, 1, 2, 10])",
        "PLDAccountant().compose(training(1.0)).compose(dp.GaussianDpEvent(5.0), 3)"
        ".compose(dp.GaussianDpEvent(8.0)).compose(dp.LaplaceDpEvent(2.0), 2)"
        ".compose(dp.PoissonSampledDpEvent(0.1, dp.LaplaceDpEvent(1.0)), 10).get_epsilon(1e-5)",
    ),
)

_AGREEMENT = 5e-3
"""The two answers must be this close, relatively, for the times to be of the same work."""


def run(quick: bool) -> list[Row]:
    """The sides take turns, and each one's quickest run counts: a first one may write bytecode."""
    python, rows = Version(ROOT), []
    for work, *expressions in _CASES:
        scripts = [
            f"{setup}\nprint(float({expression}))"
            for setup, expression in zip((_OURS, _THEIRS), expressions, strict=True)
        ]
        turns = [[python.run("-c", script) for script in scripts] for _ in range(1 if quick else 5)]
        ours, theirs = (min(seconds for _, seconds in side) for side in zip(*turns, strict=True))
        answer, reference = (float(printed) for printed, _ in turns[0])
        excess = answer / reference - 1
        quality = {"answer": answer, "over theirs, less 1": excess}
        row = Row(f"New process: {work}", ours, 0.0, "dp_accounting", theirs, quality)
        rows.append(row.at_least(1, good=abs(excess) < _AGREEMENT))
    return rows
