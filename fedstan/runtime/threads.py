"""How many cores fedstan uses, and for what."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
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


def in_threads(task: Callable[[int, int], T], items: int, work: int) -> list[T]:
    """Call `task(start, stop)` on consecutive parts of `range(items)`; `work` counts row evaluations."""
    parts = max(1, min(thread_count(), items, work // _WORK_PER_THREAD))
    if parts == 1:
        return [task(0, items)]
    edges = [items * part // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(parts) as pool:
        return list(pool.map(task, edges[:-1], edges[1:]))


@cache
def _blas() -> Any:
    import numpy  # noqa: F401  (the controller sees only libraries that are loaded already)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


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
                self._limit.enter_context(_blas().limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


serial_blas = _SerialBlas()
