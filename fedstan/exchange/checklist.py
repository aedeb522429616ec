"""The table for an output checker: each item in a site's file, the people behind it, and the rule that it meets."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fedstan.exchange.policies import POLICIES, rounding_notice
from fedstan.exchange.summary import Characteristic, Rules, Summary

FIRST_GUARDED = (0, 3)  # the release from which files have noise, and a guard on every combination of columns
_NO_ONE, _NOT_RECORDED = "none", "not recorded"
Line = tuple[str, str, str, str]  # an item, its value, the people behind it, and its rule


class Item(NamedTuple):
    site: str
    model: str
    item: str
    value: str
    people: str
    rule: str


class Sent(NamedTuple):
    """What one site sent for one model."""

    site: str
    model: str
    software: str
    summary: Summary | None
    warnings: Sequence[str]
    is_target: bool
    linked: int = 0  # the size of its covariance across the taus that begin with this model
    smaller: int = 0  # the number of its fits without optional columns
    lines: Sequence[Line] = ()  # of a file that has no summary, such as a risk model,
    rules: Rules | None = None  # and the rules that it met


def guarded(software: str) -> bool:
    """Whether fedstan wrote it, in a release that has the present rules."""
    parts = software.split(".")[:2]
    return len(parts) == 2 and all(map(str.isdecimal, parts)) and tuple(map(int, parts)) >= FIRST_GUARDED


def protection(sent: Sent) -> str:
    """What can be said of one site's part in a file."""
    if not guarded(sent.software):
        return (
            "Software other than fedstan 0.3.0 or later wrote it. Such a file may hold exact counts and sums, and "
            "with some models one person's values can be worked out from it."
        )
    if sent.summary is None and not sent.lines:
        return "It holds one fixed sentence, and no figure from the data."
    rules = sent.summary.rules if sent.summary else sent.rules
    if rules is not None and rules.min_cell == 1:
        return "Its min_cell was 1, so its counts and sums are exact, and may describe one person."
    if rules is None:
        return (
            "It answers a broadcast of an earlier version, whose format cannot record the site's rules. They applied "
            "all the same: unless min_cell was 1, small groups were refused and noise was added."
        )
    policy = POLICIES.get(rules.policy or "")
    return (
        f"It holds no row and no identifier. No combination of the model's columns was found to rest on fewer than "
        f"{rules.min_cell} people, no count is smaller than that, and the sums over people carry noise."
        + (
            f" It follows fedstan's reading of the export rules of {policy.title}, which is not their approval."
            if policy
            else ""
        )
    )


def items(sent: Sent) -> Iterator[Item]:
    for row in sent.lines or _rows(sent):
        yield Item(sent.site, sent.model, *row)


def _rows(sent: Sent) -> Iterator[tuple[str, str, str, str]]:
    summary, known = sent.summary, guarded(sent.software)
    fixed = "a fixed sentence" if known else _NOT_RECORDED
    if summary is None:
        yield "Reason for declining", "1 sentence", _NO_ONE, fixed
        return
    rules, rows, d = summary.rules, summary.rows, len(summary.score)
    policy = next((one for name, one in POLICIES.items() if rounding_notice(name) in sent.warnings), None)
    stated = rules or policy
    least = f"at least {stated.min_cell}" if stated else "at least min_cell"
    exact = not known or (stated is not None and stated.min_cell == 1)

    def rule(*parts: str) -> str:
        return ("exact" if known else _NOT_RECORDED) if exact else "; ".join(filter(None, parts))

    step = f"rounded to {stated.step}" if stated and stated.step > 1 else ""
    clusters = summary.drawn and summary.drawn.clusters
    everyone = f"{rows.used:,}" + (f" rows, {clusters:,} clusters" if clusters else "")
    counted, noisy = rule(least, step), rule(f"{least} in any combination", "noise")
    yield "Rows read", f"{rows.read:,}", f"{rows.read:,}", counted
    yield "Rows used", f"{rows.used:,}", everyone, counted
    if gone := rows.read - rows.used:
        yield "Rows read less rows used", f"{gone:,}", f"{gone:,}", counted
    for reason, count in rows.dropped.items():
        yield f"Rows left out: {reason}", f"{count:,}", f"{count:,}", counted
    if summary.drawn is not None:
        yield "Clusters, strata, degrees of freedom", "3 numbers", everyone, rule("no count of a small group")
    if summary.reweighted:
        yield "Weighted for missing values", "yes", "the incomplete rows", rule(f"{least} in any combination")
    if summary.copies:
        yield (
            "Imputed copies",
            f"{summary.copies}",
            "those with imputed values",
            rule(least, "people counted once"),
        )
    yield "Estimate" if sent.is_target else "Score", f"{d} numbers", everyone, noisy
    for name in ("curvature", "score_variance", "information"):
        if getattr(summary, name) is not None:
            yield name.replace("_", " ").capitalize(), f"{d} by {d}", everyone, noisy
    if sent.linked:
        yield "Covariance across taus", f"{sent.linked} by {sent.linked}", everyone, noisy
    yield "Fit of the quadratic", f"{summary.explained:.2f}", everyone, rule("two decimals")
    if tested := sum(rise is not None for rise in summary.rises):
        yield "Tests of infinite coefficients", f"{2 * tested} numbers", least if not exact else "any", noisy
    if summary.performance is not None:
        yield "Performance", f"{summary.performance.value:.6g}", everyone, rule("noise", "rounded")
        if summary.performance.below is not None:
            sides = rule(f"{least} on each side", "rounded")
            yield "Share below the fit", f"{summary.performance.below[0]:.3f}", everyone, sides
    for name, one in (summary.characteristics or {}).items():
        yield from _of_table_one(
            name, one, everyone, rule(least, "rounded"), rule("no few dominate", "noise")
        )
    if sent.is_target:
        yield "Levels of factors", "names", least if not exact else "any", rule(f"{least} at each")
        yield "Means, spreads, knots", "in the model", everyone, rule("no one's value", "noise")
        yield "Basis, limits, diagnostics", "numbers", everyone, rule("noise, or rounded")
    if sent.smaller:
        yield "Fits without optional columns", f"{sent.smaller} maps", everyone, noisy
    if summary.lacking:
        yield "Optional columns lacking", f"{len(summary.lacking)} names", _NO_ONE, rule("names only")
    if names := len(summary.uninformed) + len(summary.adjusted_for):
        yield "Terms lacking or added", f"{names} names", _NO_ONE, rule("names only")
    if sent.warnings:
        yield "Warnings", f"{len(sent.warnings)} in all", _NO_ONE, fixed


