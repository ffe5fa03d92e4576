"""What the tests of the commands share."""

import contextlib

import pytest

from r2dpjax import cli


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(cli, "compilation_cache", contextlib.nullcontext)
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            status = cli.main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
