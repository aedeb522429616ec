"""What a scan's print and its report say."""

from collections.abc import Sequence

import numpy as np

from fedstan.common.notices import by_kind
from fedstan.display import notes
from fedstan.display.content import Grid, Page, Section, estimates, interval_cells, precisions, result_title
from fedstan.display.findings import Borrowed, Findings, ScanFindings
from fedstan.display.formatting import capital, counted, listed, p_value, plain, share, some
from fedstan.display.naming import TARGET_ONLY
from fedstan.display.sites import about, answered, causes, lenders, summaries
from fedstan.exchange import Summary

_MOST_ROWS, _MOST_LINES = 24, 6  # of the table, and of warnings or notes, in a print


def scan_page(scan: ScanFindings, *, full: bool = False) -> Page:
    """Warnings, then the result. The `full` one is the report's."""
    first, models = scan.first, list(scan.models.values())
    formulas = list(
        dict.fromkeys(plain(one.wording.formula or one.broadcast.coding.formula) for one in models)
    )
    facts = [
        ("Formula", formulas[0] + f", and {counted(len(formulas) - 1, 'other')}" * (len(formulas) > 1)),
        ("Target", _target_rows(models)),
    ]
    if first.record is not None:
        facts.append(("Sources", _source_rows(models)))
    if scan.failures:
        lost = sum(failure.site == first.broadcast.site for failure in scan.failures)
        declined = counted(len(scan.failures) - lost, "answer")
        facts.append(("Missing", f"{counted(lost, 'model')}, and {declined} from sources. See the failures."))
    sections = {}
    if lines := _warnings(scan, full):
        sections["warnings"] = Section("Warnings", [_at_most(lines, "warning", full)])
    sections["result"] = _result(scan, full)
    if full:
        sections |= {"rows": _rows(scan)} | _failures(scan)
    title = f"Scan of {counted(len(models), 'model')} for {plain(first.broadcast.site)}"
    return Page(title, facts, sections)


def span(counts: Sequence[int]) -> str:
    """Of a count that varies with the model."""
    return f"{min(counts):,}" + f" to {max(counts):,}" * (max(counts) > min(counts))


def rows_by_model(sites: Sequence[Sequence[Summary]]) -> str:
    """Such as "101 to 160 of 173 rows", from the same sites' summaries for each model."""
    used, read = (
        [sum(getattr(one.rows, count) for one in row) for row in sites] for count in ("used", "read")
    )
    return f"{about(one for row in sites for one in row)}{span(used)} of {span(read)} rows"


def _target_rows(models: Sequence[Findings]) -> str:
    own = [one.broadcast.summary for one in models]
    reasons = dict.fromkeys(cause for one in own for cause in one.rows.dropped)
    said = [
        f"{plain(cause)}: {span([one.rows.dropped[cause] for one in own if cause in one.rows.dropped])}"
        for cause in reasons
    ]
    if len(said) > _MOST_LINES:
        said[_MOST_LINES - 1 :] = [f"and {len(said) - _MOST_LINES + 1} other reasons"]
    return f"{rows_by_model([[one] for one in own])} used" + f". Dropped for {'; '.join(said)}" * bool(said)


def _source_rows(models: Sequence[Findings]) -> str:
    if not (count := len(models[0].replies)):
        return "none"
    sources = [[summary for _, summary in answered(one)[1:]] for one in models]
    borrowed = span([len(lenders(one)) for one in models])
    return f"{borrowed} of {count} borrowed from. Those that answered used {rows_by_model(sources)}"


def _warnings(scan: ScanFindings, full: bool) -> list[str]:
    def lead(origins: list[tuple[str, str]]) -> str:
        sites, models = (list(dict.fromkeys(part)) for part in zip(*origins, strict=True))
        each = len(origins) == len(sites) * len(models)
        which = some(list(map(repr, models)), 4) if len(models) < len(scan.models) else "the models"
        share_of = "some of " if not each else "all of " * (len(models) > 1)
        return f"{listed(sites) if full else some(sites)}, in {share_of}{which}"

    said = [
        ((site, name), message)
        for name, one in scan.models.items()
        for site, message in notes.site_warnings(one.broadcast, one.record)
    ]
    combining = notes.across(scan, lambda one: one.record.warnings if one.record else ())
    return list(map(scan.first.wording.say, [*by_kind(said, lead), *combining]))


def _at_most(lines: list[str], noun: str, full: bool) -> list[str]:
    if full or len(lines) <= _MOST_LINES:
        return lines
    more = counted(len(lines) - _MOST_LINES + 1, f"more {noun}")
    return [*lines[: _MOST_LINES - 1], f"And {more}. Each model's own print has those that concern it."]


def _result(scan: ScanFindings, full: bool) -> Section:
    header, rows = ["Model", *estimates(scan.first).header, "q"], []
    compared = full and scan.method != TARGET_ONLY
    q_values = iter(scan.table["q_value"])
    for name, one in scan.models.items():
        own = [[plain(name), *row, p_value(next(q_values))] for row in estimates(one).rows]
        if compared and isinstance(one, Borrowed):
            own = [
                [*row, cell]
                for row, cell in zip(own, interval_cells(one.alone, precisions(one)), strict=True)
            ]
        rows += own
    parts: list[str | Grid | list[str]] = []
    if not full and len(rows) > _MOST_ROWS:
        parts.append(f"The {_MOST_ROWS} of {len(rows):,} rows with the smallest q-values:")
        order = np.lexsort((scan.table["p_value"], scan.table["q_value"]))
        rows = [rows[at] for at in order[:_MOST_ROWS]]
    groups = [(capital(scan.method), len(header) - 2), ("For comparison", 1)]
    grid = Grid(
        header + [capital(TARGET_ONLY)] * compared, rows, [("", 1), *groups] if compared else [], names=2
    )
    # The advice of a model that borrowed holds for the scan.
    adviser = next((one for one in scan.models.values() if lenders(one)), scan.first)
    said = _at_most(notes.across(scan, notes.term_notes if full else notes.estimand_notes), "note", full)
    adjusted = [
        "q is p adjusted for the number of models, within each term, by Benjamini and Hochberg's method."
    ]
    parts += [grid, *notes.advice(adviser), *adjusted * full, *said]
    return Section(result_title(scan.method, scan.first.level), parts)


def _rows(scan: ScanFindings) -> Section:
    rows = []
    for name, one in scan.models.items():
        weights = one.sites["weight"].tolist() if isinstance(one, Borrowed) else []
        for (site, summary), weight in zip(summaries(one), [1 - sum(weights), *weights], strict=True):
            if summary is None:
                rows.append([plain(name), site, "-", "-", "0", "declined"])
                continue
            counts = [f"{about([summary])}{count:,}" for count in (summary.rows.read, summary.rows.used)]
            rows.append([plain(name), site, *counts, share(weight), causes(summary)])
    grid = Grid(["Model", "Site", "Read", "Used", "Weight", "Dropped, by reason"], rows, prose=1, names=2)
    note = "Each model keeps its own complete rows. Weight is a site's share of that model's estimate."
    return Section("Rows and weights", [note, grid])


def _failures(scan: ScanFindings) -> dict[str, Section]:
    rows = [[plain(one.model), plain(one.site), scan.first.wording.say(one.reason)] for one in scan.failures]
    grid = Grid(["Model", "Site", "Reason"], rows, prose=1, names=2)
    return {"failures": Section("Failures", [grid])} if rows else {}
