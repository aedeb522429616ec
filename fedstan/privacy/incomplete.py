"""The people who lack a value. No row of theirs is fitted, but the weights of the others hold sums over them."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.privacy.leverage import carried_by_few


def set_apart(features: Array, person: Array | None, *, least: int) -> Array:
    """Which of their rows must not be weighted for, so that each such sum rests on `least` people or more."""
    apart = np.zeros(len(features), bool)
    while least > 1:
        rest = np.flatnonzero(~apart)
        owners = None if person is None else np.unique(person[rest], return_inverse=True)[1]
        if (len(rest) if owners is None else owners.max(initial=-1) + 1) < least:
            return np.ones(len(features), bool)
        columns = features[rest] if apart.any() else features
        if not (found := [one.rows for one in carried_by_few([columns], None, owners, least)]):
            break
        apart[rest[np.concatenate(found)]] = True
    return apart