def _of_table_one(
    name: str, one: Characteristic, everyone: str, counted: str, measured: str
) -> Iterator[tuple[str, str, str, str]]:
    for level, count in (one.counts or {}).items():
        shown = "withheld" if count is None else f"{count:,}"
        yield f"Table 1: {name} = {level}", shown, shown, counted
    if one.mean is not None:
        median = "" if one.median is None else f", median {one.median:g}"
        yield f"Table 1: {name}", f"{one.mean:g} (SD {one.sd:g}){median}", everyone, measured


def under(rules: Rules, lines: Sequence[Line]) -> list[Line]:
    said = {"least": f"at least {rules.min_cell}", "step": f"rounded to {rules.step}"}
    return [(*line[:3], "exact" if rules.min_cell == 1 else line[3].format(**said)) for line in lines]


def risk_lines(
    rules: Rules, people: int, events: dict[float | None, int], terms: int, warnings: int
) -> list[Line]:
    everyone = f"{people:,}"
    lines = [
        ("People", everyone, everyone, "{least}; {step}"),
        ("Levels, means, spreads, knots", "in the model", everyone, "as in the broadcast"),
        ("Centres of the terms", f"{terms} numbers", everyone, "{least} in any combination; noise"),
        ("Coefficients, errors, limits", f"{terms} by {terms}", "all sites", "from the sites' files"),
        ("Fingerprint, degrees of freedom", "2 numbers", everyone, "six digits of a hash; rounded"),
    ]
    for time, count in events.items():
        when = "" if time is None else f" by {time:g}"
        lines += [
            (f"Events{when}", f"{count:,}", f"{count:,}", "{least}, and between times; {step}"),
            (f"Curve{when}, with its errors", "3 by " + str(terms + 3), everyone, "smooth; noise"),
            (f"Comparison with regression{when}", "12 numbers", everyone, "noise; rounded"),
        ]
    return under(
        rules, lines + [("Warnings", f"{warnings} in all", _NO_ONE, "a fixed sentence")] * bool(warnings)
    )


def validation_lines(
    rules: Rules,
    group: str | None,
    time: float | None,
    counts: tuple[int, int],
    bands: Sequence[int],
    thresholds: int,
) -> list[Line]:
    whose, (people, events) = (group or "Everyone") + ("" if time is None else f", by {time:g}"), counts
    sides = "{least} cases and controls"
    lines = [
        (f"{whose}: people", f"{people:,}", f"{people:,}", "{least}, and in the rest; {step}"),
        (f"{whose}: events", f"{events:,}", f"{events:,}", "{least}, and between times; {step}"),
        (f"{whose}: four measures", "8 numbers", f"{people:,}", "no few dominate; noise; rounded"),
        (
            f"{whose}: calibration",
            f"{len(bands)} bands",
            f"{min(bands):,} or more",
            f"{sides} in each; noise",
        ),
        (f"{whose}: net benefit, ROC", f"{thresholds} thresholds", f"{people:,}", f"{sides} between; noise"),
    ]
    return under(rules, lines)
