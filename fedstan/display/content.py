"""What a printed summary says, as sentences and tables of text. The notebook shows the same, and the report more."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fedstan.display import notes
from fedstan.display.findings import Findings, FitFindings, TargetFindings
from fedstan.display.formatting import (
    Precision,
    amount,
    capital,
    counted,
    listed,
    p_value,
    percent,
    plain,
    share,
)
from fedstan.display.naming import TARGET_ONLY
from fedstan.display.sites import (
    about,
    answered,
    causes,
    how_drawn,
    kinds,
    lenders,
    rows_of,
    summaries,
    target_name,
)
from fedstan.exchange import Broadcast

DOUBTFUL_FIT = 0.95  # of the variation explained
SAMPLERS = {"stan": "Stan's No-U-Turn sampler", "metropolis": "adaptive Metropolis"}
_SITES_HEADER = ["Site", "Rows", "Dissimilarity", "p", "Weight", "Status", "Reason"]
_MOST_COMPARED, _MOST_SOURCES = 6, 6  # terms and sites in the tables of a print, so that it fits a screen


@dataclass(frozen=True)
class Grid:
    """A table whose first column holds names, and the rest numbers."""

    header: list[str]
    rows: list[list[str]]
    groups: list[tuple[str, int]] = field(default_factory=list)  # headings over runs of the other columns
    prose: int = 0  # so many of the last columns hold words instead
    names: int = 1  # and so many of the first


@dataclass(frozen=True)
class Section:
    title: str
    parts: list[str | Grid | list[str]]  # paragraphs, tables and lists


@dataclass(frozen=True)
class Page:
    title: str
    facts: list[tuple[str, str]]
    sections: dict[str, Section]


def page(result: Findings, *, full: bool = False) -> Page:
    """Warnings, then the result, then the rest. The `full` one is the report's."""
    broadcast = result.broadcast
    facts = [
        ("Formula", plain(result.wording.formula or broadcast.coding.formula)),
        ("Target", _target_rows(result)),
    ]
    sections = {}
    if lines := notes.warning_lines(broadcast, result.record):
        sections["warnings"] = Section("Warnings", [list(map(result.wording.say, lines))])
    sections["result"] = _result(result, full)
    if isinstance(result, FitFindings):
        facts.append(("Sources", _source_rows(result)))
        if result.others:
            sections["comparison"] = _comparison(result, full)
        if result.replies:
            sections["sites"] = _sites(result) if full else _chief_sites(result)
        if full:
            sections |= _performance(result) | {"sampler": _sampler(result.target)}
    elif isinstance(result, TargetFindings):
        sections |= _performance(result) | {"sampler": _sampler(result)}
    return Page(result.wording.say(broadcast.model.title()), facts, sections)


def result_title(method: str, level: float) -> str:
    return f"Result: {method}, with {percent(level)} intervals"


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


def degrees_of_freedom(fit: Findings) -> int:
    return len(fit.broadcast.summary.score) - len(fit.broadcast.site_specific)


def point_cells(table: pd.DataFrame, writers: list[Precision]) -> list[list[str]]:
    """By term, the estimate and its standard error."""
    rows = zip(writers, table["estimate"], table["std_error"], strict=True)
    return [[write(estimate), write(error) if error > 0 else "-"] for write, estimate, error in rows]


def interval_cells(table: pd.DataFrame, writers: list[Precision]) -> list[str]:
    rows = zip(writers, table["conf_low"], table["conf_high"], strict=True)
    return [write.interval(low, high) if write.std_error > 0 else "-" for write, low, high in rows]


def estimates(result: Findings) -> Grid:
    table, writers = result.table, precisions(result)
    columns = term_names(result), point_cells(table, writers), interval_cells(table, writers)
    rows = [
        [name, *point, interval, p_value(p)]
        for name, point, interval, p in zip(*columns, table["p_value"], strict=True)
    ]
    return Grid(["Term", "Estimate", "SE", f"{percent(result.level)} interval", "p"], rows)


def width_ratio(table: pd.DataFrame, base: pd.DataFrame, broadcast: Broadcast) -> float:
    """The median over terms of one interval's width over the other's. NaN if no term has two closed ones."""
    widths, bases = (one["conf_high"] - one["conf_low"] for one in (table, base))
    closed = ~(notes.open_ends(table, broadcast) | notes.open_ends(base, broadcast)).any(axis=1)
    usable = closed & (bases > 0) & ~table.index.isin(broadcast.site_specific)
    return float((widths / bases)[usable].median()) if usable.any() else np.nan


def _target_rows(result: Findings) -> str:
    summary = result.broadcast.summary
    site, used = plain(result.broadcast.site), f"{rows_of(summary)} used"
    if drawn := how_drawn(summary):
        used += f" ({drawn})"
    if dropped := causes(summary):
        used += f". Dropped for {dropped}"
    return used if site == "target" else f"{site}, {used}"


def _source_rows(fit: FitFindings) -> str:
    sites, borrowed = fit.sites, lenders(fit)
    if sites.empty:
        return "none"
    others = [(status, int((sites["status"] == status).sum())) for status in ("excluded", "declined")]
    rows = f" ({rows_of(*borrowed)} used)" if borrowed else ""
    first = f"{len(borrowed)} of {len(sites)} borrowed from{rows}"
    return ", ".join([first, *(f"{count} {status}" for status, count in others if count)])


def _result(result: Findings, full: bool) -> Section:
    said = notes.advice(result) + notes.term_notes(result)
    if isinstance(result, FitFindings) and not full:
        said += _performance_in_brief(result)
    return Section(result_title(result.method, result.level), [estimates(result), *said])


