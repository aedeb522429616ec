"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any

import numba

from fedstan.errors import FedstanError
from fedstan.runtime.cache import cache_dir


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


def inlined(function: Callable[..., Any]) -> Any:
    """For a function that receives another as an argument, which numba cannot cache by itself."""
    return numba.njit(inline="always")(function)
