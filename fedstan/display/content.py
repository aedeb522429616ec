"""What a printed summary says, as sentences and tables of text. The notebook and the report show the same."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fedstan.common.notices import by_kind
from fedstan.display.findings import Findings, FitFindings, Pooling, TargetFindings
from fedstan.display.formatting import Precision, amount, counted, listed, p_value, percent, plain, share
from fedstan.exchange import Summary
from fedstan.exchange.messages import Broadcast, FitRecord

WHICH_TO_REPORT = (
    "Report this result unless you know that the sites share the target's coefficients: it allows for the small "
    "differences that real sites have, and the Wald interval does not. It can fail when the target is the odd one "
    "out among sources that resemble each other, and that is what the robust interval is for."
)
WHICH_INTERVAL = (
    "The combined estimate and its Wald interval are the paper's, and take the borrowed sites to share the target's "
    "coefficients. The robust interval assumes nothing of them. It is built around the target's own estimate, so "
    "the combined estimate can lie at its end."
)
DOUBTFUL_FIT = 0.95  # of the variation explained
SAMPLERS = {"stan": "Stan's No-U-Turn sampler", "metropolis": "adaptive Metropolis"}


@dataclass(frozen=True)
class Grid:
    """A table whose first column holds names, and the rest numbers."""

    header: list[str]
    rows: list[list[str]]
    groups: list[tuple[str, int]] = field(default_factory=list)  # headings over runs of the other columns
    prose: int = 0  # so many of the last columns hold words instead


@dataclass(frozen=True)
class Section:
    title: str
    parts: list[str | Grid | list[str]]  # paragraphs, tables and lists


@dataclass(frozen=True)
class Page:
    title: str
    facts: list[tuple[str, str]]
    sections: dict[str, Section]


def page(result: Findings) -> Page:
    broadcast = result.broadcast
    facts = [
        ("Formula", plain(result.wording.formula or broadcast.coding.formula)),
        ("Target", _target_rows(result)),
    ]
    if isinstance(result, FitFindings):
        facts.append(("Sources", _source_rows(result)))
        sections = {} if result.pooling is None else {"pooling": _pooling(result, result.pooling)}
        sections |= {"estimates": _estimates(result), "intervals": _intervals(result)}
        sections |= _performance(result)
        if result.record.replies:
            sections["sites"] = _sites(result)
        sections |= {"sampler": _sampler(result.target), "warnings": _warnings(result)}
    elif isinstance(result, TargetFindings):
        sections = {
            "estimates": _alone(result, "Estimates from the target alone"),
            **_performance(result),
            "sampler": _sampler(result),
            "warnings": _warnings(result),
        }
    else:
        sections = {"estimates": _alone(result, "Estimates")}
    return Page(plain(result.wording.reword(broadcast.model.title())), facts, sections)


def term_names(result: Findings) -> list[str]:
    """Each term's display name, with a note if it is fixed or site-specific."""
    names = []
    for term, error in result.table["std_error"].items():
        specific = term in result.broadcast.site_specific
        note = " (fixed)" if error == 0 else " (site-specific)" if specific else ""
        names.append(result.label(str(term)) + note)
    return names


def precisions(result: Findings) -> list[Precision]:
    return [Precision(error) for error in result.table["std_error"]]


def summaries(fit: Findings) -> list[tuple[str, Summary | None]]:
    """The target and then each source, under their display names."""
    replies = fit.record.replies if isinstance(fit, FitFindings) else ()
    sources = [(plain(reply.site), reply.summary) for reply in replies]
    return [(target_name(fit.broadcast), fit.broadcast.summary), *sources]


def target_name(broadcast: Broadcast) -> str:
    site = plain(broadcast.site)
    return site if site.lower() == "target" else f"{site} (target)"


def degrees_of_freedom(fit: FitFindings) -> int:
    return len(fit.record.estimate) - len(fit.broadcast.site_specific)


def point_cells(table: pd.DataFrame, writers: list[Precision]) -> list[list[str]]:
    """By term, the estimate and its standard error."""
    rows = zip(writers, table["estimate"], table["std_error"], strict=True)
    return [[write(estimate), write(error) if error > 0 else "-"] for write, estimate, error in rows]


def interval_cells(table: pd.DataFrame, writers: list[Precision]) -> list[str]:
    rows = zip(writers, table["conf_low"], table["conf_high"], strict=True)
    return [write.interval(low, high) if write.std_error > 0 else "-" for write, low, high in rows]


def how_drawn(summary: Summary) -> str:
    """Such as "weighted, 30 clusters, 15 strata"; nothing for independent rows of equal weight."""
    if (drawn := summary.drawn) is None:
        return ""
    parts = ["weighted"] * drawn.weighted + [f"{drawn.clusters or 0:,} clusters"] * bool(drawn.clusters)
    return ", ".join(parts + [f"{drawn.strata:,} strata"] * (drawn.strata > 1))