def _comparison(fit: FitFindings, full: bool) -> Section:
    title = f"For comparison: other {percent(fit.level)} intervals"
    if not full and len(fit.table) > _MOST_COMPARED:
        ratios = {
            method: width_ratio(table, fit.table, fit.broadcast) for method, table in fit.others.items()
        }
        said = [f"{method} {amount(ratio)}" for method, ratio in ratios.items()]
        return Section(title, [f"Their typical width, as a multiple of the result's: {listed(said)}."])
    columns = [interval_cells(table, precisions(fit)) for table in fit.others.values()]
    rows = list(map(list, zip(map(fit.label, fit.table.index), *columns, strict=True)))
    note = (
        "These show what the result owes to its assumptions. Target only uses no source, and robust assumes nothing "
        "of them. Partial pooling allows for differences between sites, and Wald takes the borrowed sites to be equal. "
        "Choosing among them after seeing them voids them all."
    )
    return Section(title, [Grid(["Term", *map(capital, fit.others)], rows), *[note] * full])


def _performance_in_brief(fit: FitFindings) -> list[str]:
    if fit.performance is None:
        return []
    name = capital(fit.broadcast.model.measure(fit.broadcast.coding).name)
    estimate, error, low, high, _ = map(float, fit.performance.loc["combined"].to_numpy())
    write = Precision(error)
    return [
        f"{name} expected in new people like the target's: {write(estimate)} {write.interval(low, high)}."
    ]


def _performance(result: FitFindings | TargetFindings) -> dict[str, Section]:
    if (table := result.performance) is None:
        return {}
    measure = result.broadcast.model.measure(result.broadcast.coding)
    name, interval = capital(measure.name), f"{percent(result.level)} interval"

    def grid(first: str, table: pd.DataFrame, labels: list[str], below: Any) -> Grid:
        writers = [Precision(error) for error in table["std_error"]]
        cells = zip(labels, point_cells(table, writers), interval_cells(table, writers), below, strict=True)
        rows = [
            [label, point[0], ends, "-" if np.isnan(part) else f"{part:.1%}"]
            for label, point, ends, part in cells
        ]
        width = 4 if measure.tau else 3
        return Grid([first, name, interval, "Rows below the fit"][:width], [row[:width] for row in rows])

    labels = fit_names(result)
    if len(labels) > 1:
        labels["difference"] = "Difference"
    below = table["estimate"].reindex([f"{fit}_below" for fit in labels])
    better = "Higher is better, and 0.5 is chance" if measure.concordance else "Lower is better"
    note = f"Expected in new people like the target's, and corrected for optimism. {better}."
    if result.broadcast.summary.adjusted_for:
        note += " Here the fit includes the target's own terms."
    parts: list[str | Grid | list[str]] = [
        grid("Fit", table.loc[list(labels)], list(labels.values()), below),
        note,
    ]
    if isinstance(result, FitFindings) and len(sources := result.validation):
        below = sources.reindex(columns=["below"])["below"]
        parts += [
            grid("Source", sources, list(map(plain, sources.index)), below),
            "That is the target-only fit on each source's rows, which it never saw: an external validation.",
        ]
    return {"performance": Section("Performance", parts)}


def fit_names(result: Findings) -> dict[str, str]:
    """The methods behind the rows of `performance`, with the result's first."""
    estimator = result.estimator if isinstance(result, FitFindings) else TARGET_ONLY
    own = {} if estimator == TARGET_ONLY else {"combined": capital(estimator)}
    return own | {"target": capital(TARGET_ONLY)}


def _site_rows(fit: FitFindings) -> list[list[str]]:
    """The target and then each source: its name, rows, dissimilarity, p-value, weight, status and reason."""
    sites = fit.sites
    used = ["-" if one is None else f"{about([one])}{one.rows.used:,}" for _, one in summaries(fit)]
    rows = [[target_name(fit.broadcast), used[0], "-", "-", share(1 - sites["weight"].sum()), "", ""]]
    for count, (site, statistic, p, weight, status, reason) in zip(
        used[1:], sites[["statistic", "p_value", "weight", "status", "reason"]].itertuples(), strict=True
    ):
        rows.append(
            [
                plain(site),
                count,
                amount(statistic),
                p_value(p),
                share(weight),
                status,
                fit.wording.say(reason),
            ]
        )
    return rows


def _sites(fit: FitFindings) -> Section:
    grid = Grid(_SITES_HEADER, _site_rows(fit), prose=2)
    note = (
        "If a source shares the target's coefficients, its dissimilarity is chi-squared on "
        f"{counted(degrees_of_freedom(fit), 'degree')} of freedom. Weight is a site's share of the "
        f"{fit.estimator} estimate."
    )
    return Section("Sites", [grid, *kinds(fit), note])


def _chief_sites(fit: FitFindings) -> Section:
    """Of many sources, those with the most weight."""
    (own, *rows), weights = _site_rows(fit), fit.sites["weight"].to_numpy()
    if len(rows) > _MOST_SOURCES:
        chief, rest = np.split(np.argsort(-weights, kind="stable"), [_MOST_SOURCES - 1])
        others = [one for at in rest if (one := fit.replies[at].summary)]
        used = f"{about(others)}{sum(one.rows.used for one in others):,}"
        last = [f"{len(rest)} others", used, "-", "-", share(weights[rest].sum()), "", ""]
        rows = [*(rows[at] for at in chief), last]
    grid = Grid(_SITES_HEADER, [own, *rows], prose=2)
    blind = [
        f"{site} could not inform {listed(list(map(fit.label, one.uninformed)))}."
        for site, one in answered(fit)
        if one.uninformed
    ]
    if len(blind) > 3:
        blind[2:] = [f"{len(blind) - 2} other sources could not inform some terms."]
    return Section("Sites", [grid, *kinds(fit), *[" ".join(blind)] * bool(blind)])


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
