"""Progress appears only for slow work, and only on standard error."""

import io
import sys
import time

import pytest

from fedstan.runtime import progress as module
from fedstan.runtime.progress import announce, progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def audible(monkeypatch):
    monkeypatch.delenv("FEDSTAN_QUIET", raising=False)
    monkeypatch.setenv("TERM", "xterm")


def test_work_shorter_than_the_delay_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(module, "DELAY", 3600)
    with progress("Quick", total=2) as advance:
        advance()
        time.sleep(3 * module.TICK)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_slow_nested_work_is_shown(monkeypatch, capsys, wait_until, stream):
    monkeypatch.setattr(module, "DELAY", 0)
    errors = stream()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", errors)
        with progress("Site [red]", total=5) as advance:
            advance(2)
            with progress("Inner"):
                print("result")
                wait_until(lambda: "Inner" in errors.getvalue())
        assert sys.stderr is errors
    shown = errors.getvalue()
    assert "Site [red]" in shown
    assert ("2/5" if stream is Terminal else "/5, ") in shown
    # A terminal gets its cursor back, and a log gets no control codes.
    assert ("\x1b[?25h" in shown) == ("\x1b" in shown) == (stream is Terminal)
    assert capsys.readouterr().out == "result\n"


def test_an_error_ends_the_display(monkeypatch, capsys):
    monkeypatch.setattr(module, "DELAY", 0)
    monkeypatch.setattr(module, "LINE_INTERVAL", 0)
    with pytest.raises(KeyError), progress("Failing"):
        raise KeyError
    capsys.readouterr()
    time.sleep(3 * module.TICK)
    assert capsys.readouterr().err == ""


def test_quiet_silences_everything(monkeypatch, capsys):
    monkeypatch.setattr(module, "DELAY", 0)
    monkeypatch.setenv("FEDSTAN_QUIET", "1")
    with progress("Slow") as advance:
        advance()
        announce("News")
        time.sleep(3 * module.TICK)
    assert capsys.readouterr() == ("", "")
