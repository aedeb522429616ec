"""One site's complete rows as arrays."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from fedstan.common.arrays import Array
from fedstan.common.records import Record
from fedstan.common.sample import INDEPENDENT, Sample
from fedstan.formulas.adjusters import columns_of
from fedstan.formulas.coding import Layout
from fedstan.formulas.evaluation import Rows
from fedstan.tables.extract import Extract

# The ends of two reasons for dropping rows.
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
class Origin:
    """The table behind a design, as the disclosure rules need it."""

    extract: Extract
    rows: Rows
    plan: Layout
    reads: dict[
        str, tuple[str, ...]
    ]  # the columns of each term, own term and extra column, and of the offset

    @cached_property
    def positions(self) -> Array:
        """Of the design's rows in the table."""
        return self.rows.kept(np.arange(self.rows.total))

    @cached_property
    def imputed(self) -> Array:
        """Which of the table's rows differ between completed copies, in a column that the model reads."""
        read = {*self.plan.needed, *columns_of(self.extract.adjust_for)}
        masks = [mask for name, mask in self.extract.filled.items() if name in read]
        return np.any(masks, axis=0) if masks else np.zeros(0, bool)


@dataclass(frozen=True, eq=False)
class Design:
    """One site's complete rows as arrays."""

    x: Array
    y: Array
    extra: Array
    terms: tuple[str, ...]
    rows: RowCount
    levels: dict[str, int]
    own: Array  # the columns of the terms that only this site has, centred
    adjusted_for: tuple[str, ...]
    sample: Sample = INDEPENDENT
    offset: Array | None = None
    event: Array | None = None  # of a censored outcome, whose times are `y`
    strata: Array | None = None  # by row, from 0: only rows of one stratum are compared
    origin: Origin | None = None
    lacking: tuple[str, ...] = ()  # optional columns, whose terms it does without
    entry: Array | None = None  # when follow-up starts, if late
    competing: Array | None = None  # whether it ends in a competing event
    person: Array | None = None  # by row, from 0, if some people have several spells

    @property
    def source(self) -> Origin:
        assert self.origin is not None, "the table has been freed"
        return self.origin

    @property
    def described(self) -> Array:
        """The positions in the table of all whom a fit tells of: its rows, and any that their weights stand for."""
        origin, response = self.source, self.sample.response
        if response is None:
            return origin.positions
        lacking = np.any([stage.residual < 0 for stage in response.stages], axis=0)
        lacking[response.places] = True
        return response.people[lacking]

    def without_origin(self) -> "Design":
        """So that the table can be freed. Unlike `replace`, it keeps what has been computed."""
        freed = copy.copy(self)
        vars(freed)["origin"] = None
        return freed

    @cached_property
    def gram(self) -> Array:
        return self.x.T @ self.x

    @cached_property
    def means(self) -> Array:
        return self.x.mean(axis=0)

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        return self.x.min(axis=0), self.x.max(axis=0)

    @cached_property
    def deviations(self) -> Array:
        """Each term's standard deviation. The Gram matrix gives it, unless the mean has taken its digits."""
        variances = self.gram.diagonal() / len(self.x) - self.means**2
        varying = np.less(*self.ranges)
        for j in np.flatnonzero(varying & (variances < 1e-3 * self.means**2)):
            variances[j] = self.x[:, j].var()
        return np.sqrt(np.where(varying, variances, 0.0))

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
