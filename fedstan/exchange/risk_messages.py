"""The files of a risk model and of its validation at a site."""

from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from fedstan.common.records import Number
from fedstan.exchange.base import Hash, Matrix, Name, Part, Remark, Remarks, Share, Vector
from fedstan.exchange.checklist import Sent, risk_lines, validation_lines
from fedstan.exchange.encoding import Extent
from fedstan.exchange.file import Message, Sealed, named_format
from fedstan.exchange.soundness import require
from fedstan.exchange.summary import Rules, Spread
from fedstan.formulas import Coding
from fedstan.formulas.coding import Positive
from fedstan.formulas.design import Count
from fedstan.formulas.formula import parse
from fedstan.inference.limits import MOST_LIMITS
from fedstan.models.rank.model import RankFamily

MOST_TIMES, MOST_GROUPS = 12, 40
Figure = tuple[Number, Spread]  # an estimate and its standard error
Freedom = Annotated[Number, Field(ge=2)]


class Compared(Part):
    """A cross-validated measure. Each figure is an estimate and its standard error."""

    rank: Figure = Field(description="Of the risk model")
    regression: Figure = Field(description="Of logistic or Cox regression at the site alone")
    difference: Figure = Field(description="The first less the second")


class Curve(Part):
    """From the score u to the risk's linear predictor, a + b u + c log cosh u."""

    time: Positive | None = Field(description="The time of the risk")
    shape: tuple[Number, Positive, Number] = Field(description="The curve's a, b and c")
    errors: Matrix = Field(description="A square root of their covariance, given the score")
    response: Matrix = Field(
        description="How they change for a standard error of each coordinate of the score"
    )
    shrinkage: Share = Field(description="The factor by which b and c were shrunk for optimism")
    events: Count = Field(description="People with the event")
    comparison: dict[Literal["auc", "brier"], Compared] | None = Field(description="Beside regression")


class Limit(Part):
    """A direction in which the coefficients may be infinite."""

    direction: Vector = Field(description="The direction")
    usual: Number = Field(description="How far it moves a score that many people share, or else 0")
    p_value: Share = Field(description="The p-value of going all the way")


class RiskRecord(Sealed):
    """A score and the curves that turn it into risks. It holds no reply and no row."""

    noun: ClassVar[str] = "risk model"
    extent: ClassVar[Extent] = Extent(2_000_000, 40_000, 40_000)

    format: Literal["fedstan.risk"] = named_format("fedstan.risk")
    version: int = Field(default=3, strict=True, ge=3, le=3, description="The version of its format")
    site: Name = Field(description="The target")
    broadcast: Hash = Field(description="The id of the study's broadcast")
    method: Name = Field(description="The estimate that the score is")
    model: RankFamily = Field(description="The model")
    coding: Coding = Field(description="How the columns become terms")
    means: Vector = Field(description="About the mean of each term, which the score subtracts")
    coefficients: Vector = Field(description="What the score then multiplies each by")
    loadings: Matrix = Field(description="A square root of the coefficients' covariance")
    limits: tuple[Limit, ...] = Field(
        max_length=MOST_LIMITS, description="Where coefficients may be infinite"
    )
    start: Spread = Field(description="The time from which risks run")
    curves: tuple[Curve, ...] = Field(
        min_length=1, max_length=MOST_TIMES, description="A curve for each time"
    )
    people: Count = Field(description="People to whom the curves were fitted")
    fingerprint: Count = Field(description="Six digits by which those same rows can be recognised")
    freedom: Freedom | None = Field(description="The degrees of freedom of the standard errors")
    rules: Rules = Field(description="The site's disclosure rules")
    warnings: Remarks = Field(description="Warnings")

    @property
    def times(self) -> tuple[float, ...]:
        return tuple(curve.time for curve in self.curves if curve.time is not None)

    @model_validator(mode="after")
    def _sound(self, info: ValidationInfo) -> Self:
        def shaped(matrix: Matrix, lines: int, length: int) -> bool:
            return [len(line) for line in matrix] == [length] * lines

        p, formula = len(self.coding.terms), parse(self.coding.formula)
        require(
            self.model.agrees_with(self.coding) and not formula.strata, "model does not agree with coding"
        )
        vectors = (self.means, self.coefficients, *(limit.direction for limit in self.limits))
        require(
            all(len(one) == p for one in vectors) and shaped(self.loadings, p, p - 1),
            "give one entry for each term",
        )
        require(all(np.any(limit.direction) for limit in self.limits), "a limit must have a direction")
        timed = formula.outcome.op == "Surv"
        require(
            len(self.times) == len(self.curves) * timed and (timed or len(self.curves) == 1),
            "give times if the outcome is censored, and otherwise one curve",
        )
        require(all(a < b for a, b in pairwise((self.start, *self.times))), "times must rise from start")
        require(self.start == 0 or formula.entry is not None, "start needs late entry")
        for curve in self.curves:
            require(abs(curve.shape[2]) <= curve.shape[1], "a curve must rise with the score")
            require(
                shaped(curve.errors, 3, 3) and shaped(curve.response, 3, p - 1),
                "a curve's errors are misshapen",
            )
            require(curve.comparison is None or len(curve.comparison) == 2, "compare both auc and brier")
        self._require_seal(info.context)
        return self

    def _sent(self, model: str) -> list[Sent]:
        events = {curve.time: curve.events for curve in self.curves}
        lines = risk_lines(self.rules, self.people, events, len(self.means), len(self.warnings))
        return [
            Sent(self.site, model, self.software, None, self.warnings, True, lines=lines, rules=self.rules)
        ]


