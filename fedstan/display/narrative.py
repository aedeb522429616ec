"""The opening of the report: what was asked and what was found, in sentences for a reader who is no statistician."""

import numpy as np
import pandas as pd

from fedstan.display.content import Grid, Section, precisions, width_ratio
from fedstan.display.findings import FitFindings
from fedstan.display.formatting import Precision, capital, counted, listed, percent, plain
from fedstan.display.labels import described
from fedstan.display.sites import answered, rows_used
from fedstan.formulas.coding import Factor, layout, levels_of

_MOST_FINDINGS = 12


def _ranks(fit: FitFindings) -> bool:
    """Whether the model gives a score that orders people, and no level."""
    return fit.broadcast.model.centred


def headline(fit: FitFindings) -> str:
    return f"A score for {_subject(fit)}" if _ranks(fit) else f"What goes with {_subject(fit)}"


def in_brief(fit: FitFindings) -> Section:
    findings, unsaid = _findings(fit)
    parts: list[str | Grid | list[str]] = [f"{_question(fit)} {_who(fit)}"]
    if findings:
        parts += [
            f"With the other predictors held equal ({percent(fit.level)} {fit.method} intervals in brackets):",
            findings,
        ]
    closing = ["The other terms are best read from the tables below."] * unsaid + _accuracy(fit)
    closing.append("These are associations, which need not be causes.")
    return Section("What was asked, and what was found", [*parts, " ".join(closing)])


def _subject(fit: FitFindings) -> str:
    """What the predictors move."""
    coding, model = fit.broadcast.coding, fit.broadcast.model
    outcome, plan = fit.wording.column(coding.outcome), layout(coding)
    if plan.formula.outcome.op == "Surv":
        return f"the risk of an early event ({plain(described(plan.formula.outcome.args[-1], fit.wording.columns))})"
    levels = plan.columns[coding.outcome].levels if coding.outcome in plan.columns else ()
    return model.subject(outcome, plain(levels[-1]) if levels else None)


def _question(fit: FitFindings) -> str:
    broadcast = fit.broadcast
    predictors = (
        listed(list(map(fit.wording.column, layout(broadcast.coding).formula.predictors))) or "nothing else"
    )
    where = "the target site" if broadcast.site == "target" else f"the site {plain(broadcast.site)}"
    if _ranks(fit):
        score = f"the score, made from {predictors}, that best ranks people at {where}"
        return f"The study looked for {score} by {_subject(fit)}."
    return f"The study asked how {_subject(fit)} depends on {predictors} among people at {where}."


def _who(fit: FitFindings) -> str:
    own, *sources = (summary for _, summary in answered(fit))
    said = f"That site had {rows_used(own, noun='usable record')}."
    if not sources:
        return f"{said} No other site contributed."
    records, sites = rows_used(*sources, noun="more record"), counted(len(sources), "other site")
    said += f" Summaries of {records} came from {sites}"
    if declined := len(fit.sites) - len(sources):
        said += f", and {declined} could not take part"
    if not fit.borrows:
        return f"{said}. None of them was borrowed from."
    said += (
        ". The more a site resembled the first, the more it counted."
        if fit.record.borrow in ("adaptive", "partial")
        else ". The sites that were borrowed from were taken to be just like the first."
    )
    gain = 1 - width_ratio(fit.table, fit.alone, fit.broadcast)
    return said + (
        f" That made a typical interval {gain:.0%} narrower."
        if gain >= 0.05
        else " That added little precision."
    )


def _findings(fit: FitFindings) -> tuple[list[str], bool]:
    """A sentence for each term that can be read alone, and whether any cannot."""
    plan, model = layout(fit.broadcast.coding), fit.broadcast.model
    terms = [factors for factors in plan.products.values() if factors]
    columns = [
        {part.value for one in factors for part in one.node.walk() if part.op == "column"}
        for factors in terms
    ]
    sentences = []
    for (term, factors), write in zip(plan.products.items(), precisions(fit), strict=True):
        if len(factors) != 1 or not model.linear or factors[0].node.op in ("poly", "bs", "ns"):
            continue
        own = columns[terms.index(factors)]
        if any(
            own & used and [one.node for one in other] != [factors[0].node]
            for other, used in zip(terms, columns, strict=True)
        ):
            continue
        if change := _change(fit, term, factors[0]):
            sentences.append(f"{capital(change)}, {_effect(fit, fit.table.loc[[term]], write)}")
    return sentences[:_MOST_FINDINGS], min(len(sentences), _MOST_FINDINGS) < len(terms)


def _change(fit: FitFindings, term: str, factor: Factor) -> str:
    plan, node = layout(fit.broadcast.coding), factor.node
    inner = node.args[0] if node.op in ("C", "cut") else node
    if not (levels := levels_of(node, plan.columns)):
        each = "with higher" if _ranks(fit) else "for each unit more of"
        return f"{each} {fit.label(term)}"
    used = {one[0].position for one in plan.products.values() if len(one) == 1 and one[0].node == node}
    reference = [level for at, level in enumerate(levels) if at not in used]
    name = described(inner, fit.wording.columns)
    return plain(f"where {name} is {levels[factor.position]} and not {reference[0]}") if reference else ""


def _effect(fit: FitFindings, row: pd.DataFrame, write: Precision) -> str:
    estimate, low, high = (float(row[name].iloc[0]) for name in ("estimate", "conf_low", "conf_high"))
    ends = [write(end) if np.isfinite(end) else "no limit" for end in (low, high)]
    interval = f"{ends[0]} to {ends[1]}" if write.std_error > 0 else "fixed, to set the scale"
    ranked, subject = _ranks(fit), _subject(fit)
    size = (
        f"weight in the score {write(estimate)}; {interval}"
        if ranked
        else f"change {write(estimate)}; {interval}"
    )
    if low < 0 < high:
        return f"the data do not show whether {subject} is higher or lower ({size})."
    return f"{subject} is {'higher' if estimate > 0 else 'lower'} ({size})."


def _accuracy(fit: FitFindings) -> list[str]:
    table = fit.performance
    measure = fit.broadcast.model.measure(fit.broadcast.coding)
    if table is None or not measure.concordance:
        return []
    value, _, low, high, _ = table.loc["combined"].to_numpy()
    return [
        f"Of two new people at that site whose outcomes differ, the score should put them in the right order "
        f"{value:.0%} of the time ({low:.0%} to {high:.0%}), where guessing gives 50%. That is the {measure.name}."
    ]
