"""The line that shows during a wait."""

import io
import sys
import threading

import pytest

from mwlse_jax.core import progress


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.written = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        self.written.set()
        return super().write(text)


@pytest.mark.parametrize(
    ("terminal", "shown", "seen"),
    [(True, None, True), (False, True, True), (False, None, False), (True, False, False)],
)
def test_a_wait_shows_on_a_terminal_or_when_asked(monkeypatch, terminal, shown, seen):
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal))
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    with progress.progress_bar(shown, total=3), progress.waiting_for("compiling"):
        assert screen.written.wait(30 if seen else 0.1) == seen
    assert screen.getvalue().endswith("\r") == seen


def test_a_long_wait_is_named_and_a_short_one_is_silent(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen(terminal=True))
    monkeypatch.setattr(progress, "_PATIENCE", 1000)
    with progress.waiting_for("computing"):
        pass
    assert not screen.getvalue()
    monkeypatch.setattr(progress, "_PATIENCE", 0.05)
    with progress.waiting_for("compiling"):
        screen.written.wait(30)
    assert "compiling [00:" in screen.getvalue()
