"""An objective that is written in R."""

from collections.abc import Callable

import numpy as np

from fedstan.bridge import wire
from fedstan.common.arrays import Array
from fedstan.errors import FedstanError


def losses_in_r(call: Callable[[list], wire.Vector]) -> Callable[..., Array]:
    """`call` gives R's function its arguments, and returns the losses, or the text of an error."""

    def losses(theta: Array, x: Array, *others: Array) -> Array:
        rows = [_array(part) if x.ndim == 2 else list(map(_array, part)) for part in (x, *others)]
        value = call([_array(theta), *rows])
        if value.kind == "character":
            raise FedstanError(f"in R, {value.values[0]}")
        return value.numbers()

    return losses


def _array(values: Array) -> wire.Vector:
    shape = {"dim": wire.Vector("integer", values.shape)} if values.ndim > 1 else {}
    return wire.Vector("double", np.ravel(values, "F"), shape)