def _target_rows(result: Findings) -> str:
    rows = result.broadcast.summary.rows
    site, used = plain(result.broadcast.site), f"{rows.used:,} of {counted(rows.read, 'row')} used"
    if drawn := how_drawn(result.broadcast.summary):
        used += f" ({drawn})"
    if dropped := "; ".join(f"{plain(cause)}: {count:,}" for cause, count in rows.dropped.items()):
        used += f". Dropped for {dropped}"
    return used if site == "target" else f"{site}, {used}"


def _source_rows(fit: FitFindings) -> str:
    sites = fit.sites
    if sites.empty:
        return "none"
    borrowed = sites[sites["status"] == "borrowed"]
    others = [(status, int((sites["status"] == status).sum())) for status in ("excluded", "declined")]
    rows = f" ({counted(int(borrowed['n'].sum()), 'row')})" if len(borrowed) else ""
    first = f"{len(borrowed)} of {len(sites)} borrowed from{rows}"
    return ", ".join([first, *(f"{count} {status}" for status, count in others if count)])


def open_ends(result: Findings) -> list[str]:
    """Name the terms that the data bound on one side only, or on neither."""
    tables = {"The data": result.table}
    if isinstance(result, FitFindings) and (result.sites["weight"] > 0).any():
        tables = {
            "The target's data": result.target.table,
            "The combined data": result.table,
        }
    notes = []
    for whose, table in tables.items():
        ends = {"upper": table["conf_high"], "lower": table["conf_low"]}
        unbounded = {end: list(map(result.label, table.index[np.isinf(ends[end])])) for end in ends}
        if lacks := [f"no {end} bound for {listed(terms)}" for end, terms in unbounded.items() if terms]:
            notes.append(f"{whose} give {', and '.join(lacks)}.")
    advice = (
        "Such a term sets apart a group that is small, or that lies beyond nearly all the other rows, so an infinite "
        "coefficient fits about as well. Report its finite end rather than its estimate."
    )
    return [" ".join([*notes, advice])] if notes else []


def warning_lines(broadcast: Broadcast, record: FitRecord | None) -> list[str]:
    said = [(target_name(broadcast), message) for message in broadcast.warnings]
    if record is None:
        return by_kind(said, listed)
    said += [(reply.site, message) for reply in record.replies for message in reply.warnings]
    return [*by_kind(said, listed), *record.warnings]


def _term_notes(result: Findings) -> list[str]:
    coding = result.broadcast.coding
    notes = list(map(plain, result.broadcast.model.notes(coding, list(map(result.label, coding.terms)))))
    if (result.table["std_error"] == 0).any():
        notes.append("The fixed term sets the scale, so it has no standard error or interval.")
    if result.broadcast.site_specific:
        notes.append(
            "A site-specific term is neither tested nor borrowed. Its estimate is for the target, and moves "
            "only through its correlation with the shared terms."
        )
    return notes + _adjustments(result) + _designs(result) + open_ends(result)


def _one_table(result: Findings, table: pd.DataFrame) -> Grid:
    writers = precisions(result)
    columns = term_names(result), point_cells(table, writers), interval_cells(table, writers)
    rows = [
        [name, *point, interval, p_value(p)]
        for name, point, interval, p in zip(*columns, table["p_value"], strict=True)
    ]
    return Grid(["Term", "Estimate", "SE", f"{percent(result.level)} interval", "p"], rows)


def _alone(result: Findings, title: str) -> Section:
    return Section(title, [_one_table(result, result.table), *_term_notes(result)])


def _pooling(fit: FitFindings, pooling: Pooling) -> Section:
    grid = _one_table(fit, pooling.table)
    spreads = zip(grid.rows, precisions(fit), pooling.heterogeneity["estimate"], strict=True)
    rows = [[*row, "-" if np.isnan(spread) else write(spread)] for row, write, spread in spreads]
    return Section("Partial pooling", [Grid([*grid.header, "SD between sites"], rows), WHICH_TO_REPORT])


def _designs(result: Findings) -> list[str]:
    drawn = [(site, summary) for site, summary in summaries(result) if summary and summary.drawn]
    if not drawn:
        return []
    said = "; ".join(
        f"{site}: {how_drawn(one)}, {one.quadratic().freedom:g} degrees of freedom" for site, one in drawn
    )
    return [f"Intervals use Student's t, and allow for how the rows were drawn ({said})."]


