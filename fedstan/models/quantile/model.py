"""Quantile regression."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from fedstan.common.arrays import Array
from fedstan.common.records import Since
from fedstan.common.special import chi_squared_tail
from fedstan.errors import UnsuitableDataError, warn
from fedstan.formulas import Coding, Design
from fedstan.models.bulk import sample_of
from fedstan.models.checks import check_design
from fedstan.models.declaration import Model
from fedstan.models.linear import whitener
from fedstan.models.model import Assessment, Family, Measure
from fedstan.models.objective import Objective
from fedstan.models.quantile.declaration import Quantile  # noqa: F401  (pickles of 0.2 name it here)
from fedstan.models.quantile.heaps import spread_ties
from fedstan.notice import Notice
from fedstan.stored import Fixed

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

    def title(self) -> str:
        return f"Quantile regression at tau = {self.tau:g}"

    def subject(self, outcome: str, highest: str | None) -> str:
        place = f"{100 * self.tau:.10g}"
        ending = (
            "th" if place in ("11", "12", "13") else {"1": "st", "2": "nd", "3": "rd"}.get(place[-1], "th")
        )
        return (
            f"the median of {outcome}" if self.tau == 0.5 else f"the {place}{ending} percentile of {outcome}"
        )

    def as_published(self) -> Family:
        return self.model_copy(update={"spread_ties": False})

    def sandwich_noise(self, n: int, d: int) -> float:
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
