"""AUC maximisation and maximum rank correlation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from fedstan.common.arrays import Array, few_values
from fedstan.common.noise import NO_NOISE, Noise
from fedstan.common.records import Since
from fedstan.errors import FedstanError, UnsuitableDataError, warn
from fedstan.formulas import Coding, Design, code_target
from fedstan.formulas.coding import Positive
from fedstan.formulas.formula import parse
from fedstan.formulas.moments import blurred_moments
from fedstan.models.bulk import sample_of
from fedstan.models.checks import check_design
from fedstan.models.declaration import Model
from fedstan.models.model import Assessment, Family, Measure, unknown_term
from fedstan.models.objective import Objective
from fedstan.models.rank.declaration import Rank
from fedstan.models.rank.risk_sets import FollowUp, paired
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.table import Data

if TYPE_CHECKING:
    from fedstan.models.rank.comparisons import Comparisons

_CONTINUOUS = 10  # distinct values
_MANY_TERMS = 7
_CLIMBS = 60
_EVENTS_PER_TERM, _SAFE_EVENTS_PER_TERM = 2, 8


def _deviations(design: Design, least: int) -> Array:
    """Each term's standard deviation, with noise. A constant term gets 1, and is refused when the design is checked."""
    n, weights, (low, high) = len(design.y), design.sample.weights, design.ranges
    exact = design.deviations * np.sqrt(n / (n - 1))
    if weights is not None:
        exact = np.sqrt(weights @ (design.x - weights @ design.x / n) ** 2 / (n - 1))
    noise = Noise.of(design.x[:, 0], design.x, design.deviations) if least > 1 else NO_NOISE
    furthest = np.maximum(high - design.means, design.means - low)
    return np.array(
        [
            blurred_moments(0.0, exact[j], furthest[j], n, noise, f"term {j}")[1] if low[j] < high[j] else 1.0
            for j in range(len(exact))
        ]
    )


def follow_up(design: Design) -> FollowUp | None:
    return None if design.event is None else FollowUp(design.y, design.event, design.entry, design.competing)


def _pairs_in_words(coding: Coding, horizon: float | None) -> str:
    """What late entry and competing events do to the comparisons, if the outcome has either."""
    said = []
    if parse(coding.formula).entry is not None:
        said.append("Entry was late, so each event was compared with those under observation at its time")
        said[0] += "." if horizon is None else f", up to a horizon of {horizon:g}."
    if coding.cause is not None:
        said.append(
            f"The event of interest was cause {coding.cause}. "
            "People with a competing event remained controls, weighted "
            "by their chance of still being observed, so the score orders the cumulative incidence."
        )
    return " ".join(said)


