"""What one site's file holds of its rows."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from fedstan.approximation import Quadratic, positive_definite
from fedstan.common.records import Number, Since
from fedstan.exchange.base import RECEIVED, Matrix, Name, Part, Remark, Share, Vector, has_control
from fedstan.exchange.soundness import (
    require,
    require_definite,
    require_moderate,
    require_semidefinite,
    symmetric_matrix,
)
from fedstan.formulas import RowCount
from fedstan.formulas.design import Count
from fedstan.formulas.expression import MAX_TERMS
from fedstan.formulas.formula import MAX_COLUMNS
from fedstan.formulas.optional import MOST_OPTIONAL
from fedstan.inference.limits import MOST_LIMITS, Rise
from fedstan.tables.copies import MOST_COPIES

Terms = Annotated[tuple[Remark, ...], Field(max_length=MAX_TERMS, fail_fast=True)]
Spread = Annotated[Number, Field(ge=0)]
EVENTS = "event"  # the level under which Table 1 counts them


class Drawn(Part):
    """How the site's rows were drawn."""

    weighted: bool = Field(description="Whether they have sampling weights")
    clusters: int | None = Field(ge=2, description="The number of clusters that they are in")
    strata: int = Field(ge=1, description="The number of survey strata")
    freedom: Number = Field(ge=2, description="The degrees of freedom of the standard errors")


class Performance(Part):
    """How well the target's own estimate does on the site's rows."""

    value: Number = Field(description="Its AUC, C index or mean loss")
    std_error: Spread = Field(description="The standard error of that")
    below: tuple[Share, Spread] | None = Field(
        description="The share of rows below a quantile, and its standard error"
    )
    optimism: Number | None = Field(
        default=None, description="At the target, the correction for being fitted there"
    )
    optimism_share: Share | None = Field(
        default=None, description="At the target, the share of the covariance behind it"
    )
    curvature: Matrix | None = Field(
        default=None, description="At the target, how the value bends in each coordinate"
    )
    below_rate: Vector | None = Field(
        default=None, description="At the target, the share's slope in each coordinate"
    )


class Rules(Part):
    """The disclosure rules under which a file was written."""

    min_cell: int = Field(strict=True, ge=1, description="The fewest people whom any figure describes")
    policy: Name | None = Field(description="The named export rules")
    step: int = Field(strict=True, ge=1, description="Counts of rows are rounded to a multiple of")


class Characteristic(Part):
    """One line of Table 1."""

    mean: Annotated[Number | None, Since(3)] = Field(default=None, description="Mean")
    sd: Annotated[Spread | None, Since(3)] = Field(default=None, description="Standard deviation")
    median: Annotated[Number | None, Since(3)] = Field(default=None, description="Median, for follow-up time")
    counts: Annotated[dict[Remark, Count | None] | None, Since(3)] = Field(
        default=None, max_length=MAX_TERMS + 1, description="Rows at each level, rounded or withheld"
    )

    def model_post_init(self, context: Any) -> None:
        measured = self.mean is not None and self.sd is not None
        require(measured != (self.counts is not None), "give either counts, or mean and sd")


