"""How many cores fedstan uses, and for what."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from typing import Any, TypeVar

from fedstan.errors import FedstanError

T = TypeVar("T")

# Below this many row evaluations, starting a thread costs more than it saves.
_WORK_PER_THREAD = 400_000


def core_count() -> int:
    """Count the cores that this process may use, which a cluster's scheduler often limits."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """FEDSTAN_THREADS, or the cores that this process may use, up to eight."""
    text = os.environ.get("FEDSTAN_THREADS")
    if text is None:
        return min(core_count(), 8)
    if not text.isdecimal() or int(text) < 1:
        raise FedstanError(f"FEDSTAN_THREADS is {text!r}. Set it to a whole number from 1 up, or unset it.")
    return int(text)


def wait_for_turns() -> None:
    """Keep this thread, and the threads and programs that it starts, from taking a busy core each time they wake.

    cmdstanpy wakes for each line that a chain prints, and then spins until the chain that it displaced has ended.
    """
    if sys.platform == "linux":
        with suppress(OSError):  # some containers forbid it, which costs only time
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def in_threads(task: Callable[[int, int], T], items: int, work: int) -> list[T]:
    """Call `task(start, stop)` on consecutive parts of `range(items)`; `work` counts row evaluations."""
    parts = max(1, min(thread_count(), items, work // _WORK_PER_THREAD))
    if parts == 1:
        return [task(0, items)]
    edges = [items * part // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(parts) as pool:
        return list(pool.map(task, edges[:-1], edges[1:]))


def thread_pools() -> Any:
    """The controller of the numerical libraries that are loaded now."""
    import numpy  # noqa: F401

    return _thread_pools(len(sys.modules))


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Finding them is slow, and only an import can add one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SerialBlas:
    """BLAS's own threads spin for a while after each product, on the cores that the kernels and chains need.

    The limit is the whole process's, so overlapping steps share it and the last to end lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(thread_pools().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


serial_blas = _SerialBlas()
