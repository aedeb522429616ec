"""Progress on standard error, shown only for work that turns out to be slow."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

DELAY = 2.0
LINE_INTERVAL = 20.0
TICK = 0.1


@dataclass(eq=False)
class _Task:
    description: str
    total: float | None
    done: float = 0
    started: float = field(default_factory=time.monotonic)
    last_line: float | None = None

    def advance(self, steps: float = 1) -> None:
        self.done += steps

    def count(self) -> str:
        return "" if self.total is None else f"{self.done:.0f}/{self.total:.0f}"


class _Lines:
    """Occasional plain lines, for logs, notebooks and pipes."""

    def show(self, tasks: list[_Task], now: float) -> None:
        for task in tasks:
            if task.last_line is None or now - task.last_line >= LINE_INTERVAL:
                task.last_line = now
                details = ", ".join(filter(None, [task.count(), f"{now - task.started:.0f} s"]))
                announce(f"{task.description} ... ({details})")


class _Bars:
    """A spinner, or a bar when the total is known, for each slow task. They vanish when the work ends."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        self.spinner = Spinner("dots")
        # Results go to standard output, so the display must not capture that stream.
        self.live = Live(
            console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False
        )

    def show(self, tasks: list[_Task], now: float) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if not tasks:
            self.live.stop()
            return
        table = Table.grid(padding=(0, 1))
        for task in tasks:
            bar = ProgressBar(task.total, task.done, width=30) if task.total else ""
            table.add_row(
                self.spinner, Text(task.description), bar, task.count(), f"{now - task.started:.0f} s"
            )
        self.live.start()
        self.live.update(table, refresh=True)


class _Board:
    """The open tasks. One thread watches them all, so a quick task costs only a list entry."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.tasks: list[_Task] = []
        self.watching = False
        self.display: _Lines | _Bars | None = None

    def add(self, task: _Task) -> None:
        with self.lock:
            self.tasks.append(task)
            if not self.watching:
                self.watching = True
                threading.Thread(target=self._watch, name="fedstan-progress", daemon=True).start()

    def remove(self, task: _Task) -> None:
        with self.lock:
            self.tasks.remove(task)
            if self.display is not None:
                self._draw()

    def _watch(self) -> None:
        while True:
            time.sleep(TICK)
            with self.lock:
                if not self.tasks:
                    self.watching = False
                    return
                self._draw()

    def _draw(self) -> None:
        now = time.monotonic()
        slow = [task for task in self.tasks if now - task.started >= DELAY]
        if slow and self.display is None:
            terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
            self.display = _Bars() if terminal else _Lines()
        if self.display is not None:
            self.display.show(slow, now)
        if not slow:
            self.display = None


_board = _Board()


def _forget_parent() -> None:
    # A forked worker inherits the lock, perhaps held, but not the thread that would release it.
    global _board
    _board = _Board()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)


def _quiet() -> bool:
    return os.environ.get("FEDSTAN_QUIET", "") not in ("", "0")


def announce(message: str) -> None:
    """Write one line to standard error now, unless `FEDSTAN_QUIET=1`."""
    if not _quiet() and sys.stderr is not None:
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Show that the block is at work, once it has lasted two seconds. `FEDSTAN_QUIET=1` silences it."""
    task, board = _Task(description, total), _board
    if _quiet():
        yield task.advance
        return
    board.add(task)
    try:
        yield task.advance
    finally:
        board.remove(task)
