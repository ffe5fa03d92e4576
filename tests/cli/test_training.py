"""Training runs on the command line."""

import json
import os
from pathlib import Path

import dp_accounting as dp
import pytest

import r2dpjax as r2
from r2dpjax.cli.arguments import build_parser
from r2dpjax.cli.training import describe

SAMPLES = Path(__file__).parents[1] / "formats"
SIZES = "--dataset-size 1000 --batch-size 30"
NOISE = r2.Gaussian(2.0)


@pytest.mark.parametrize(
    ("flags", "mechanism", "uses"),
    [
        (f"{SIZES} --epochs 2", r2.Subsampled(NOISE, 0.03), 67),
        (f"{SIZES} --epochs 0.27", r2.Subsampled(NOISE, 0.03), 9),  # 9.000000000000002 in floats
        (f"{SIZES} --steps 5 --group-size 3", r2.Subsampled(NOISE, 0.03, group_size=3), 5),
        ("--probability 1% --epochs 7", r2.Subsampled(NOISE, 0.01), 700),
        ("--neighbors Replace --steps 4", r2.Subsampled(NOISE, 1.0, "replace"), 4),
        (f"{SIZES} --epochs 1 --batches Fixed", r2.FixedBatches(NOISE, 30, 1000), 34),
        (
            f"{SIZES} --epochs 1 --batches fixed --neighbours replace",
            r2.FixedBatches(NOISE, 30, 1000, neighbours="replace"),
            34,
        ),
        (
            f"{SIZES} --steps 9 --max-batch-size 40 --neighbours replace",
            r2.TruncatedBatches(NOISE, 0.03, 1000, 40, neighbours="replace"),
            9,
        ),
        (f"{SIZES} --epochs 2.1 --batches allocation", r2.RandomAllocation(NOISE, 34), 3),
        (f"{SIZES} --steps 69 --batches allocation", r2.RandomAllocation(NOISE, 34), 3),
        (f"{SIZES} --epochs 2.1 --batches shuffled", r2.Subsampled(NOISE, 1.0), 3),
        ("--steps 1e3", NOISE, 1000),
    ],
)
def test_a_run_becomes_its_mechanism(flags, mechanism, uses):
    options = build_parser().parse_args(f"account --sigma 2 {flags}".split())
    found, _, count = describe(options, NOISE, None, least=0)
    assert (found, count) == (mechanism, uses)


def test_account_needs_no_file(run):
    command = f"account --sigma 2 {SIZES} --epochs 2"
    record = json.loads(run(f"{command} --delta 1/100000 --json")[1])
    step = dp.PoissonSampledDpEvent(0.03, dp.GaussianDpEvent(2.0))
    peer = dp.pld.PLDAccountant(value_discretization_interval=1e-3).compose(step, 67)
    assert record["epsilon"] == pytest.approx(peer.get_epsilon(1e-5), rel=2e-3)
    out = run(command)[1]
    assert all(f"- {line}" in out for line in record["assumptions"])
    assert all(x in out for x in ("67 steps", "Poisson", "30/1,000", "removed", "add --delta"))


@pytest.mark.parametrize(("flags", "shift"), [("", 1), ("--neighbours replace", 2)])
def test_shuffling_earns_nothing(run, flags, shift):
    command = f"account --sigma 6 {SIZES} --epochs 4 --batches shuffled --delta 1e-5 --json"
    expected = dp.get_epsilon_gaussian(6 / 2 / shift, 1e-5)
    assert json.loads(run(f"{command} {flags}")[1])["epsilon"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--batches fixed", "exactly 30 of the 1,000"),
        ("--max-batch-size 40", "at most 40 of the 1,000"),
        pytest.param("--batches allocation", "1 epoch of 34 steps", marks=pytest.mark.slow),
        ("--group-size 2", "differ by 2 records"),
    ],
)
def test_each_kind_states_its_assumptions(run, flags, words):
    status, out, _ = run(f"account --sigma 2 {SIZES} --epochs 1 {flags}")
    assert (status, words in out) == (0, True)


