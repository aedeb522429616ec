"""The sentences that go with a table of estimates: warnings, advice, and what the numbers mean."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from fedstan.common.notices import by_kind
from fedstan.display import missing
from fedstan.display.findings import Borrowed, Findings, ScanFindings
from fedstan.display.formatting import listed, plain, some
from fedstan.display.naming import PARTIAL, ROBUST
from fedstan.display.sites import answered, how_drawn, target_name
from fedstan.exchange.messages import Broadcast, FitRecord
from fedstan.notice import Notice


def site_warnings(broadcast: Broadcast, record: FitRecord | None) -> list[tuple[str, str]]:
    said = [(target_name(broadcast), message) for message in broadcast.warnings]
    return said + [
        (one.site, message) for one in (record.replies if record else ()) for message in one.warnings
    ]


def warning_lines(broadcast: Broadcast, record: FitRecord | None) -> list[str]:
    return [*by_kind(site_warnings(broadcast, record), listed), *(record.warnings if record else ())]


def advice(result: Findings) -> list[str]:
    """When the result's interval holds, and what to report otherwise."""
    if not isinstance(result, Borrowed) or len(answered(result)) == 1:
        return []
    if result.method == ROBUST:
        said: str = (
            "The robust interval assumes nothing of the sources. It is built around the target's own estimate, so "
            f"the {result.estimator} estimate can lie at its end."
        )
    elif not result.borrows:
        said = "No source was borrowed from, so these are the target's own estimates and intervals."
    elif result.method == PARTIAL:
        said = Notice(
            "Partial pooling allows for differences between sites. If the target is the odd one out among sources "
            "that resemble each other, report the robust interval instead: {interval:option}.",
            interval="robust",
        )
    else:
        said = Notice(
            "The Wald interval takes the borrowed sites to share the target's coefficients, and real sites differ. "
            "Unless yours are equal by design, fit with {borrow:option} and report that.",
            borrow="partial",
        )
    return [result.wording.say(said)]


def term_notes(result: Findings) -> list[str]:
    coding = result.broadcast.coding
    notes = list(map(plain, result.broadcast.model.notes(coding, list(map(result.label, coding.terms)))))
    if (result.table["std_error"] == 0).any():
        notes.append("The fixed term sets the scale, so it has no standard error or interval.")
    if result.broadcast.site_specific:
        notes.append(
            "A site-specific term is not borrowed. It moves only by its correlation with the others."
        )
    return notes + estimand_notes(result)


def estimand_notes(result: Findings) -> list[str]:
    """Those that change how the numbers are to be read."""
    return (
        ties(result)
        + missing.sentences(result)
        + _adjustments(result)
        + _designs(result)
        + _unbounded(result)
    )


def ties(result: Findings) -> list[str]:
    sites = answered(result)
    spread = [site for site, summary in sites if summary.ties_spread]
    # Older files, which record no rules either, say only that spreading was allowed.
    allowed = getattr(result.broadcast.model, "spread_ties", False)
    unknown = [site for site, one in sites if allowed and not one.ties_spread and one.rules is None]

    def where(names: list[str]) -> str:
        return (
            "" if len(sites) == 1 else " at every site" if len(names) == len(sites) else f" at {some(names)}"
        )

    clauses = [f"were spread{where(spread)}"] * bool(spread)
    clauses += [f"may have been spread{where(unknown)}"] * bool(unknown)
    said = f"Tied outcomes {', and '.join(clauses)}, to estimate the quantile of the outcome before rounding."
    return [said] * bool(clauses)


def own_terms(result: Findings) -> str:
    """Such as "A and B for PC1; C for batch"."""
    by_terms: dict[tuple[str, ...], list[str]] = {}
    for site, summary in answered(result):
        if summary.adjusted_for:
            by_terms.setdefault(summary.adjusted_for, []).append(site)
    return "; ".join(
        f"{listed(sites)} for {listed(list(map(result.wording.column, terms)))}"
        for terms, sites in by_terms.items()
    )


def _adjustments(result: Findings) -> list[str]:
    if not (said := own_terms(result)):
        return []
    return [
        f"Sites adjusted for terms of their own: {said}. There the shared coefficients compare people who are "
        "alike in those terms, and fitted values are at the site's average of them. If such a term is related to a "
        "shared one and to the outcome, a site that lacks it estimates something else."
    ]


def _designs(result: Findings) -> list[str]:
    said = [
        f"{site}: {how_drawn(one) or 'missing values'}, {one.quadratic().freedom:g} degrees of freedom"
        for site, one in answered(result)
        if one.drawn
    ]
    if len(said) > 3:
        said[2:] = [f"likewise at {len(said) - 2} other sites"]
    return [f"Intervals use Student's t, and allow for how the rows were drawn ({'; '.join(said)})."] * bool(
        said
    )


def open_ends(table: pd.DataFrame, broadcast: Broadcast) -> pd.DataFrame:
    """Which of the intervals' ends run as far as the scale does."""
    return table[["conf_low", "conf_high"]].apply(broadcast.model.open_as_infinite).abs() == np.inf


def _unbounded(result: Findings) -> list[str]:
    """Name the terms that the data bound on one side only, or on neither."""
    tables = {"The data": result.table}
    if isinstance(result, Borrowed) and result.borrows:
        tables = {"The target's data": result.alone, "All the sites' data": result.table}
    notes, bound = [], result.broadcast.model.bound
    for whose, table in tables.items():
        ends = open_ends(table, result.broadcast)
        sides = {"upper": ends["conf_high"], "lower": ends["conf_low"]}
        unbounded = {end: list(map(result.label, table.index[side])) for end, side in sides.items()}
        if lacks := [f"no {end} bound for {listed(terms)}" for end, terms in unbounded.items() if terms]:
            notes.append(f"{whose} give {', and '.join(lacks)}.")
    mend = (
        "Such a term sets apart a small group, or groups that hardly overlap in score, so an infinite "
        "coefficient fits about as well. Report its other end rather than its estimate."
    )
    if bound < np.inf:
        mend += f" No coefficient on this scale can be larger than {bound:g}."
    return [" ".join([*notes, mend])] if notes else []


def across(scan: ScanFindings, sentences_of: Callable[[Findings], Iterable[str]]) -> list[str]:
    """Each sentence once. One that is true of only some of a scan's models names them."""
    models: dict[str, list[str]] = {}
    for name, one in scan.models.items():
        for sentence in dict.fromkeys(sentences_of(one)):
            models.setdefault(sentence, []).append(repr(name))
    return [
        sentence if len(names) == len(scan.models) else f"For {plain(some(names, 4))}: {sentence}"
        for sentence, names in models.items()
    ]
