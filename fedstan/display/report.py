"""The HTML report, and the notebook's display."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cache, partial
from typing import TYPE_CHECKING

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from fedstan.display import content
from fedstan.display.characteristics import table_one_section
from fedstan.display.content import Grid, Section
from fedstan.display.findings import Findings, FitFindings, Pooling, ScanFindings
from fedstan.display.formatting import amount, percent, plain
from fedstan.display.methods import REFERENCE, methods_paragraph, scan_methods
from fedstan.display.naming import PARTIAL
from fedstan.display.narrative import headline, in_brief
from fedstan.display.privacy import what_left, what_left_for_a_scan
from fedstan.display.risk_content import model_sections, validation_section
from fedstan.display.risk_tables import CURVES
from fedstan.display.scan_content import scan_page
from fedstan.display.sites import about, causes, summaries
from fedstan.exchange.risk_messages import RiskRecord, ValidationRecord
from fedstan.runtime.files import PathLike, check_writable, write_text
from fedstan.version import VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TERMS_ACROSS = 5


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("fedstan.display"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def as_html(result: Findings | ScanFindings) -> str:
    shown = scan_page(result) if isinstance(result, ScanFindings) else content.page(result)
    return _templates().get_template("notebook.html").render(page=shown)


def write_report(
    fit: FitFindings, path: PathLike, risk: RiskRecord | None = None, checks: Sequence[ValidationRecord] = ()
) -> None:
    from fedstan.display import risk_plots
    from fedstan.display.plots import plot

    check_writable(path)
    shown = content.page(fit, full=True)
    kinds = ["forest", "quadratic"]
    kinds += ["sites"] * bool(fit.record.replies) + ["trace"] * (fit.record.draws is not None)
    kinds += ["heterogeneity"] * (fit.pooling is not None)
    images = {kind: _image(partial(plot, fit, kind, None)) for kind in kinds}
    for kind in CURVES if checks else ():
        images[kind] = _image(partial(risk_plots.plot, checks, kind, None, fit.level))
    document = (
        _templates()
        .get_template("report.html")
        .render(
            page=shown,
            headline=headline(fit),
            brief=in_brief(fit),
            privacy=what_left(fit),
            level=percent(fit.level),
            method=fit.method,
            characteristics=table_one_section(fit.broadcast, fit.replies, fit.wording.column),
            images=images,
            risk=model_sections(risk, lambda term: plain(fit.label(term)), fit.level) if risk else [],
            validation=validation_section(checks, fit.level) if checks else None,
            sensitivity=_sensitivity(fit),
            spread=fit.pooling and _spread(fit, fit.pooling),
            leave_one_out=_leave_one_out(fit),
            rows=_rows(fit),
            diagnostics=_diagnostics(fit),
            settings=_settings(fit),
            versions=[*_versions(fit), ("Broadcast id", fit.broadcast.id)],
            methods=methods_paragraph(fit),
            reference=REFERENCE,
            doubtful=content.DOUBTFUL_FIT,
        )
    )
    write_text(path, document)


def write_scan_report(scan: ScanFindings, path: PathLike) -> None:
    from fedstan.display.scan_plot import against_tau, can_draw

    check_writable(path)
    shown, first = scan_page(scan, full=True), scan.first
    if people := table_one_section(first.broadcast, first.replies, first.wording.column):
        whose = (
            f"For the first model, {plain(next(iter(scan.models)))!r}. The others may have kept other rows."
        )
        people = Section(people.title, [whose, *people.parts])
    document = (
        _templates()
        .get_template("scan.html")
        .render(
            page=shown,
            headline=shown.title,
            characteristics=people,
            privacy=what_left_for_a_scan(scan),
            image=can_draw(scan) and _image(partial(against_tau, scan)),
            # Each model has its own site-specific terms, which the table marks.
            settings=[(name, value) for name, value in _settings(first) if name != "site_specific"],
            versions=_versions(first),
            methods=scan_methods(scan),
            reference=REFERENCE,
        )
    )
    write_text(path, document)


def write_page(
    shown: content.Page,
    path: PathLike,
    figures: Mapping[str, tuple[Callable[[], "Figure"], str]],
    **ending: object,
) -> None:
    """Each section in turn. `figures` holds, by the section that it follows, a drawing and its caption."""
    check_writable(path)
    images = {name: (_image(draw), caption) for name, (draw, caption) in figures.items()}
    template = _templates().get_template("page.html")
    write_text(
        path, template.render(page=shown, headline=shown.title, images=images, reference=REFERENCE, **ending)
    )


def _image(draw: Callable[[], "Figure"]) -> str:
    """The plot as SVG in a data address, where nothing in it can run or touch the page."""
    from fedstan.display.figures import styled

    buffer = io.BytesIO()
    with styled({"svg.fonttype": "none"}), warnings.catch_warnings():
        # The browser draws the letters with its own fonts, so a gap in matplotlib's does not show.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from", UserWarning)
        draw().savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _spread(fit: FitFindings, pooling: Pooling) -> Section:
    names, writers, factors = content.term_names(fit), content.precisions(fit), (0.5, 1, 2)
    spreads = [
        [name, "-", "-", "-"]
        if pd.isna(estimate)
        else [name, write(estimate), write.interval(low, high), f"{relative:.1f}"]
        for name, write, (estimate, low, high, relative) in zip(
            names, writers, pooling.heterogeneity.to_numpy(), strict=True
        )
    ]
    parts: list[str | Grid | list[str]] = [
        "The standard deviation (SD) of each coefficient between sites, as partial pooling estimates it, also in "
        "target-only standard errors (SE).",
        Grid(["Term", "SD between sites", "95% interval", "In target SE"], spreads),
    ]
    if fit.method == PARTIAL:
        intervals = [content.interval_cells(pooling.under(factor), writers) for factor in factors]
        priors = Grid(
            ["Term", *(f"{factor * pooling.prior_scale:g}" for factor in factors)],
            list(map(list, zip(names, *intervals, strict=True))),
            [(f"{percent(fit.level)} partial pooling interval if the prior's scale is", len(factors))],
        )
        parts += [
            "Few sites say little of that spread, so the prior matters. Here its scale is halved and doubled.",
            priors,
        ]
    return Section("How much the sites differ", parts)


def _sensitivity(fit: FitFindings) -> Section:
    if not fit.borrows:
        return Section("Sensitivity", ["No source was borrowed from, so none can bias the estimate."])
    rows, writers, bounds = [[name] for name in content.term_names(fit)], content.precisions(fit), (0.5, 1, 2)
    for bound in bounds:
        table = fit.sensitivity(bound)
        for row, cell in zip(rows, content.interval_cells(table, writers), strict=True):
            row.append(cell)
    for row, write, tipping in zip(rows, writers, table["tipping_point"], strict=True):
        row.append(amount(tipping) if write.std_error > 0 else "-")
    header = ["Term", *(f"{bound:g} SE" for bound in bounds), "Tipping point"]
    groups = [(f"{percent(fit.level)} interval if the sites differ by at most", len(bounds)), ("", 1)]
    note = (
        "Each interval allows every borrowed site's coefficients to differ from the target's by up to the "
        "stated number of target-only standard errors (SE). The tipping point is the number at which the "
        f"interval first holds zero; it is 0 when the {fit.estimator} interval already does."
    )
    return Section("Sensitivity", [note, Grid(header, rows, groups)])


def _leave_one_out(fit: FitFindings) -> Section:
    title = "Leaving out one source"
    sites = fit.sites.index[fit.sites["status"] != "declined"]
    if sites.empty:
        return Section(title, ["There is no source to leave out."])
    names, writers, refits = content.term_names(fit), content.precisions(fit), fit.leave_one_out()

    def cells(table: pd.DataFrame) -> list[str]:
        points = content.point_cells(table, writers)
        return [estimate if error == "-" else f"{estimate} ({error})" for estimate, error in points]

    rows = [("None left out", cells(fit.table))]
    rows += [(plain(site), cells(refits.loc[[site]])) for site in sites]
    across = -(-len(names) // -(-len(names) // _TERMS_ACROSS))  # tables of about equal width
    runs = [slice(start, start + across) for start in range(0, len(names), across)]
    grids = [Grid(["Without", *names[run]], [[site, *row[run]] for site, row in rows]) for run in runs]
    note = (
        f"The {fit.estimator} estimates, with standard errors, when one source is left out and the rest are "
        "weighted afresh."
    )
    if (fit.sites["status"] == "excluded").any():
        role = (
            "show how much sites differ"
            if fit.record.borrow == "partial"
            else "set the penalty and judge the others"
        )
        note += f" Leaving out an excluded source can move them a little: it has no weight, but it helped to {role}."
    return Section(title, [note, *grids])


def _rows(fit: FitFindings) -> Section:
    table = []
    for site, summary in summaries(fit):
        if summary is None:
            table.append([site, "-", "-", "-", "declined"])
            continue
        rows = summary.rows
        counts = [f"{about([summary])}{count:,}" for count in (rows.read, rows.used, rows.read - rows.used)]
        table.append([site, *counts, causes(summary)])
    note = (
        "A row that lacks two columns counts under both, and a site withholds a reason that few people share, so "
        "the reasons need not add up to the total."
    )
    header = ["Site", "Read", "Used", "Dropped", "Dropped, by reason"]
    return Section("Rows used and dropped", [Grid(header, table, prose=1), note])


def _diagnostics(fit: FitFindings) -> Grid:
    table: pd.DataFrame = fit.target.diagnostics[["r_hat", "ess", "mc_error", "mc_ratio"]]
    rows = [
        [name, f"{r_hat:.3f}", f"{ess:,.0f}", f"{error:.2g}", f"{ratio:.1%}"]
        for name, write, (r_hat, ess, error, ratio) in zip(
            content.term_names(fit), content.precisions(fit), table.to_numpy(), strict=True
        )
        if write.std_error > 0
    ]
    return Grid(["Term", "R-hat", "Effective sample size", "Monte Carlo error", "As a share of the SE"], rows)


def _settings(fit: Findings) -> list[tuple[str, str]]:
    record, broadcast = fit.record, fit.broadcast
    assert record is not None
    chosen = {
        "sampler": broadcast.sampling.sampler,
        "seed": broadcast.sampling.seed,
        "site_specific": tuple(map(fit.label, broadcast.site_specific)),
        "borrow": record.borrow,
        "penalty": record.penalty,
        **asdict(broadcast.settings),
        "penalty_level": record.penalty_level,
    }
    chosen["prior_scale"] = record.prior_scale if record.borrow == "partial" else "not used"
    if record.borrow != "adaptive":
        chosen |= {"penalty": "not used", "penalty_level": "not used"}

    def written(value: object) -> str:
        if isinstance(value, tuple):
            return ", ".join(map(str, value)) or "none"
        return "default" if value is None else str(value)

    return [(name, plain(written(value))) for name, value in chosen.items()]


def _versions(fit: Findings) -> list[tuple[str, str]]:
    record, broadcast = fit.record, fit.broadcast
    assert record is not None
    cmdstan = f", CmdStan {broadcast.sampling.cmdstan}" if broadcast.sampling.cmdstan else ""
    by_version: dict[str, list[str]] = {}
    for reply in record.replies:
        by_version.setdefault(reply.software, []).append(reply.site)
    facts = [("Target", f"fedstan {broadcast.software}{cmdstan}")]
    for version, sites in by_version.items():
        where = "every source" if len(by_version) == 1 else "; ".join(sites)
        facts.append(("Sources", f"fedstan {version}, at {where}"))
    facts += [("Combination", f"fedstan {record.software}"), ("This report", f"fedstan {VERSION}")]
    return [(name, plain(value)) for name, value in facts]
