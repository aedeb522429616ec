"""Whether a few people hold nearly all of a sum of squares, so that it describes them and not the rest."""

import numpy as np

from fedstan.common.arrays import Array

DOMINANT = 0.9  # of the sum, as in the dominance rule that output checkers use
_APART = 4.0  # a group stands apart when its least member holds this many times what the next person does


def dominant(held: Array, total: float, least: int) -> Array | None:
    """The positions of under `least` people who hold nearly all of the total, if there are such.

    A group must also stand apart from the next person, or any 19 would dominate a level of 20. A handful need not.
    """
    most = min(least - 1, len(held))
    if most < 1 or not total > 0 or most * held.max() < DOMINANT * total:
        return None
    bar = np.partition(held, -min(most + 1, len(held)))[-min(most + 1, len(held))]
    order = np.flatnonzero(held >= bar)
    order = order[np.argsort(-held[order], kind="stable")][: most + 1]
    shares = np.append(held[order] / total, 0.0)[: most + 1]
    gaps = shares[:-1] / np.maximum(shares[1:], 1e-14)
    handful = np.arange(most) < max(2, most // 3)
    holds = (np.cumsum(shares[:-1]) >= DOMINANT) & ((gaps >= _APART) | handful)
    return order[: np.argmax(gaps * holds) + 1] if holds.any() else None
