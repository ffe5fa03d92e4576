"""The command line's grammar, which is read without JAX."""

import shlex
import subprocess
import sys

import pytest

from r2dpjax.cli.arguments import EXAMPLES, METRICS, NOISES, build_parser
from r2dpjax.search.rows import ROWS

COMMANDS = ("design", "account", "calibrate", "sweep")


def parse(line):
    return build_parser().parse_args(shlex.split(line))


@pytest.mark.parametrize("case", [str.lower, str.upper, str.title])
def test_choices_take_any_letter_case(case):
    for metric in METRICS:
        for command in ("design", "sweep"):
            assert parse(f"{command} --epsilon 1 --metric {case(metric)}").metric == metric
    for row in [*ROWS, "winner"]:
        assert parse(f"design --epsilon 1 --row {case(row)}").row == row
    for noise in NOISES:
        assert parse(f"calibrate {case(noise)} --epsilon 1").mechanism == noise
    assert parse(f"design --epsilon 1 --family {case('TwoPoint')}").family == "TwoPoint"
    assert parse(f"sweep --epsilon 1:100:3:{case('log')}").epsilon == [1, 10, 100]


def test_a_file_keeps_its_letter_case(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Laplace").touch()
    assert parse("calibrate Laplace --epsilon 1").mechanism == "Laplace"
    assert parse("calibrate Mine.JSON --epsilon 1").mechanism == "Mine.JSON"


@pytest.mark.parametrize(
    ("text", "value"),
    [("1/60000", 1 / 60000), ("5%", 0.05), ("0.7%", 0.007), ("1/1e5", 1e-5), ("1_000", 1000)],
)
def test_numbers_take_several_forms(text, value):
    assert parse(f"account --sigma 1 --delta {text}").delta == value
    assert parse(f"design --epsilon {text}").epsilon == value
    assert parse(f"sweep --epsilon 2,{text},100").epsilon == [2, value, 100]
    assert parse(f"sweep --epsilon {text}:2:2").epsilon == [value, 2]


def test_whole_numbers_are_exact():
    assert parse("account --sigma 1 --dataset-size 6e4").dataset_size == 60000
    assert parse(f"design --epsilon 1 --seed {2**62 + 1}").seed == 2**62 + 1


@pytest.mark.parametrize(
    "line",
    [
        *(f"calibrate --epsilon {x}" for x in ("1,000", "0,5", "1/0", "1/2/3", "5%%", "%", "1/")),
        *(f"account --sigma 1 --epochs {x}" for x in ("nan", "1e999999999", "1e300/1e-300")),
        "account --sigma 1 --steps 1,000",
        "sweep --epsilon 1 --sensitivity 1,000",
    ],
)
def test_a_number_in_another_form_gets_the_accepted_ones(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        parse(line)
    assert "1000, 0.5, 1e-5, 1/60000 or 5%" in capsys.readouterr().err


def test_an_unknown_choice_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        parse("design --epsilon 1 --metric L3")
    assert "invalid choice" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_ends_with_an_example_on_one_line(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    with pytest.raises(SystemExit, match="0"):
        parse(f"{command} --help")
    *_, heading, example = capsys.readouterr().out.splitlines()
    assert heading == "example:"
    assert example.strip() in EXAMPLES.values()
    assert parse(example.removeprefix("  r2dpjax ")).command == (command or "design")


def test_no_help_imports_jax():
    code = f"""
import contextlib, sys
from r2dpjax.cli import main
for command in [[], *([name] for name in {COMMANDS})]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)