class Summary(Part):
    """A site's objective at the target's estimate, in the broadcast's coordinates."""

    rows: RowCount = Field(description="Counts of the site's rows")
    score: Vector = Field(min_length=1, description="The score: the objective's slope in each coordinate")
    curvature: Matrix = Field(description="The curvature: how the slope changes")
    score_variance: Matrix = Field(description="The score variance: how much the slope varies among rows")
    explained: Share = Field(description="How well a quadratic fitted the objective, from 0 to 1")
    repaired: bool = Field(description="Whether the score variance had to be repaired")
    information: Annotated[Matrix | None, Since(2)] = Field(
        default=None, description="The precision that the site's predictors promise, which sets its weight"
    )
    rises: Annotated[tuple[tuple[Number, Spread] | None, ...], Since(2)] = Field(
        default=(),
        max_length=MOST_LIMITS,
        description="At each of the broadcast's limits, how much worse the fit is, and the standard error of that",
    )

    uninformed: Annotated[Terms, Since(2)] = Field(
        default=(), description="Terms that the site's rows cannot tell apart"
    )
    unidentified: Annotated[int, Since(2)] = Field(
        default=0,
        strict=True,
        ge=0,
        description="How many shared coordinates the site therefore says nothing of",
    )
    adjusted_for: Annotated[Terms, Since(2)] = Field(
        default=(), description="The names of terms that only this site has; nothing else about them is here"
    )
    drawn: Annotated[Drawn | None, Since(2)] = Field(default=None, description="How the rows were drawn")
    performance: Annotated[Performance | None, Since(2)] = Field(
        default=None, description="How well the target's own estimate does on these rows"
    )
    ties_spread: Annotated[bool, Since(3)] = Field(
        default=False, description="Whether tied outcomes were spread over their rounding intervals"
    )
    characteristics: Annotated[dict[Remark, Characteristic] | None, Since(3)] = Field(
        default=None, max_length=MAX_COLUMNS + MAX_TERMS, description="The site's column of Table 1"
    )
    rules: Annotated[Rules | None, Since(3)] = Field(default=None, description="The site's disclosure rules")
    reweighted: Annotated[bool, Since(3)] = Field(
        default=False, description="Whether complete rows were weighted to stand for those that lack a value"
    )
    copies: Annotated[int | None, Since(3)] = Field(
        default=None,
        strict=True,
        ge=2,
        le=MOST_COPIES,
        description="The number of imputed copies that were pooled",
    )
    lacking: Annotated[tuple[Name, ...], Since(3)] = Field(
        default=(), max_length=MOST_OPTIONAL, description="Optional columns that the site answered without"
    )

    def model_post_init(self, context: Any) -> None:
        rows, d = self.rows, len(self.score)
        require(1 <= rows.used <= rows.read, "rows.used must be from 1 to rows.read")
        require(
            all(count <= rows.read - rows.used for count in rows.dropped.values()),
            "rows.dropped counts more rows than were left out",
        )
        require(not any(map(has_control, rows.dropped)), "rows.dropped holds control characters")
        curvature = symmetric_matrix("curvature", self.curvature, d)
        variance = symmetric_matrix("score_variance", self.score_variance, d)
        if (found := self.performance) is not None and found.optimism is not None:
            symmetric_matrix("performance.curvature", found.curvature or (), d)
            require(
                len(found.below_rate or ()) == d * bool(found.below),
                "performance.below_rate must follow below",
            )
        with np.errstate(all="ignore"):
            require_semidefinite("score_variance", variance)
            if self.information is not None:
                require_definite("information", symmetric_matrix("information", self.information, d))
            # A source whose objective has no minimum here is valid, and is never borrowed from.
            if context == RECEIVED and positive_definite(curvature):
                require_moderate("the implied estimate", np.linalg.solve(curvature, self.score) ** 2)
                require_moderate("the implied covariance", self.quadratic().covariance)

    @classmethod
    def of(
        cls, quadratic: Quadratic, rows: RowCount, rises: Sequence[Rise | None] = (), **others: Any
    ) -> "Summary":
        return cls(
            rows=rows,
            score=quadratic.score.tolist(),
            curvature=quadratic.curvature.tolist(),
            score_variance=quadratic.score_variance.tolist(),
            explained=quadratic.explained,
            repaired=quadratic.repaired,
            information=None if quadratic.information is None else quadratic.information.tolist(),
            rises=tuple(rises),
            unidentified=quadratic.unidentified,
            **others,
        )

    def quadratic(self) -> Quadratic:
        score, curvature, variance = map(np.array, (self.score, self.curvature, self.score_variance))
        information = None if self.information is None else np.array(self.information)
        return Quadratic(
            self.rows.used,
            score,
            curvature,
            variance,
            self.explained,
            self.repaired,
            information,
            self.unidentified,
            np.inf if self.drawn is None else self.drawn.freedom,
        )
