"""The array type of the numerical core, and work on many rows a block at a time."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_BLOCK = 4096  # rows, few enough to stay in the cache


def blocks(rows: int) -> Iterator[slice]:
    return (slice(first, min(first + _BLOCK, rows)) for first in range(0, rows, _BLOCK))


def sum_of_blocks(task: Callable[[slice], Any], rows: int) -> Any:
    return sum(map(task, blocks(rows)))


def gram(columns: Array, weights: Array) -> Array:
    """`columns * weights @ columns.T` for weights from 0 up, with no copy of the whole."""
    roots = np.sqrt(weights)
    return sum_of_blocks(lambda rows: (block := columns[:, rows] * roots[rows]) @ block.T, len(roots))


def median(values: Array) -> Any:
    """Along the last axis, for values without NaN. Up to a few thousand, it is several times as quick as NumPy's."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def few_values(values: Array) -> dict[float, int]:
    """Count each value of a column with one or two values, or of a genotype. Other columns give nothing."""
    if len(set(values[:16].tolist())) > 3:
        return {}
    low, high = float(values.min()), float(values.max())
    candidates = (0.0, 1.0, 2.0) if (low, high) == (0, 2) else (low, high)
    counts = {value: int(np.count_nonzero(values == value)) for value in candidates}
    return {value: n for value, n in counts.items() if n} if sum(counts.values()) == len(values) else {}


def classes_of(values: Array, most: int = 12) -> list[float]:
    """The distinct values of an outcome that has few, from the lowest. Other outcomes give nothing."""
    if len(set(values[:256].tolist())) > most:
        return []
    found = list(few_values(values)) or np.unique(values).tolist()
    return found if len(found) <= most else []


def significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
