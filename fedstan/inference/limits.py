"""Whether the data rule out infinite coefficients. A limit is a direction in which they might be infinite."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fedstan.common.arrays import Array
from fedstan.models.objective import Objective

Rise = tuple[float, float]  # how much worse the fit is at a limit, and the standard error of that

_RULED_OUT = 4.0  # standard errors: beyond any level of confidence in use
MOST_LIMITS = 240


def standing_limits(
    objective: Objective, coefficients: Array, candidates: Iterable[Array]
) -> list[tuple[Array, Rise]]:
    """The limits that the target's rows leave in any doubt, the likeliest first."""
    distinct = {(direction + 0.0).tobytes(): direction + 0.0 for direction in candidates if direction.any()}
    rises = ((direction, objective.rise(coefficients, direction)) for direction in distinct.values())
    standing = [(direction, rise) for direction, rise in rises if rise and rise[0] <= _RULED_OUT * rise[1]]
    return sorted(standing, key=lambda limit: -limit_p_value([limit[1]], [1.0]))[:MOST_LIMITS]


def limit_p_value(rises: Sequence[Rise | None], shares: Sequence[float]) -> float:
    """Of a limit, from the sites' rises and their shares of the estimate. It is one-sided, as a limit has one side."""
    terms = np.array(
        [np.multiply(rise, share) for rise, share in zip(rises, shares, strict=True) if rise is not None]
    )
    error = np.linalg.norm(terms[:, 1])
    return math.erfc(terms[:, 0].sum() / error / math.sqrt(2)) / 2 if error > 0 else 1.0
