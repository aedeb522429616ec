"""Clean-up that also runs when the process is told to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Terminated(BaseException):
    """A termination signal, raised as an exception so that clean-up runs."""


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """Let the block clean up after SIGTERM or SIGHUP, then die of that signal as the process would have.

    A handler of the user's own is left alone, and only the main thread can set one.
    """
    watched = []
    if threading.current_thread() is threading.main_thread():
        known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
        watched = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    received: list[int] = []

    def unwind(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # A repeated signal must not cut the clean-up short.
            raise _Terminated

    try:
        for number in watched:
            signal.signal(number, unwind)
        yield
    finally:
        for number in watched:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
