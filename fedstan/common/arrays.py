"""The array type of the numerical core, and work on many rows a block at a time."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_BLOCK = 4096  # rows, few enough to stay in the cache


def blocks(rows: int) -> Iterator[slice]:
    return (slice(first, min(first + _BLOCK, rows)) for first in range(0, rows, _BLOCK))


def sum_of_blocks(task: Callable[[slice], Any], rows: int) -> Any:
    return sum(map(task, blocks(rows)))
