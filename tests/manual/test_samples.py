"""Run the code in the README, the docs and the notebooks, as a reader would."""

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


@pytest.fixture(autouse=True)
def _as_a_reader(monkeypatch, tmp_path):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_python_samples(page):
    """A comment that follows a ``print`` and starts with an arrow gives its output."""
    code = "\n".join(blocks(page, "python"))
    done = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, check=True
    )
    print(done.stdout)  # shown on a failure
    assert [line for line in re.findall(r"# → (.*)", code) if line not in done.stdout] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name
)
def test_command_samples(page):
    for sample in "".join(blocks(page, "console")).split("$ ")[1:]:
        command, *expected = sample.splitlines()
        done = subprocess.run(shlex.split(command), capture_output=True, text=True, check=True)
        printed = " ".join((done.stdout + done.stderr).split())
        for line in expected:
            assert " ".join(line.split()) in printed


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
