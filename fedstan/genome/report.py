"""What a scan says when it is printed, and its report."""

from functools import partial

from fedstan.common.notices import at_sites, by_kind
from fedstan.display.content import Grid, Page, Section
from fedstan.display.formatting import Precision, counted, listed, percent, plain
from fedstan.display.naming import PARTIAL
from fedstan.display.text import page_as_text
from fedstan.exchange.genome_messages import Scanned
from fedstan.genome.combining import GENOME_WIDE, WINDOW, inflation
from fedstan.genome.views import View
from fedstan.runtime.files import PathLike
from fedstan.version import VERSION

_MOST_PRINTED, _MOST_REPORTED = 10, 200  # loci


def _scans(view: View) -> list[Scanned]:
    return [view.store.header.scan, *(one.reply.scan for one in view.store.header.sources)]


def _people(scan: Scanned) -> str:
    return "about " * (scan.rules.step > 1) + f"{scan.rows.used:,}"


def _loci_counted(count: int) -> str:
    return "1 locus" if count == 1 else f"{count:,} loci"


def _p(value: float) -> str:
    return f"{value:.3f}" if value >= 0.001 else f"{value:.0e}"


def _loci(view: View, most: int) -> Section:
    rows, combined = view.lead_rows(), bool(view.store.header.sources)
    where = " at the target or over all sites" * combined
    said = f"{_loci_counted(len(rows))} with p under {GENOME_WIDE:g} across the taus{where}."
    if len(rows) > most:
        said += f" These are the first {most}."
    if len(rows):
        said += f" An effect is per copy of the allele, at its strongest tau, with a {percent(view.level)} interval."
    parts: list[str | Grid | list[str]] = ["The scan found " + said]
    tests = {"p_across_taus": "p, target"}
    if combined:
        tests = {
            "p_any_site": "p, any site",
            "p_across_taus": "p, borrowed",
            "target_p_across_taus": "p, target",
        }
        tests = {name: words for name, words in tests.items() if view.prefix or name != "p_across_taus"}
    cells = []
    for row in view.strongest(view.summary(rows[:most])).to_dict("records"):
        write = Precision(row["std_error"])
        effect = f"{write(row['estimate'])} {write.interval(row['conf_low'], row['conf_high'])}"
        names = [row["variant"], f"{row['chromosome']}:{row['position']}", row["effect_allele"][:10]]
        cells.append([*map(plain, names), f"{row['tau']:g}", effect, *(_p(row[name]) for name in tests)])
    if cells:
        parts.append(
            Grid(["Variant", "Position", "Allele", "tau", "Effect", *tests.values()], cells, names=3)
        )
    return Section(f"Result: {view.method}", parts)


def _evidence(view: View) -> Section:
    header = view.store.header
    assumed = {
        "partial": "the target differs from the sources here as little as at the other loci",
        "adaptive": "each source that the lasso kept has the target's very effect",
        "all": "every source has the target's very effect",
    }["partial" if view.method == PARTIAL else "all" if header.borrow == "all" else "adaptive"]
    said = [
        '"p, target" (target_p_across_taus) uses the target\'s people alone. It is the only one that is evidence about '
        "the target whatever the sources are like.",
        '"p, any site" (p_any_site) tests for no effect at every site. Use it to find loci. Linkage differs by '
        "ancestry, so a source's signal is no proof of one at the target.",
        *[f'"p, borrowed" (p_across_taus), and the interval, hold only if {assumed}.'] * bool(view.prefix),
    ]
    return Section("Which p-value is evidence about the target", [said])


def _sources(view: View) -> Section:
    header, table = view.store.header, view.sites()
    rows = [
        [plain(scan.site), _people(scan), *(f"{count:,}" for count in counts)]
        for scan, counts in zip(_scans(view)[1:], table.iloc[:, 2:-1].to_numpy(), strict=True)
    ]
    titles = [
        "Site",
        "People",
        "Matched",
        "Swapped",
        "Other strand",
        "Absent",
        "Other alleles",
        "Strand unknown",
        "Repeated",
    ]
    parts: list[str | Grid | list[str]] = [
        Grid(titles, rows),
        "The counts are of the target's variants. Those swapped or on the other strand are among the matched, and a "
        "source lends nothing for those in the last four columns.",
    ]
    if view.method == PARTIAL and header.spread:
        sizes, spreads = ([f"{value:.2g}" for value in values] for values in zip(*header.spread, strict=True))
        parts.append(
            f"From {_loci_counted(header.loci)}, partial pooling allows the target to differ "
            f"from the sources by {listed(spreads)} of its standard errors, where their effect is {listed(sizes)} of "
            "them. Above 2, little is borrowed."
        )
    return Section("Sources", parts)