@pytest.mark.filterwarnings("default::UserWarning")
def test_account_uses_what_calibrate_saved(run):
    command = f"calibrate --epsilon 2 --delta 1e-5 {SIZES} --epochs 4 --batches shuffled"
    assert "4 epochs of 34 steps" in run(f"{command} --out m.json")[1]
    assert Path("m.json").read_text() == run(f"{command} --json")[1]

    def account(flags=""):
        record = json.loads(run(f"account m.json --json {flags}")[1])
        return record["compositions"], record["delta"], round(record["epsilon"], 5)

    assert account() == (4, 1e-5, 2)
    assert account("--epochs 9")[:2] == account("--compositions 9")[:2] == (9, 1e-5)
    assert account("--delta 1e-3")[:2] == (4, 1e-3)
    assert account("--compositions 0") == (0, 1e-5, 0)
    assert "add --compositions 4" in run("calibrate m.json --epsilon 1 --delta 1e-5")[2]
    assert "already" in run(f"account m.json {SIZES} --epochs 1")[2]


@pytest.mark.parametrize(("name", "uses"), [("calibrate", 1000), ("calibrate-run", 67)])
def test_a_stored_run_is_read_even_from_a_pipe(run, name, uses):
    source, sink = os.pipe()
    with open(source, "rb"):
        with open(sink, "wb") as file:
            file.write((SAMPLES / f"{name}-v1.json").read_bytes())
        record = json.loads(run(f"account /dev/fd/{source} --json")[1])
    assert (record["compositions"], record["delta"]) == (uses, 1e-5)
    assert record["epsilon"] == pytest.approx(2, rel=1e-3)
    assert record["assumptions"]


@pytest.mark.parametrize(
    "damage",
    [{"compositions": 0.5}, {"delta": "x"}, {"batching": 3}, {"batching": {"batches": "other"}}],
)
def test_a_damaged_run_is_refused(run, damage):
    record = json.loads((SAMPLES / "calibrate-run-v1.json").read_text())
    Path("m.json").write_text(json.dumps(record | damage))
    status, _, error = run("account m.json")
    assert (status, "cannot load m.json" in error) == (1, True)


@pytest.mark.parametrize("command", ["account --sigma 1", "calibrate --rho 1 --out m.json"])
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (SIZES, "--epochs or --steps"),
        ("--epochs 3", "--dataset-size and --batch-size"),
        ("--batch-size 3 --epochs 3", "--dataset-size"),
        ("--dataset-size 2 --batch-size 3 --epochs 3", "at most --dataset-size"),
        ("--dataset-size 2 --batch-size 0 --epochs 3", "--batch-size"),
        ("--dataset-size 60,000 --batch-size 3 --epochs 3", "1/60000 or 5%"),
        (f"{SIZES} --epochs 0", "--epochs"),
        (f"{SIZES} --steps -1", "--steps"),
        (f"{SIZES} --epochs 1 --compositions 3", "not allowed"),
        (f"{SIZES} --epochs 1 --probability 0.1", "not allowed"),
        (f"{SIZES} --epochs 1 --batches truncated", "--max-batch-size"),
        (f"{SIZES} --epochs 1 --batches fixed --max-batch-size 40", "--batches truncated"),
        (f"{SIZES} --epochs 1 --batches fixed --group-size 2", "--group-size"),
        (f"{SIZES} --epochs 1 --batches allocation --neighbours replace", "add-or-remove"),
        ("--probability 0.1 --steps 1 --batches fixed", "not --probability"),
        ("--probability 0 --epochs 1", "--steps"),
    ],
)
def test_a_run_that_makes_no_sense_is_refused(run, command, flags, cause):
    status, out, error = run(f"{command} {flags}")
    assert status
    assert (out, error.count("\n"), os.listdir()) == ("", 1, [])
    assert cause in error
