"""Quantile regression."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from fedstan.common.arrays import Array
from fedstan.common.records import Since
from fedstan.common.special import chi_squared_tail
from fedstan.common.validation import number
from fedstan.errors import FedstanError, UnsuitableDataError, warn
from fedstan.formulas import Coding, Design, code_target
from fedstan.models.bulk import sample_of
from fedstan.models.checks import check_design
from fedstan.models.linear import whitener
from fedstan.models.model import Assessment, Family, Measure, Model, require_uncensored
from fedstan.models.objective import Objective
from fedstan.models.quantile.heaps import spread_ties
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.table import Data

_TAIL_ROWS_PER_TERM, _UNEVEN_TAIL_ROWS_PER_TERM = 5, 20


def _uneven_spread(design: Design) -> bool:
    """Whether the predictors explain the ranks of the absolute least-squares residuals."""
    q = design.x @ whitener(design.x)
    ranks = np.argsort(np.argsort(np.abs(design.y - q @ (design.y @ q)), kind="stable"), kind="stable")
    explained = (ranks - ranks.mean()) / ranks.std() @ q
    return bool(chi_squared_tail(len(explained), explained @ explained) < 0.001)


def _warn_of_ties(recorded: Array, outcome: Array, tau: float) -> None:
    """`outcome` is what the fit takes: `recorded`, spread or not, less any offset."""
    y = sample_of(outcome)
    _, counts = np.unique(y, return_counts=True)
    # Conditional quantiles spread around the marginal one, so a tie some way off still meets the fit.
    through = np.cumsum(counts) / len(y)
    tied = counts[(through >= tau / 3) & (through - counts / len(y) <= (2 + tau) / 3)].max()
    low, high = (np.count_nonzero(recorded == end) for end in (recorded.min(), recorded.max()))
    floor, ceiling = low / len(recorded), high / len(recorded)
    on_floor = floor > tau and low > _TAIL_ROWS_PER_TERM
    if on_floor or (ceiling > 1 - tau and high > _TAIL_ROWS_PER_TERM):
        end, side, bound = ("floor", "above", floor) if on_floor else ("ceiling", "below", 1 - ceiling)
        warn(
            Notice(
                "The outcome has heavy ties: {share:.0%} of rows are at its {end}, and this quantile lies on it.",
                share=floor if on_floor else ceiling,
                end=end,
            )
            + Notice(
                " Coefficients there are about zero whatever the predictors do, and their intervals and p-values do "
                "not hold. Choose a tau well {side} {bound:.2f}, a censored objective ({fs.Custom:call}), or the rank "
                "model.",
                side=side,
                bound=bound,
            ),
            shared=Fixed.HEAVY_TIES,
        )
    elif tied > 0.1 * len(y) + 2:
        warn(
            Notice("The outcome has heavy ties: {share:.0%} of rows share one value.", share=tied / len(y))
            + Notice(
                " The model assumes a continuous outcome, so its estimates and intervals may be wrong. For a "
                "detection limit use a censored objective ({fs.Custom:call}); otherwise a finer measurement, or "
                "the rank model."
            ),
            shared=Fixed.HEAVY_TIES,
        )


def _residuals(design: Design, coefficients: Array) -> Array:
    """Of the outcome as it was recorded."""
    return design.y - design.x @ coefficients - (0.0 if design.offset is None else design.offset)


class QuantileFamily(Family):
    kind: Literal["quantile"] = Field(default="quantile", description="Its kind")
    tau: float = Field(strict=True, gt=0, lt=1, description="The quantile")
    spread_ties: Annotated[bool, Since(2)] = Field(
        default=False, description="Whether sites spread a rounded outcome over its intervals"
    )

    @classmethod
    def freeze(cls, model: "Quantile", data: Data, least: int) -> tuple[Family, Coding, Design]:
        family = cls(tau=model.tau, spread_ties=model.spread_ties)
        return family, *code_target(model.formula, data, outcome="numeric", least=least)

    def title(self) -> str:
        return f"Quantile regression at tau = {self.tau:g}"

    def as_published(self) -> Family:
        return self.model_copy(update={"spread_ties": False})

    def strain(self, n: int, d: int) -> float:
        return d / (n * self.tau * (1 - self.tau))

    def measure(self, coding: Coding) -> Measure:
        return Measure("check loss", tau=self.tau)

    def _outcome(self, design: Design) -> Array:
        """The design's own array, unless ties are spread."""
        if not self.spread_ties:
            return design.y
        sample = design.sample
        stratum = None if sample.stratum is None else sample.stratum[sample.cluster]
        traits = [one for one in (sample.weights, design.offset, stratum, sample.cluster) if one is not None]
        return spread_ties(design.y, design.x, design.gram, traits)

    def assess(self, design: Design, coefficients: Array, own: Model | None) -> list[Assessment]:
        residuals = (_residuals(design, one) for one in coefficients)
        return [Assessment.of_mean(r * (self.tau - (r < 0)), design.sample) for r in residuals]

    def below(self, design: Design, coefficients: Array) -> Array:
        return _residuals(design, coefficients) < 0

    def objective(self, design: Design, own: Model | None, *, sampled: bool) -> Objective:
        from fedstan.models.quantile.objective import CheckLoss

        check_design(design)
        n, p = design.x.shape
        beyond = n * min(self.tau, 1 - self.tau)
        if beyond < 1:
            raise UnsuitableDataError(
                Notice(
                    "Too few rows for tau = {tau:g}: of {n}, none is expected beyond that quantile. ",
                    tau=self.tau,
                    n=n,
                )
                + Notice("Choose a tau nearer 0.5."),
                shared=Fixed.TOO_FEW_BEYOND.about(rows=1 / min(self.tau, 1 - self.tau)),
            )
        if beyond < _TAIL_ROWS_PER_TERM * p:
            warn(
                Notice(
                    "Only about {beyond:.0f} rows lie beyond tau = {tau:g}, for {p} terms; intervals need "
                    "{needed} to hold their level.",
                    beyond=beyond,
                    tau=self.tau,
                    p=p,
                    needed=_TAIL_ROWS_PER_TERM * p,
                )
                + Notice(" Use a less extreme tau, or fewer terms."),
                shared=Fixed.THIN_TAIL,
            )
        elif (
            beyond < _UNEVEN_TAIL_ROWS_PER_TERM * p and abs(self.tau - 0.5) > 0.25 and _uneven_spread(design)
        ):
            warn(
                Notice(
                    "The outcome's spread changes with the predictors, and only about {beyond:.0f} rows lie beyond "
                    "tau = {tau:g}.",
                    beyond=beyond,
                    tau=self.tau,
                )
                + Notice(
                    " Slopes are then biased towards the centre's, and intervals after borrowing "
                    "can fall short of their level. Use a less extreme tau or fewer terms, or the robust interval."
                ),
                shared=Fixed.UNEVEN_TAIL,
            )
        spread = self._outcome(design)
        outcome = spread if design.offset is None else spread - design.offset
        _warn_of_ties(design.y, outcome, self.tau)
        objective = CheckLoss(design.x, outcome, self.tau, design.gram, design.sample)
        objective.ties_spread = spread is not design.y
        return objective


