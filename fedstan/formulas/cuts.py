"""``cut`` at fixed breaks, with R's intervals and R's names for them."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.notice import Notice


def checked(options: Mapping[str, Any], refuse: Callable[[str], Exception]) -> dict[str, Any]:
    """The options in full, with the breaks in order and a label for each interval."""
    breaks, right, lowest = (
        options.get("breaks"),
        options.get("right", True),
        options.get("include.lowest", False),
    )
    numbers = isinstance(breaks, tuple) and all(isinstance(value, float) for value in breaks)
    if not (isinstance(breaks, tuple) and numbers and 3 <= len(set(breaks)) == len(breaks)):
        raise refuse(
            "every site must cut alike, so list three or more breaks, as in cut(age, c(-Inf, 50, 70, Inf))"
        )
    if not (isinstance(right, bool) and isinstance(lowest, bool)):
        raise refuse(Notice("right and include.lowest must be {yes:value} or {no:value}", yes=True, no=False))
    breaks = tuple(sorted(breaks))
    labels = options.get("labels", _interval_names(breaks, right, lowest))
    texts = isinstance(labels, tuple) and all(isinstance(text, str) and text.strip() for text in labels)
    if not texts or not len(set(labels)) == len(labels) == len(breaks) - 1:
        raise refuse(f"labels must be {len(breaks) - 1} different names, one for each interval")
    return {"breaks": breaks, "labels": labels, "right": right, "include.lowest": lowest}


def _interval_names(breaks: tuple[float, ...], right: bool, lowest: bool) -> tuple[str, ...]:
    for digits in range(3, 18):
        ends = [f"{value + 0.0:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    if (breaks[0], breaks[-1]) == (-math.inf, math.inf):
        ends[-1] = " Inf"  # R pads the two to one width
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
    if lowest and right:
        names[0] = f"[{names[0][1:]}"
    elif lowest:
        names[-1] = f"{names[-1][:-1]}]"
    return tuple(names)


def intervals(values: Array, options: Mapping[str, Any]) -> Array:
    """Each value's interval, or -1 if it is outside them all."""
    breaks, right = np.array(options["breaks"]), options["right"]
    codes = np.searchsorted(breaks, values, "left" if right else "right") - 1
    if options["include.lowest"]:
        codes[values == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    return np.where(codes < len(breaks) - 1, codes, -1)
