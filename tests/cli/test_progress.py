"""What a terminal shows while a command waits."""

import io
import sys

import pytest

from r2dpjax.cli.progress import waiting


@pytest.mark.parametrize("terminal", [True, False])
def test_a_wait_is_shown_at_once_and_only_on_a_terminal(terminal, monkeypatch, capsys):
    screen = io.StringIO()
    monkeypatch.setattr(screen, "isatty", lambda: terminal)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with waiting("Solving [this]."):
        assert ("Solving [this]." in screen.getvalue()) == terminal
        print("the result")
    assert capsys.readouterr().out == "the result\n"