def _inflation(view: View) -> Section:
    header = view.store.header
    factors = {header.scan.site: inflation(view.store)} | {
        one.reply.scan.site: one.inflation for one in header.sources
    }
    each = listed([f"{value:.2f} at {plain(site)}" for site, value in factors.items()])
    note = (
        f"The genomic inflation factor is {each}. "
        "Well above 1, it points to ancestry or relatives that the model lacks, or to very many true effects."
    )
    return Section("Calibration", [note])


def page(view: View, most: int = _MOST_PRINTED) -> Page:
    header, (own, *others) = view.store.header, _scans(view)
    facts = [
        ("Formula", plain(header.broadcast.coding.formula)),
        ("Taus", ", ".join(f"{tau:g}" for tau in header.taus)),
        ("Target", f"{plain(own.site)}, {_people(own)} people, {counted(own.variants, 'variant')}"),
    ]
    sections = {}
    if lines := by_kind([(one.site, line) for one in (own, *others) for line in one.warnings], at_sites):
        sections["warnings"] = Section("Warnings", [list(map(plain, lines))])
    sections["loci"] = _loci(view, most)
    if others:
        sections |= {"evidence": _evidence(view), "sources": _sources(view)}
    sections["calibration"] = _inflation(view)
    return Page("Quantile regression on each variant", facts, sections)


def as_text(view: View) -> str:
    return page_as_text(page(view))


def _methods(view: View) -> str:
    header = view.store.header
    text = (
        f"Each variant with at least {header.scan.least_carriers} carriers at the target was added in turn to a "
        f"linear quantile regression, {plain(header.broadcast.coding.formula)}, and tested by its rank score with "
        "a saddlepoint approximation. The tests at each tau, of a shift and of a change in spread were joined by a "
        "Cauchy combination."
    )
    if header.sources:
        text += (
            f" {counted(len(header.sources), 'source')} did the same, and sent an estimate and a standard error "
            "for each variant and tau, which were aligned by position and alleles."
        )
    if view.method == PARTIAL:
        text += (
            " The sources' random-effects mean was a prior for the target's effect, with a further variance that was "
            "learnt from the significant loci."
        )
    elif view.prefix:
        text += " The sites were weighted by " + (
            "inverse variance." if header.borrow == "all" else "an adaptive lasso."
        )
    return text + f" Each locus has a lead variant, with no stronger lead within {WINDOW // 1000} kb."


def write_report(view: View, path: PathLike) -> None:
    from fedstan.display.report import write_page
    from fedstan.genome import plots

    header, shown = view.store.header, page(view, _MOST_REPORTED)
    shown.sections["effects"] = Section("Effects against tau", [])
    rows = [
        [plain(one.site), plain(one.build or "not stated"), _people(one), f"{one.variants:,}", f"{one.least_carriers}",
         plain(", ".join([*one.adjusted_for, *["whole-genome predictions"] * one.predictions]) or "nothing more")]
        for one in _scans(view)
    ]  # fmt: skip
    titles = ["Site", "Build", "People", "Variants", "Fewest carriers", "Adjusted for"]
    shown.sections["scans"] = Section("Each site's scan", [Grid(titles, rows, prose=1, names=2)])
    figures = {
        "loci": (
            partial(plots.manhattan, view),
            f"Each variant's p-value across the taus. The dashed line is at {GENOME_WIDE:g}, and the "
            "axis is compressed above 20.",
        ),
        "effects": (
            partial(plots.effects, view),
            "The strongest loci. A level curve shifts the whole trait, and one that crosses zero changes its spread.",
        ),
        "calibration": (
            partial(plots.qq, view),
            "The p-values across the taus. Where a variant has no effect, "
            "partial pooling's are larger than chance gives.",
        ),
    }
    settings = [("borrow", header.borrow), ("spread_ties", str(header.broadcast.spread_ties))]
    versions = [
        ("Target", header.broadcast.software),
        *((one.reply.scan.site, one.reply.software) for one in header.sources),
    ]
    facts = [
        (plain(name), f"fedstan {plain(version)}") for name, version in (*versions, ("This report", VERSION))
    ]
    write_page(shown, path, figures, methods=_methods(view), settings=settings, versions=facts)