def _performance(result: FitFindings | TargetFindings) -> dict[str, Section]:
    if (table := result.performance) is None:
        return {}
    measure = result.broadcast.model.measure(result.broadcast.coding)
    name, interval = measure.name[0].upper() + measure.name[1:], f"{percent(result.level)} interval"

    def grid(first: str, table: pd.DataFrame, labels: list[str], below: Any) -> Grid:
        writers = [Precision(error) for error in table["std_error"]]
        cells = zip(labels, point_cells(table, writers), interval_cells(table, writers), below, strict=True)
        rows = [
            [label, point[0], ends, "-" if np.isnan(part) else f"{part:.1%}"]
            for label, point, ends, part in cells
        ]
        width = 4 if measure.tau else 3
        return Grid([first, name, interval, "Rows below the fit"][:width], [row[:width] for row in rows])

    pooled = isinstance(result, FitFindings) and result.record.borrow == "partial"
    labels = {
        "target": "Target only",
        "combined": "Partial pooling" if pooled else "Combined",
        "difference": "Difference",
    }
    fits = [fit for fit in labels if fit in table.index]
    below = table["estimate"].reindex([f"{fit}_below" for fit in fits])
    better = "Higher is better, and 0.5 is chance" if measure.concordance else "Lower is better"
    note = f"Expected in new people like the target's, and corrected for optimism. {better}."
    if result.broadcast.summary.adjusted_for:
        note += " Here the fit includes the target's own terms."
    parts: list[str | Grid | list[str]] = [
        grid("Fit", table.loc[fits], [labels[fit] for fit in fits], below),
        note,
    ]
    if isinstance(result, FitFindings) and len(sources := result.validation):
        below = sources.reindex(columns=["below"])["below"]
        parts += [
            grid("Source", sources, list(map(plain, sources.index)), below),
            "That is the target-only fit on each source's rows, which it never saw: an external validation.",
        ]
    return {"performance": Section("Performance", parts)}


def _adjustments(result: Findings) -> list[str]:
    by_terms: dict[tuple[str, ...], list[str]] = {}
    for site, summary in summaries(result):
        if summary is not None and summary.adjusted_for:
            by_terms.setdefault(summary.adjusted_for, []).append(site)
    if not by_terms:
        return []
    said = "; ".join(f"{listed(names)} for {listed(list(terms))}" for terms, names in by_terms.items())
    return [
        f"Sites adjusted for terms of their own: {plain(said)}. There the shared coefficients compare people who are "
        "alike in those terms, and fitted values are at the site's average of them. If such a term is related to a "
        "shared one and to the outcome, a site that lacks it estimates something else."
    ]


def _estimates(fit: FitFindings) -> Section:
    own, writers = fit.target.table, precisions(fit)
    columns = point_cells(own, writers), interval_cells(own, writers), point_cells(fit.wald, writers)
    rows = [
        [name, *alone, interval, *combined]
        for name, alone, interval, combined in zip(term_names(fit), *columns, strict=True)
    ]
    header = ["Term", "Estimate", "SE", f"{percent(fit.level)} interval", "Estimate", "SE"]
    grid = Grid(header, rows, [("Target only", 3), ("Combined", 2)])
    return Section("Estimates", [grid, *_term_notes(fit)])


def _intervals(fit: FitFindings) -> Section:
    rows, writers = [[name] for name in term_names(fit)], precisions(fit)
    for table in (fit.wald, fit.robust):
        for row, cell, p in zip(rows, interval_cells(table, writers), table["p_value"], strict=True):
            row += [cell, p_value(p)]
    grid = Grid(["Term", *[f"{percent(fit.level)} interval", "p"] * 2], rows, [("Wald", 2), ("Robust", 2)])
    if fit.borrows:
        return Section("Combined intervals", [grid, WHICH_INTERVAL])
    note = "No source was borrowed from, so the estimates and the Wald intervals are the target's own."
    return Section("Combined intervals", [grid, note])


def _sites(fit: FitFindings) -> Section:
    sites = fit.sites
    own = [f"{fit.broadcast.summary.rows.used:,}", "-", "-", share(1 - sites["weight"].sum()), "", ""]
    rows = [[target_name(fit.broadcast), *own]]
    for site, n, statistic, p, weight, status, reason in sites.itertuples():
        used = "-" if status == "declined" else f"{n:,}"
        rows.append(
            [
                plain(site),
                used,
                amount(statistic),
                p_value(p),
                share(weight),
                status,
                plain(fit.wording.reword(reason)),
            ]
        )
    grid = Grid(["Site", "Rows", "Dissimilarity", "p", "Weight", "Status", "Reason"], rows, prose=2)
    note = (
        "If a source shares the target's coefficients, its dissimilarity is chi-squared on "
        f"{counted(degrees_of_freedom(fit), 'degree')} of freedom. Weight is a site's share of the "
        f"{'partial pooling' if fit.record.borrow == 'partial' else 'combined'} estimate."
    )
    return Section("Sites", [grid, note])


def _sampler(target: TargetFindings) -> Section:
    broadcast, table = target.broadcast, target.diagnostics[target.table["std_error"] > 0]
    sampling = broadcast.sampling
    run = (
        f"{broadcast.settings.chains} chains of {sampling.draws:,} draws by {SAMPLERS[sampling.sampler]}, "
        f"at temperature {sampling.temperature:.3g}, with seed {sampling.seed}."
    )
    worst = (
        f"At worst, R-hat is {table['r_hat'].max():.3f}, the effective sample size {table['ess'].min():,.0f} "
        f"and the Monte Carlo error {table['mc_ratio'].max():.1%} of a standard error."
    )
    return Section("Sampler", [f"{run} {worst}"])


def _warnings(result: FitFindings | TargetFindings) -> Section:
    record = result.record if isinstance(result, FitFindings) else None
    items = [plain(result.wording.reword(line)) for line in warning_lines(result.broadcast, record)]
    return Section("Warnings", [items or "None."])
