"""Which sources are borrowed from, with what weights, and why."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fedstan.approximation import Quadratic
from fedstan.common.arrays import Array
from fedstan.inference.algorithm import Algorithm, Plan
from fedstan.inference.calibrated import DEFAULT
from fedstan.inference.combination import (
    Combination,
    Evidence,
    Penalty,
    differences,
    dissimilarity,
    unpenalised,
)
from fedstan.inference.literal import PAPER
from fedstan.inference.settings import Settings

if TYPE_CHECKING:
    from fedstan.inference.partial import Pooled

_SUSPECT, _UNCANNY = 0.001, 0.995
_DIFFERING = 0.005
PARTLY_POOLED, _OTHER_KIND = "partly pooled", "of another kind than the target"

# A fit's file holds these, so they name no option. A doubt follows the names of one site, or of several.
Doubt = tuple[str, str]
_TOO_NARROW = (
    "The sites differ by more than chance, so the Wald interval is too narrow. "
    "Report partial pooling instead."
)
_BIASED = "from the target, so the estimate is probably biased. Use partial pooling, or site-specific terms."
_REPEATED = "answered from the same rows, which were counted once. Remove one."
_NO_MINIMUM = (
    "cannot be borrowed from: its score points away from the target's.",
    "cannot be borrowed from: their scores point away from the target's.",
)
_DIFFERENT = (
    f"was borrowed from on request but differs {_BIASED}",
    f"were borrowed from on request but differ {_BIASED}",
)
_OWN_ROWS = (
    "has as many rows as the target and nearly the same estimate. If they are the target's own rows, the "
    "intervals are too narrow: leave that reply out.",
) * 2


@dataclass(frozen=True)
class Decision:
    statistic: float
    p_value: float
    weights: Array
    reason: str
    doubt: Doubt | None = None
    same_kind: float | None = None


def algorithm(settings: Settings) -> Algorithm:
    return PAPER if settings.literal else DEFAULT


def usable_evidence(
    sources: Mapping[str, Quadratic], named: tuple[str, ...] | None, specific: int
) -> tuple[dict[str, Evidence], dict[str, str]]:
    """The sources that may be borrowed from, and those that only repeat one of them."""
    # Sorted, so that the order in which files are listed cannot change a digit.
    allowed = {
        site: Evidence.of(sources[site], specific)
        for site in sorted(sources)
        if named is None or site in named
    }
    usable = {site: evidence for site, evidence in allowed.items() if evidence is not None}
    repeats = _repeats({site: sources[site] for site in usable})
    return {site: evidence for site, evidence in usable.items() if site not in repeats}, repeats


def borrow_from(
    target: Quadratic,
    sources: Mapping[str, Quadratic],
    named: tuple[str, ...] | None,
    rule: Penalty | Callable[[Sequence[Evidence]], "Pooled"],
    plan: Plan,
) -> tuple[Combination, dict[str, Decision], list[str]]:
    """Combine without a penalty from the `named` sites; or from any, by the lasso or by partial pooling.

    Also gives the warnings that concern no one site.
    """
    d, specific, steps = len(target.score), len(plan.specific), algorithm(plan.settings)
    q = d - specific
    usable, repeats = usable_evidence(sources, named, specific)
    pooling = not isinstance(rule, Penalty)
    tested: dict[str, float] = {}
    same_kind: dict[str, float] = {}
    if not isinstance(rule, Penalty) and usable:
        pooled = rule([*usable.values()])
        combined = pooled.combination
        if pooled.same_kind is not None:
            same_kind = dict(zip(usable, pooled.same_kind.tolist(), strict=True))
    else:
        combined = unpenalised(target, [*usable.values()], q)
        if isinstance(rule, Penalty) and named is None and usable:
            combined, p_values = steps.adaptive(target, [*usable.values()], rule, plan)
            tested = dict(zip(usable, p_values, strict=True))
        combined = steps.finish(combined, [target, *(sources[site] for site in usable)], plan)
    weights = dict(zip(usable, combined.weights, strict=True))

    # Sites of one size are a design, not a coincidence, when there are several.
    same_size = [site for site in usable if sources[site].n == target.n]
    decisions = {}
    for site, source in sources.items():
        own = usable.get(site) or Evidence.of(source, specific)
        statistic = dissimilarity(target, own)
        p_value, weight, doubt = (
            own.p_value(statistic) if own else 0.0,
            weights.get(site, np.zeros((d, q))),
            None,
        )
        asked = named is not None and site in named
        if own is None:
            reason = "its objective has no minimum near the target's estimate"
            doubt = _NO_MINIMUM if asked else None
        elif site in repeats:
            reason = f"its summary is the same as that of {repeats[site]!r}"
            doubt = (f"and {repeats[site]!r} {_REPEATED}",) * 2
        elif pooling:
            reason = PARTLY_POOLED if same_kind.get(site, weight.any()) >= 0.5 else _OTHER_KIND
        elif named is None:
            reason = _adaptive_reason(bool(weight.any()), p_value, tested[site])
        else:
            reason = f"borrowed on request ({_p(p_value)})" if asked else "not among the sites named"
            if asked and p_value < _SUSPECT:
                doubt = _DIFFERENT
        if weight.any() and same_size == [site] and p_value > _UNCANNY:
            doubt = _OWN_ROWS
        decisions[site] = Decision(statistic, p_value, weight, reason, doubt, same_kind.get(site))
    # A source that is clearly off was left out. It is the others that the Wald interval takes to be equal.
    alike = [site for site in usable if decisions[site].p_value > _SUSPECT or weights[site].any()]
    calm = all(decision.doubt != _DIFFERENT for decision in decisions.values())
    if (
        combined.weights.any()
        and calm
        and not pooling
        and differences(target, [usable[site] for site in alike]) < _DIFFERING
    ):
        return combined, decisions, [_TOO_NARROW]
    return combined, decisions, []


def _repeats(sources: Mapping[str, Quadratic]) -> dict[str, str]:
    """Each source whose summary is an earlier one's but for rounding, with that one's name."""
    sites, scores = list(sources), np.array([source.score for source in sources.values()])
    repeats: dict[str, str] = {}
    for at, score in enumerate(scores):
        same = np.linalg.norm(scores[:at] - score, axis=1) <= 1e-5 * np.linalg.norm(score)
        for earlier in np.flatnonzero(same):
            if sources[sites[earlier]].n == sources[sites[at]].n:
                repeats.setdefault(sites[at], sites[earlier])
    return repeats


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def _adaptive_reason(borrowed: bool, against_target: float, against_rest: float) -> str:
    alone = f"the target ({_p(against_target)})"
    together = f"the target and the other borrowed sites together ({_p(against_rest)})"
    if borrowed:
        if max(against_target, against_rest) < 0.05:
            return f"borrowed with a reduced weight: it agrees only weakly with {alone}"
        return f"agrees with {alone if against_target >= 0.05 else together}"
    if min(against_target, against_rest) >= 0.05:
        return f"would add too little precision for its distance from {alone}"
    return f"differs from {alone if against_target < 0.05 else together}"
