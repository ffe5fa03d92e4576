"""The command line."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import r2dpjax as r2
from r2dpjax.cli.arguments import numbers
from r2dpjax.cli.common import rounded_up

SAMPLES = Path(__file__).parents[1] / "formats"
DESIGN = "design --epsilon 5 --sensitivity 1 --metric usefulness --gamma 0.1"


@pytest.mark.slow
def test_design_then_account(run):
    status, out, _ = run(f"{DESIGN} --family gamma --out m.json --plot m.png")
    assert status == 0
    assert all(
        text in out for text in ("0.393469", "0.660051", "Winner: Staircase", "Gamma(shape=")
    )
    assert Path("m.png").read_bytes().startswith(b"\x89PNG")
    expected = r2.optimize(r2.Usefulness(0.1), 5.0, family=r2.Gamma).mechanism
    assert r2.load("m.json") == expected

    record = json.loads(run("account m.json --delta 1e-6 --compositions 3 --json")[1])
    assert record["epsilon"] == r2.epsilon(expected, 1e-6, 3) <= record["pure_epsilon"] <= 15
    assert record.keys() >= json.loads((SAMPLES / "account-v1.json").read_text()).keys()
    assert "pure DP" in run("account m.json")[1]


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("command", [f"{DESIGN} --no-ensemble", "sweep --epsilon 5 --gamma 0.1"])
def test_a_setting_with_no_effect_gets_a_line_of_warning(run, command):
    status, out, err = run(f"{command} --restarts 3")
    assert (status, out) == run(command)[:2]
    assert err.startswith("r2dpjax: warning: restarts will have no effect")
    assert err.count("\n") == 1


@pytest.mark.slow
def test_design_integer_noise(run):
    design = "design --epsilon 1 --order 3 --metric l2 --integer --out m.json"
    status, out, _ = run(design)
    assert (status, type(r2.load("m.json"))) == (0, r2.IntegerFreeForm)
    assert all(x in out for x in ("rms error", "No integer noise can beat", "row best_integer"))
    assert "add --row best_integer" in run(f"{design} --row discrete_laplace")[1]
    assert json.loads(run(f"{design} --json")[1])["bound_covers"] == "all integer noise"
    for flags, message in [("--row laplace", "leave out --integer"), ("--steps 3", "no law")]:
        assert message in run(f"{design} {flags}")[2]
    assert "--integer" in run(f"{DESIGN} --row best_integer")[2]
    assert run("calibrate discrete-gaussian --rho 0.125 --out m.json")[0] == 0
    assert r2.load("m.json").sigma == pytest.approx(2.0)


def test_calibrate_then_account(run):
    target = "--delta 1e-5 --compositions 1000"
    status, out, _ = run(f"calibrate --epsilon 2 --probability 0.01 {target} --out m.json")
    saved = r2.load("m.json")
    assert (status, saved) == (0, r2.calibrate(r2.Subsampled(r2.Gaussian(1), 0.01), 2, 1e-5, 1000))
    assert f"sigma={float(saved.mechanism.sigma)!r}" in out
    assert "After 1,000 uses: ε = 2 at δ = 1e-05." in out
    record = json.loads(run(f"account m.json {target} --json")[1])
    assert 1.999999 < record["epsilon"] <= 2
    assert record["pure_epsilon"] == "inf"
    assert "Subsampled(" in run(f"account m.json {target}")[1]

    Path("again.json").write_text(run(f"calibrate m.json --epsilon 1 {target} --json")[1])
    assert r2.load("again.json").mechanism.sigma > saved.mechanism.sigma
    record, frozen = (
        json.loads(p.read_text()) for p in (Path("again.json"), SAMPLES / "calibrate-v1.json")
    )
    assert 0.999999 < record["epsilon"] <= 1
    assert record.keys() >= frozen.keys()
    assert r2.load(SAMPLES / "calibrate-v1.json").probability == 0.01
    assert "already" in run("calibrate m.json --epsilon 1 --probability 0.5")[2]
    assert "own sensitivity" in run("calibrate m.json --epsilon 1 --sensitivity 2")[2]


@pytest.mark.parametrize(
    ("arguments", "mechanism", "cost"),
    [
        ("--rho 0.5 --sensitivity 3", "Gaussian(sigma=3.00000000", "ρ = 0.5 in zCDP"),
        ("--epsilon 0.5 --order 4", "Gaussian(sigma=2.00000000", "Rényi DP of order 4"),
        ("laplace --epsilon 1 --compositions 4", "Laplace(epsilon=0.249999999", "ε = 1."),
    ],
)
def test_calibrate_to_each_guarantee(run, arguments, mechanism, cost):
    out = run(f"calibrate {arguments}")[1]
    assert mechanism in out
    assert cost in out


def test_json_is_a_mechanism_file_for_any_row(run):
    Path("m.json").write_text(run(f"{DESIGN} --no-ensemble --row winner --json")[1])
    record, frozen = (
        json.loads(p.read_text()) for p in (Path("m.json"), SAMPLES / "design-v1.json")
    )
    assert record["winner"] == "staircase_tuned"
    assert record["rows"]["best_r2dp"]["value"] == pytest.approx(0.66005087)
    assert record.keys() >= frozen.keys()
    for path in ("m.json", SAMPLES / "design-v1.json"):
        assert r2.load(path).step == pytest.approx(0.1)


def test_sweep_files_keep_their_version_1_layout(run):
    command = "sweep --epsilon 1:5:2 --gamma 0.1,0.4"
    assert run(f"{command} --out g.csv --plot g.svg")[0] == run(f"{command} --out g.nc")[0] == 0
    assert run(command)[1] == Path("g.csv").read_text()
    assert "<svg" in Path("g.svg").read_text()
    pd.testing.assert_frame_equal(*map(pd.read_csv, ("g.csv", SAMPLES / "sweep-v1.csv")))
    new, old = (xr.load_dataset(path, engine="scipy") for path in ("g.nc", SAMPLES / "sweep-v1.nc"))
    xr.testing.assert_allclose(new, old, atol=1e-12)
    assert new.attrs == old.attrs


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("design --epsilon 0 --gamma 0.1", "epsilon"),
        ("design --epsilon nan --gamma 0.1", "epsilon"),
        ("design --epsilon five --gamma 0.1", "epsilon"),
        ("design --epsilon 1 --gamma -1", "gamma"),
        ("design --epsilon 1", "--gamma"),
        ("design --epsilon 1 --metric l1 --gamma 1", "--gamma"),
        ("design --epsilon 1 --gamma 1 --sensitivity 0", "sensitivity"),
        (f"{DESIGN} --family cauchy", "cauchy"),
        (f"{DESIGN} --l0 2", "array"),
        (f"{DESIGN} --row gaussian", "--delta or --order"),
        ("design --epsilon 1 --gamma 1 --l1 2 --row staircase_l1", "--l0"),
        (f"{DESIGN} --order 2 --row truncated_laplace", "needs --delta,"),
        (f"{DESIGN} --out missing/m.json", "missing"),
        (f"{DESIGN} --plot m.txt", ".png"),
        ("account missing.json", "missing.json"),
        ("account", "--sigma"),
        ("account m.json --sigma 1", "not allowed"),
        ("account --sigma 0", "sigma"),
        ("calibrate", "--epsilon --rho"),
        ("calibrate --epsilon 1 --out m.json", "needs a delta"),
        ("calibrate cauchy --epsilon 1", "cauchy"),
        ("calibrate --rho 1 --sensitivity 0", "sensitivity"),
        ("calibrate --rho 1 --probability 2", "probability"),
        ("calibrate --rho 1 --compositions 2.5", "compositions"),
        ("calibrate --rho 1 --out missing/m.json", "missing"),
        ("sweep --epsilon 0:1:5:log --gamma 1", "START"),
        ("sweep --epsilon 1,2 --gamma 1 --out g.txt", ".csv"),
        ("sweep --epsilon 1,2 --gamma 1 --plot g.png", "two axes"),
        ("", "required"),
    ],
)
def test_errors_are_one_line(run, command, cause):
    status, out, error = run(command)
    assert status
    assert (out, error.count("\n"), os.listdir()) == ("", 1, [])
    assert cause in error


def test_ranges():
    assert numbers("0.1:0.5:5") == [0.1, 0.2, 0.3, 0.4, 0.5]
    np.testing.assert_allclose(numbers("1e-6:100:9:log"), np.geomspace(1e-6, 100, 9), rtol=1e-13)


def test_a_printed_epsilon_is_never_too_low():
    values = [1.0000001, 4.9999999975, 0.0, np.inf, 999999.4, 1.2345641e-5]
    assert list(map(rounded_up, values)) == ["1.00001", "5", "0", "inf", "1e+06", "1.23457e-05"]


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "r2dpjax", "design", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--epsilon" in done.stdout
    assert not [line for line in done.stderr.splitlines() if line.endswith((" jax", " numpy"))]
