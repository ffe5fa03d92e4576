"""noise="joint" in every entry point."""

import json

import jax
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.cli import main
from r2dpjax.search.classic import ClassicSolver
from r2dpjax.search.joint import Candidate
from r2dpjax.search.optimize import solve
from r2dpjax.search.problem import make_problem
from tests.mechanisms.test_joint import BALL, ROWS, ball

RMS = r2.Lp(2)


def joint(epsilon, sensitivity, dimension, metric=RMS, **guarantee):
    return r2.optimize(
        metric, epsilon, sensitivity, noise="joint", dimension=dimension, **guarantee
    )


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['norm']}-{row['dimension']}")
def test_reference_rows(row):
    d, guarantee = row["dimension"], {name: row[name] for name in ("delta", "compositions")}
    found = joint(row["epsilon"], ball(row["norm"], d), d, **guarantee)
    best = row.get("staircase", row["k_norm"])
    if row["delta"]:  # over ten uses Gaussian noise is better
        best = min(best, r2.calibrate(r2.Gaussian(1.0), row["epsilon"], **guarantee).sigma)
    assert found.value == pytest.approx(best, rel=1e-4)
    assert r2.epsilon(found.mechanism, **guarantee) <= row["epsilon"]
    assert found.certified == (row["norm"] == "l2" and not row["delta"])
    assert found.certified != ("not certified" in found.message)


@pytest.mark.slow
def test_the_ball_around_a_cube():
    problem = make_problem(RMS, 1.0, ball("linf", 100), 1e-5, dimension=100)
    found = solve(problem, Candidate(ClassicSolver(r2.KNorm), "euclidean"))
    assert found.value == pytest.approx(36.305, rel=1e-4)
    assert 10 <= found.mechanism.sensitivity.l2 < 10 + 1e-12


@pytest.mark.slow
def test_independent_noise_is_kept_where_it_is_better():
    change = r2.VectorSensitivity([1, 10, 10], 1.0, [1.0, 1.0, 10.0])
    found, plain = joint(1.0, change, [1, 10, 10]), r2.optimize(RMS, 1.0, change, noise="any")
    assert (found.value <= plain.value * (1 + 1e-8)).all()
    assert found.certified.tolist() == [True, False, False]
    assert [type(found[i].mechanism) for i in (1, 2)] == [r2.Laplace, r2.JointStaircase]
    assert ['noise="joint"' in plain[i].message for i in range(3)] == [False, False, True]


@pytest.mark.slow
def test_under_jit_grad_and_vmap(x64):
    def value(epsilon, dimension):
        return joint(epsilon, BALL, dimension, order=4.0).value

    points = np.array([0.999, 1.0, 1.001, 1.0]), np.array([5.0, 5.0, 5.0, 0.0])
    values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(value)))(*points))
    assert values[1] <= np.sqrt(2)  # Gaussian noise
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 0.002, rel=1e-4)
    assert np.isnan(values[3])


@pytest.mark.slow
def test_a_sweep_has_an_axis_of_dimensions(tmp_path):
    axes = {"dimension": [7, 20, 0], "p": 2, "noise": "joint", "checkpoint": tmp_path}
    grid = r2.sweep(r2.Lp, [1.0, 20.0], r2.L2Sensitivity(2.0), delta=1e-5, **axes)
    np.testing.assert_allclose(grid.value[0], [2 * 2.6407, 2 * 3.2671, np.nan], rtol=1e-4)
    assert [type(grid[i, 0].mechanism) for i in (0, 1)] == [r2.KNorm, r2.JointStaircase]
    np.testing.assert_allclose(grid.to_xarray()["rms_error"], grid.value)
    with pytest.raises(ValueError, match=r"another sweep.*norm"):
        r2.sweep(
            r2.Lp, [1.0, 20.0], ball("linf", [7, 20, 1], 2.0), **axes | {"dimension": [7, 20, 1]}
        )


@pytest.mark.slow
def test_the_inverse_questions():
    kind = {"noise": "joint", "dimension": 3}
    assert r2.least_epsilon(RMS, 0.156992, BALL, **kind).epsilon == pytest.approx(8, rel=1e-5)
    assert r2.most_compositions(RMS, 0.156992, 25.0, BALL, **kind).compositions == 3


@pytest.mark.slow
def test_design_compares_saves_and_draws(tmp_path, capsys):
    files = ["--out", str(tmp_path / "m.json"), "--plot", str(tmp_path / "m.png")]
    problem = "--epsilon 8 --metric l2 --l2 1 --dimension 3 --no-ensemble --json"
    main(["design", *problem.split(), *files])
    record = json.loads(capsys.readouterr().out)
    assert (record["row"], record["winner"]) == ("best_joint", "joint_staircase")
    assert record["rows"]["k_norm"]["value"] == pytest.approx(0.25)
    assert record["rows"]["laplace"]["value"] == pytest.approx(np.sqrt(6) / 8)
    assert RMS(r2.load(tmp_path / "m.json")) == pytest.approx(0.156992, rel=1e-5)
    assert (tmp_path / "m.png").stat().st_size


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"noise": "joint"}, "needs dimension"),
        ({"dimension": 3}, "dimension is for"),
        ({"noise": "joint", "dimension": 3}, "name the norm"),
        ({"noise": "joint", "dimension": 3, "sensitivity": ball("linf", 2)}, "l0"),
        ({"noise": "joint", "dimension": 1, "max_rms": 1.0}, "max_rms needs"),
    ],
)
def test_refusals(keywords, message):
    for ask in (
        lambda: r2.optimize(RMS, 1.0, **keywords),
        lambda: r2.compare(RMS, 1.0, **keywords),
        lambda: r2.least_epsilon(RMS, 1.0, **keywords),
        lambda: r2.sweep(r2.Lp, 1.0, p=2, **keywords),
    ):
        with pytest.raises(ValueError, match=message):
            ask()
