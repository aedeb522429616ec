"""One site's complete rows as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from fedstan.common.arrays import Array
from fedstan.common.records import Record
from fedstan.common.sample import INDEPENDENT, Sample

# The ends of two reasons for dropping rows. Such rows are a group, which a file must not count if it is small.
UNSEEN, BEYOND_BREAKS = ": level not at the target", ": outside the breaks"
Count = Annotated[int, Field(ge=0, le=10**12)]


class RowCount(Record):
    """Rows read and used. A row that lacks two columns counts under both in `dropped`."""

    read: Count = Field(description="Rows read")
    used: Count = Field(description="Rows used")
    dropped: dict[Annotated[str, Field(max_length=300)], Count] = Field(
        default_factory=dict,
        max_length=600,
        description="Rows left out, by the column that was missing or other reason",
    )


@dataclass(frozen=True, eq=False)
class Design:
    """One site's complete rows as arrays, with the counts that the disclosure rules need."""

    x: Array
    y: Array
    extra: Array
    terms: tuple[str, ...]
    rows: RowCount
    cells: dict[str, int]
    levels: dict[str, int]
    members: dict[str, Array]  # the rows of each cell that holds under a tenth of them
    kept: Array | None  # which of the table's rows these are, unless all
    own: Array  # the columns of the terms that only this site has, centred
    adjusted_for: tuple[str, ...]
    sample: Sample = INDEPENDENT
    offset: Array | None = None
    event: Array | None = None  # of a censored outcome, whose times are `y`
    strata: Array | None = None  # by row, from 0: only rows of one stratum are compared

    @cached_property
    def gram(self) -> Array:
        return self.x.T @ self.x

    def within_strata(self) -> "Design":
        """With each column about its stratum's mean, which is all that comparisons within strata can see."""
        if (strata := self.strata) is None:
            return self

        def centred(x: Array) -> Array:
            sizes, out = np.bincount(strata), np.empty(x.shape, order="F")
            for column, rest in zip(x.T, out.T, strict=True):
                rest[:] = column - (np.bincount(strata, column) / sizes)[strata]
                rest *= np.abs(rest).max() > 1e-10 * np.abs(column).max()  # else it is only rounding
            return out

        return replace(self, x=centred(self.x), own=centred(self.own), strata=None)
