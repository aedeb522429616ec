"""How kernels are compiled, cached and spread over threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

from fedstan.cache import cache_dir
from fedstan.errors import FedstanError
from fedstan.sampling.cmdstan.processes import core_count

T = TypeVar("T")

# Below this many row evaluations, starting a thread costs more than it saves.
_WORK_PER_THREAD = 400_000


def kernel(*, fastmath: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use into the per-user cache, so that a read-only install compiles once too."""

    def decorate(function: Callable[..., Any]) -> Any:
        previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = previous or str(cache_dir() / "numba")  # type: ignore[attr-defined]
        try:
            # Forced inlining makes a kernel round alike when newly compiled and when read from the cache.
            flags = {"reassoc", "contract", "nsz", "nnan"} if fastmath else False
            return numba.njit(cache=True, nogil=True, fastmath=flags, error_model="numpy", forceinline=True)(
                function
            )
        except RuntimeError as error:
            raise FedstanError(
                f"numba cannot keep compiled code ({error}). Set FEDSTAN_CACHE to a folder that you can write to."
            ) from error
        finally:
            numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]

    return decorate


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