@dataclass(frozen=True)
class Quantile(Model):
    """Linear quantile regression.

    Parameters
    ----------
    formula
        Such as ``"sbp ~ age + bmi + sex"``. A term ``offset(x)`` has its coefficient fixed at 1.
    tau
        The quantile, strictly between 0 and 1.
    site_specific
        Terms that may differ between sites, usually ``["Intercept"]``. They are not tested or borrowed.
    spread_ties
        Spread the ties of a rounded outcome over their intervals, and so estimate the quantile of what was measured.
        A floor or a ceiling is never spread. False takes the outcome as it is, as R's quantreg does.
    optional
        Columns that a source may lack. One that has too few values of them lends what it knows of the other terms.

    Examples
    --------
    >>> Quantile("sbp ~ age + bmi", tau=0.9, site_specific=["Intercept"]).tau
    0.9
    """

    tau: float = field(default=0.5, kw_only=True)
    site_specific: Sequence[str] = field(default=(), kw_only=True)
    spread_ties: bool = field(default=True, kw_only=True)
    optional: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_uncensored(self.formula)
        object.__setattr__(self, "tau", number("tau", self.tau, above=0, below=1))
        if not isinstance(self.spread_ties, bool | np.bool_):
            raise FedstanError(
                Notice(
                    "{spread_ties:name} is {given:value}. Give {yes:value} or {no:value}.",
                    given=self.spread_ties,
                    yes=True,
                    no=False,
                )
            )
        object.__setattr__(self, "spread_ties", bool(self.spread_ties))
