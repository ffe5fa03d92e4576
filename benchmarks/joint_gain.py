"""Map where joint noise wins, by dimension and ε: ``python -m benchmarks.joint_gain``."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import r2dpjax as r2
from r2dpjax.io.atomic import replacing

EPSILONS = np.array([0.1, 0.3, 1.0, 3.0, 10.0, 20.0])
DIMENSIONS = np.array([2.0, 3, 5, 10, 30, 100, 1000])
RMS = r2.Lp(2)


def _gain(euclidean: bool, delta: float) -> np.ndarray:
    """Return the error of the best classic independent noise, over that of the best noise."""
    epsilon, d = np.broadcast_arrays(EPSILONS[:, None], DIMENSIONS)
    box = r2.VectorSensitivity(d, 1.0, np.sqrt(d) if euclidean else d)
    ball = r2.L2Sensitivity(np.ones_like(d) if euclidean else np.sqrt(d))
    stairs = [r2.Staircase(epsilon, box, step) for step in np.geomspace(1e-2, 0.5, 40)]
    independent: list[Any] = [r2.Laplace(epsilon, box), *stairs]
    joint: list[Any] = [r2.JointStaircase(epsilon, ball if euclidean else box, d)]
    if delta:
        independent += [r2.calibrate(r2.Gaussian(1.0, ball), epsilon, delta)]
        joint += [r2.calibrate(r2.KNorm(1.0, ball, d), epsilon, delta)]
    theirs, ours = (np.min([RMS(x) for x in kinds], 0) for kinds in (independent, joint))
    return theirs / ours


def main() -> None:
    """Write the map."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("joint-gain.png"))
    out = parser.parse_args().out
    figure = Figure(figsize=(9, 7), layout="constrained")
    for (row, column), panel in np.ndenumerate(figure.subplots(2, 2, sharex=True, sharey=True)):
        gain = _gain(euclidean=bool(column), delta=1e-5 * row)
        panel.imshow(gain, origin="lower", cmap="Blues", norm=LogNorm(1, 6), aspect="auto")
        for (i, j), factor in np.ndenumerate(gain):
            colour = "w" if factor > 3 else "k"
            panel.text(j, i, f"{factor:.2f}", ha="center", va="center", color=colour, fontsize=9)
        bound = ("Each entry moves by 1", "Euclidean length 1")[column]
        panel.set(title=f"{bound}, {('pure ε', 'δ = 1e-5')[row]}")
        panel.set_xticks(range(len(DIMENSIONS)), [f"{x:g}" for x in DIMENSIONS])
        panel.set_yticks(range(len(EPSILONS)), [f"{x:g}" for x in EPSILONS])
    figure.supxlabel("dimension")
    figure.supylabel("ε")
    figure.suptitle(
        "Root mean square error of independent noise over that of joint noise\n"
        "Independent is the best of Laplace, staircase and, under δ, Gaussian noise"
    )
    with replacing(out) as temporary:
        figure.savefig(temporary, format="png", dpi=90)


if __name__ == "__main__":
    main()
