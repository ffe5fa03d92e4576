"""Run the code in the README, the docs and the notebooks, as a reader would."""

import ast
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import r2dpjax as r2

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "notebooks/README.md"]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def script(text):
    """Return a page's Python blocks as one script, with each line at its number on the page."""
    parts = re.split(r"(?<=^```python\n)(.*?)(?=^```)", text, flags=re.M | re.S)
    return "".join(x if i % 2 else "\n" * x.count("\n") for i, x in enumerate(parts))


RECORDER = """
import builtins, io, json, sys

def print(*values, **options):
    builtins.print(*values, **options, file=(text := io.StringIO()))
    builtins.print("printed", json.dumps([sys._getframe(1).f_lineno, text.getvalue()]))

exec(compile(sys.stdin.buffer.read(), "page", "exec"))
"""


def python_mismatches(text):
    """Run a page, and list each arrow that is not all that its own ``print`` printed.

    In a loop, an arrow gives all the outputs in turn, or the one output if they are the same.
    """
    code, command = script(text), [sys.executable, "-c", RECORDER]
    done = subprocess.run(command, input=code.encode(), stdout=subprocess.PIPE, check=True)
    records = [json.loads(x) for x in re.findall(rb"^printed (.*)", done.stdout, re.M)]
    calls = [
        range(node.lineno, node.end_lineno + 1)
        for node in ast.walk(ast.parse(code))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print"
    ]
    wrong = []
    for number, line in enumerate(code.split("\n"), start=1):
        if "# → " in line:
            expected = line.partition("# → ")[2]
            own = next((lines for lines in calls if number in lines), ())
            outputs = [" ".join(output.split()) for at, output in records if at in own]
            expected = " ".join(expected.split())
            if expected != " ".join(outputs) and {expected} != set(outputs):
                wrong.append((number, expected, outputs))
    return wrong


def missing_lines(expected, output):
    """Return the expected lines from the first that is not a whole line of the output, in order."""
    printed = (line.split() for line in output.splitlines())
    # `in` uses up the generator as far as its match.
    return [line for line in expected if line.strip() and line.split() not in printed]


def test_an_output_counts_only_for_its_own_print():
    lines = [
        "Not code: # → 9",
        "```python",
        "print(1)  # → 2",
        "print(2)  # → 2",
        "print(0.25)  # → 0.2",
        "x = 2  # → 2",
        "```",
        "```python",
        "for i in range(x):",
        "    print(",
        "        i",
        "    )  # → 0 1",
        "    print(x)  # → 2",
        "    print(i)  # → 1",
        "```",
    ]
    wrong = [(3, "2", ["1"]), (5, "0.2", ["0.25"]), (6, "2", []), (14, "1", ["0", "1"])]
    assert python_mismatches("\n".join(lines)) == wrong


def test_a_commands_lines_must_be_whole_and_in_order():
    output = "a  1\nleft out\nb 2\n"
    assert missing_lines(["a 1", "", "b 2"], output) == []
    assert missing_lines(["b 2", "a 1"], output) == ["a 1"]
    assert missing_lines(["a 1", "a 1"], output) == ["a 1"]
    assert missing_lines(["b"], output) == ["b"]


@pytest.fixture(autouse=True)
def _as_a_reader(monkeypatch, tmp_path):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")  # so that the two streams keep their order
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_python_samples(page):
    """A comment that follows a ``print`` and starts with an arrow gives its output."""
    assert python_mismatches(page.read_text()) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name
)
def test_command_samples(page):
    for sample in "".join(blocks(page, "console")).split("$ ")[1:]:
        command, *expected = sample.splitlines()
        both = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(shlex.split(command), text=True, check=False, **both)
        assert (done.returncode, missing_lines(expected, done.stdout)) == (0, []), done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks(path):
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=900)
    assert any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_store_a_clean_run(path):
    """The site shows what is stored. If this fails, run ``make notebooks``."""
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        assert all(x.output_type != "error" and x.get("name") != "stderr" for x in cell.outputs)
        if re.search(r"r2\.plot\(|plt\.show\(", cell.source):
            assert sum("image/png" in x.get("data", ()) for x in cell.outputs) == 1
    assert path.stat().st_size < 200_000


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(
            r"\]\((?!https?:|#)([^)#\s]+\.\w+|[^)#\s]+/)[)#]", page.read_text()
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    names = [*r2.__all__, *(f"apps.{name}" for name in r2.apps.__all__)]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []
    assert all(getattr(r2, name).__doc__ for name in r2.__all__)