class Band(Part):
    """People with like risks: a point of the calibration curve."""

    people: Count = Field(description="People")
    expected: Share = Field(description="Their mean predicted risk")
    observed: Share = Field(description="Their observed risk")
    std_error: Spread = Field(description="The standard error of that")


class Threshold(Part):
    """What would follow from treating everyone whose risk is at least this."""

    risk: Annotated[Share, Field(lt=1)] = Field(description="The threshold")
    true_positive: Share = Field(description="The share of everyone who would be treated and have the event")
    false_positive: Share = Field(description="The share who would be treated and not have it")


class Checked(Part):
    """One subgroup at one time. Each measure is an estimate and its standard error."""

    group: Remark | None = Field(description="The subgroup, if it is not everyone")
    time: Positive | None = Field(description="The time of the risk")
    people: Count = Field(description="People")
    events: Count = Field(description="People with the event")
    auc: Figure = Field(description="The AUC")
    slope: Figure = Field(description="The calibration slope")
    observed_expected: Figure = Field(description="The observed risk over the mean predicted one")
    brier: Figure = Field(description="The Brier score")
    bands: tuple[Band, ...] = Field(min_length=1, max_length=20, description="The calibration curve")
    thresholds: tuple[Threshold, ...] = Field(
        min_length=1, max_length=120, description="For net benefit and the ROC curve"
    )


class ValidationRecord(Message):
    """How well a risk model does at one site."""

    noun: ClassVar[str] = "validation"
    extent: ClassVar[Extent] = Extent(20_000_000, 400_000, 800_000)

    format: Literal["fedstan.validation"] = named_format("fedstan.validation")
    version: int = Field(default=3, strict=True, ge=3, le=3, description="The version of its format")
    site: Name = Field(description="The site")
    risk: Hash = Field(description="The id of the risk model")
    apparent: bool = Field(
        description="Whether the model was fitted to these very rows, with no correction for that"
    )
    by: Name | None = Field(description="The column of the subgroups")
    checks: tuple[Checked, ...] = Field(
        min_length=1, max_length=MOST_TIMES * (MOST_GROUPS + 1), description="Each subgroup at each time"
    )
    freedom: Freedom | None = Field(description="The degrees of freedom of the standard errors")
    rules: Rules = Field(description="The site's disclosure rules")
    warnings: Remarks = Field(description="Warnings")

    @model_validator(mode="after")
    def _sound(self) -> Self:
        keys = [(one.group, one.time) for one in self.checks]
        require(
            len(set(keys)) == len(keys) and keys[0][0] is None, "give everyone first, and each subgroup once"
        )
        require(len({time is None for _, time in keys}) == 1, "give a time for every check, or for none")
        require(all(one.thresholds[0].risk == 0 for one in self.checks), "thresholds must start at 0")
        return self

    def _sent(self, model: str) -> list[Sent]:
        lines = [
            line
            for one in self.checks
            for line in validation_lines(
                self.rules,
                one.group,
                one.time,
                (one.people, one.events),
                [b.people for b in one.bands],
                len(one.thresholds),
            )
        ]
        lines.append(
            (
                "Warnings, freedom, own rows",
                f"{len(self.warnings) + 2} items",
                "none",
                "fixed sentences; rounded",
            )
        )
        return [
            Sent(self.site, model, self.software, None, self.warnings, False, lines=lines, rules=self.rules)
        ]