class RankFamily(Family):
    """Reported coefficients are the direction times `spread`, divided by its length or by that of `anchor`."""

    centred: ClassVar[bool] = True

    kind: Literal["rank"] = Field(default="rank", description="Its kind")
    scale: str = Field(max_length=2000, description="The scale on which coefficients are reported")
    spread: tuple[Positive, ...] = Field(
        min_length=2,
        description="Each term's standard deviation at the target, or 1 where the scale needs none",
    )
    anchor: int | None = Field(None, strict=True, ge=0, description="The position, from 0, of the fixed term")
    horizon: Annotated[Positive | None, Since(2)] = Field(
        default=None, description="The time up to which events count, with Uno's weights"
    )
    binary: Annotated[bool, Since(2)] = Field(
        default=False, description="Whether the target's outcome is known to have two values"
    )

    @classmethod
    def freeze(cls, model: Rank, data: Data, least: int) -> tuple[Family, Coding, Design]:
        coding, design = code_target(model.formula, data, least=least, **model._coding())
        terms = coding.terms
        if len(terms) < 2:
            raise FedstanError(
                "The rank model finds the balance between terms, so it needs two. Add a predictor."
            )
        anchor = None
        if model.scale not in ("standardized", "unit"):
            if model.scale not in terms:
                raise unknown_term("scale ('standardized', 'unit' or a term)", model.scale, terms)
            anchor = terms.index(model.scale)
        spread = np.ones(len(terms))
        if model.scale == "standardized" and len(design.y) > 1:
            spread = _deviations(design, least)
        binary = design.event is None and len(few_values(design.y)) == 2
        scales = tuple(spread.tolist())
        return (
            cls(scale=model.scale, spread=scales, anchor=anchor, horizon=model.horizon, binary=binary),
            coding,
            design,
        )

    def title(self) -> str:
        scales = {"standardized": "unit length per target standard deviation", "unit": "unit length"}
        scale = scales.get(self.scale) if self.anchor is None else f"relative to {self.scale}"
        return f"Rank model (AUC or rank correlation), coefficients {'of ' * (self.anchor is None)}{scale}"

    def dimension(self, terms: int) -> int:
        return terms - 1

    def sandwich_noise(self, n: int, d: int) -> float:
        return 0.0

    def agrees_with(self, coding: Coding) -> bool:
        named = (
            ("standardized", "unit") if self.anchor is None else coding.terms[self.anchor : self.anchor + 1]
        )
        ranked = coding.outcome_kind == "ordered" and not coding.intercept
        timed = parse(coding.formula).outcome.op == "Surv" or self.horizon is None
        return (
            ranked
            and timed
            and not parse(coding.formula).offsets
            and len(self.spread) == len(coding.terms)
            and self.scale in named
        )

    def _length(self, scaled: Array) -> Array:
        measured = scaled if self.anchor is None else scaled[..., [self.anchor]]
        return np.linalg.norm(measured, axis=-1, keepdims=True)

    def report(self, coefficients: Array) -> Array:
        scaled = coefficients * self.spread
        return scaled / self._length(scaled)

    def derivative(self, coefficients: Array) -> Array:
        reported, identity = self.report(coefficients), np.eye(len(coefficients))
        normal = reported if self.anchor is None else reported * identity[self.anchor]
        return (
            (identity - np.outer(reported, normal)) * self.spread / self._length(coefficients * self.spread)
        )

    @property
    def bound(self) -> float:
        return 1.0 if self.anchor is None else np.inf

    def ranges(self, coefficients: Array, root: Array, radius: float) -> tuple[Array, Array, Array] | None:
        if self.anchor is not None:
            return None
        p, spread = len(coefficients), np.array(self.spread)
        centre, root = coefficients * spread, root * spread[:, None]
        aims = np.vstack([-np.eye(p), np.eye(p)])  # each row climbs towards one end of one term
        u, best = np.zeros((2 * p, root.shape[1])), np.full(2 * p, -np.inf)
        for step in range(_CLIMBS):
            unit = centre + u @ root.T
            unit /= np.linalg.norm(unit, axis=1, keepdims=True)
            height = np.sum(aims * unit, axis=1)
            best, uphill = np.maximum(best, height), (aims - height[:, None] * unit) @ root
            u += radius * uphill / (np.linalg.norm(uphill, axis=1, keepdims=True) + 1e-300) * 4 / (step + 4)
            u *= radius / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), radius)
        return -best[:p], best[p:], centre / np.linalg.norm(root, axis=1)

    def toward(self, coefficients: Array, step: Array) -> Array:
        """The step does not count in the length, or it would shrink every other term to nothing."""
        if self.anchor is not None and step[self.anchor]:
            return self.report(step)
        return (coefficients + step) * self.spread / self._length(coefficients * self.spread)

    def review(self, coefficients: Array, root: Array, terms: tuple[str, ...], *, limited: bool) -> None:
        if self.anchor is not None:
            if abs(coefficients[self.anchor]) < 4 * np.linalg.norm(root[self.anchor]):
                warn(
                    Notice(
                        "The scale divides by the coefficient of {term:term}, which is within four standard "
                        "errors of zero, so the intervals are unreliable.",
                        term=self.scale,
                    )
                    + Notice(" Name a stronger term, or use 'standardized'."),
                    shared=Fixed.UNSURE_SCALE.about(self.scale),
                )
            return
        if limited:
            return
        # The delta method fails for a ratio whose denominator is uncertain, here the vector's length.
        reported = self.report(coefficients)
        if self._length(coefficients * self.spread) < 6 * np.linalg.norm(reported * self.spread @ root):
            warn(
                Notice(
                    "At unit length the coefficient of {term:term} outweighs the others through its units or "
                    "its long tail, and is too uncertain to scale them by, so the intervals are unreliable.",
                    term=terms[int(np.argmax(np.abs(reported)))],
                )
                + Notice(" Name a strong term as {scale:option}, or rescale or log that column."),
                shared=Fixed.UNSURE_SCALE.about(terms[int(np.argmax(np.abs(reported)))]),
            )
        # Noise in the other terms shortens every coefficient of a unit vector. With few terms the standard
        # error grows enough to cover that; with many it does not.
        spread = self.derivative(coefficients) @ root
        shrinkage = np.abs(reported) * np.sum(spread**2) / 2 / np.linalg.norm(spread, axis=1)
        if len(terms) >= _MANY_TERMS and shrinkage.max() > 0.75:
            term = terms[int(np.argmax(shrinkage))]
            warn(
                Notice(
                    "At unit length, noise in the other terms pulls the coefficient of {term:term} towards "
                    "zero by {pull:.1f} standard errors, so its target-only and robust intervals may miss.",
                    term=term,
                    pull=shrinkage.max(),
                )
                + Notice(" Use that term as {scale:option}, or fewer terms."),
                shared=Fixed.SHRUNKEN.about(term),
            )

    def notes(self, coding: Coding, labels: Sequence[str]) -> list[str]:
        levels = next((column.levels for column in coding.columns if column.name == coding.outcome), ())
        towards = f"{coding.outcome} = {levels[-1]}" if levels else f"a higher value of {coding.outcome}"
        formula = parse(coding.formula)
        if formula.outcome.op == "Surv":
            pairs = (
                "Harrell's pairs" if self.horizon is None else f"Uno's weights, up to time {self.horizon:g}"
            )
            towards = "an earlier event" + f". Censoring is handled by {pairs}" * (formula.entry is None)
        note = f"A higher score points to {towards}. {_pairs_in_words(coding, self.horizon)}".rstrip()
        if formula.strata:
            note += f" Only rows with the same {' and '.join(formula.strata)} are compared."
        if self.scale == "standardized":
            spreads = ", ".join(f"{label} {sd:.4g}" for label, sd in zip(labels, self.spread, strict=True))
            note += f" The score divides each term by its standard deviation at the target: {spreads}."
        return [note]

    def subject(self, outcome: str, highest: str | None) -> str:
        return f"the chance of {outcome}" + f" being {highest}" * bool(highest) if self.binary else outcome

    def methods(self, coding: Coding) -> list[str]:
        formula, sentences = parse(coding.formula), []
        if formula.outcome.op == "Surv" and formula.entry is None:
            sentences.append(
                "Censored times were compared by Harrell's pairs, with no horizon."
                if self.horizon is None
                else f"Events counted up to a horizon of {self.horizon:g}, with Uno's weights for censoring."
            )
        return [*sentences, pairs] if (pairs := _pairs_in_words(coding, self.horizon)) else sentences

    def predictors(self, x: Array) -> Array:
        return x / self.spread

    def measure(self, coding: Coding) -> Measure:
        return Measure("AUC" if self.binary else "C index", concordance=True)

    def compared(self, design: Design) -> "Comparisons":
        from fedstan.models.rank.at_risk import compared_times
        from fedstan.models.rank.comparisons import Comparisons

        if (rows := follow_up(design)) is None:
            return Comparisons.of(design.y, None, design.strata, design.sample)
        return compared_times(rows, design.strata, design.sample, self.horizon)

    def sides(self, design: Design) -> tuple[Array, Array]:
        def extreme(pick: np.ufunc, values: Array) -> Array:
            if design.strata is None:
                return pick.reduce(values)
            found = np.empty(design.strata.max() + 1)
            found[design.strata] = values
            pick.at(found, design.strata, values)
            return found[design.strata]

        if (rows := follow_up(design)) and (rows.entry is not None or rows.competing is not None):
            return paired(rows, design.strata, self.horizon)
        y, last = design.y, extreme(np.maximum, design.y)
        if design.event is None:
            return y > extreme(np.minimum, y), y < last
        event = design.event & (y <= (self.horizon or np.inf))
        first = extreme(np.minimum, np.where(event, y, np.inf))
        outlasted = (y < last) | (extreme(np.maximum, np.where(event, -np.inf, y)) == y)
        return event & outlasted, (y > first) | ((y == first) & ~event)

    def assess(self, design: Design, coefficients: Array, own: Model | None) -> list[Assessment]:
        compared = self.compared(design)
        scores = (compared.sign * np.einsum("ij,j->i", design.x, one)[compared.order] for one in coefficients)
        found, n = list(map(compared.concordance, scores)), len(design.y)
        return [
            Assessment(*one, compared.sample, -2 * n * (n - 1) / compared.possible.sum()) for one in found
        ]

    def objective(self, design: Design, own: Model | None, *, sampled: bool) -> Objective:
        from fedstan.models.rank.objective import Discordance

        check_design(design, centred=True)
        p = len(design.terms)
        if not any(len(np.unique(sample_of(column))) >= _CONTINUOUS for column in design.x.T):
            raise UnsuitableDataError(
                Notice(
                    "The rank model needs a continuous predictor, and none has {continuous} distinct values: "
                    "many scores would then rank the rows alike.",
                    continuous=_CONTINUOUS,
                )
                + Notice(" Add one, such as age."),
                shared=Fixed.NO_CONTINUOUS,
            )
        if self.horizon is not None and design.y.max() < self.horizon:
            warn(
                Notice(
                    "Follow-up here ends before the horizon of {horizon:g}, so this site's concordance is "
                    "over a shorter time.",
                    horizon=self.horizon,
                )
                + Notice(" Check the units of time, or have the target choose an earlier horizon."),
                shared=Fixed.SHORT_FOLLOW_UP,
            )
        objective = Discordance(design.x, self.compared(design))
        events, which = objective.compared.events, "are outside the largest outcome class"
        if design.event is not None:
            which = "have an event" + " by the horizon" * (self.horizon is not None)
        if events < _EVENTS_PER_TERM * p:
            raise UnsuitableDataError(
                Notice(
                    "Too few events: {events} rows {which}, and {p} terms need at least {least}.",
                    events=events,
                    which=which,
                    p=p,
                    least=_EVENTS_PER_TERM * p,
                )
                + Notice(" Use fewer terms or more rows."),
                shared=Fixed.TOO_FEW_EVENTS.about(terms=p, rows=_EVENTS_PER_TERM * p),
            )
        if sampled and events < _SAFE_EVENTS_PER_TERM * p:
            warn(
                Notice(
                    "There are fewer than {each} events for each of the {p} terms, so intervals may not hold "
                    "their level.",
                    each=_SAFE_EVENTS_PER_TERM,
                    p=p,
                )
                + Notice(" Use fewer terms."),
                shared=Fixed.FEW_EVENTS,
            )
        if sampled:
            objective.check_signal()
        return objective
