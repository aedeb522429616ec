"""What is said of a risk model and its validations, in print and in the report."""

import textwrap
from collections.abc import Callable, Iterator, Sequence

from fedstan.display.content import Grid, Section
from fedstan.display.formatting import listed, percent, plain
from fedstan.display.risk_tables import figures, multiplier
from fedstan.exchange.risk_messages import RiskRecord, ValidationRecord
from fedstan.formulas.coding import layout

_MEASURES = {
    "auc": "AUC",
    "slope": "Calibration slope",
    "observed_expected": "Observed / expected",
    "brier": "Brier score",
}


def model_sections(
    model: RiskRecord, label: Callable[[str], str] = plain, level: float = 0.95
) -> list[Section]:
    return [_formula(model, label), _comparison(model, level)]


def _when(time: float | None) -> str:
    return "" if time is None else f" by time {time:g}"


def _formula(model: RiskRecord, label: Callable[[str], str]) -> Section:
    coding = model.coding
    terms = [
        [label(term), f"{mean:.10g}", f"{coefficient:.6g}"]
        for term, mean, coefficient in zip(coding.terms, model.means, model.coefficients, strict=True)
    ]
    curves = [
        [
            "Risk" + _when(one.time),
            *(f"{value:.6g}" for value in one.shape),
            f"{one.events:,}",
            f"{one.shrinkage:.2f}",
        ]
        for one in model.curves
    ]
    link = "1 - exp(-exp(L))" if model.times else "1 / (1 + exp(-L))"
    steps = f"Then L = a + b u + c log(cosh(u)), and the risk is {link}."
    steps += " If that is below the risk at an earlier time, take the earlier one." * (len(model.times) > 1)
    steps += f" It is for someone with no event by time {model.start:g}." * (model.start > 0)
    steps += (
        f" It is the cumulative incidence of cause {coding.cause}, given that other events compete."
        * bool(coding.cause)
    )
    parts: list[str | Grid | list[str]] = [
        f"The outcome is {plain(coding.outcome)}. The score is the {plain(model.method)} estimate, and its curve was "
        f"fitted to {'about ' * (model.rules.step > 1)}{model.people:,} people. For one person, subtract each term's "
        "centre, multiply by its coefficient, and add up, to get the score u.",
        Grid(["Term", "Centre", "Coefficient"], terms),
    ]
    constants = tuple(layout(coding).constants)
    if defined := [line for line in coding.describe() if line.startswith(constants)]:
        parts.append(list(map(plain, defined)))
    parts += [
        steps,
        Grid(["", "a", "b", "c", "Events", "Shrinkage"], curves),
        "Shrinkage is the factor, already in b and c, that corrects them for a score fitted to the same people.",
    ]
    if model.warnings:
        parts += ["Warnings:", list(map(plain, model.warnings))]
    return Section("The risk model", parts)


def _comparison(model: RiskRecord, level: float) -> Section:
    usual = "Fine-Gray" if model.coding.cause else "Cox" if model.times else "logistic"
    title, reach, rows, verdicts = (
        f"Compared with {usual} regression",
        multiplier(model.freedom, level),
        [],
        [],
    )
    for curve in model.curves:
        if curve.comparison is None:
            return Section(title, ["There were too few rows or events to cross-validate the two models."])
        for name, one in curve.comparison.items():
            (change, error), digits = one.difference, 3 + (name == "brier")
            low, high = change - reach * error, change + reach * error
            ours, theirs = (f"{value:.{digits}f}" for value, _ in (one.rank, one.regression))
            line = _MEASURES[name] + _when(curve.time)
            rows.append([line, ours, theirs, f"{change:+.{digits}f} ({low:+.{digits}f}, {high:+.{digits}f})"])
            if low > 0 or high < 0:
                verdicts.append(f"{'better' if (change > 0) == (name == 'auc') else 'worse'} in its {line}")
    verdict = f"The risk model is {listed(verdicts)}." if verdicts else "No difference is beyond chance."
    note = (
        f"The other model is {usual} regression on the same terms, fitted to these people alone. Both were "
        "cross-validated in ten folds. The sources' weights were held fixed, which favours the risk model a little, "
        "and the intervals ignore the variation between refits. A higher AUC and a lower Brier score are better. "
    )
    header = ["Measure", "Risk model", "Regression", f"Difference ({percent(level)} interval)"]
    return Section(title, [note + verdict, Grid(header, rows)])


def validation_section(checks: Sequence[ValidationRecord], level: float) -> Section:
    """The sites side by side, in a table for each time."""
    parts: list[str | Grid | list[str]] = []
    for time in dict.fromkeys(one.time for one in checks[0].checks):
        rows = []
        for check in checks:
            for one in (one for one in check.checks if one.time == time):
                name = (
                    check.site
                    + " (apparent)" * check.apparent
                    + f", {check.by} = {one.group}" * bool(one.group)
                )
                cells = []
                for measure in _MEASURES:
                    value, _, low, high, _ = figures(check, one, measure, level)
                    digits = 3 if measure in ("auc", "brier") else 2
                    cells.append(f"{value:.{digits}f} ({low:.{digits}f}, {high:.{digits}f})")
                rows.append([plain(name), f"{one.people:,}", f"{one.events:,}", *cells])
        parts.append(Grid([f"Risk{_when(time)}, at", "People", "Events", *_MEASURES.values()], rows))
    note = f"Intervals are {percent(level)}. A calibrated model has a slope of 1, and observed over expected of 1."
    if any(check.rules.step > 1 for check in checks):
        note += " Counts are rounded, figures carry a little noise, and small subgroups are left out."
    if any(check.apparent for check in checks):
        note += " Apparent figures are from the rows that the model was fitted to, and are not corrected for optimism."
    else:
        note += " No figure is corrected for optimism, which arises if these people helped to fit the model."
    parts.append(note)
    if warnings := [plain(f"{check.site}: {line}") for check in checks for line in check.warnings]:
        parts += ["Warnings:", warnings]
    return Section("Validation", parts)


def as_text(sections: Sequence[Section]) -> str:
    return "\n".join(line for section in sections for line in _lines(section)).rstrip()


def _lines(section: Section) -> Iterator[str]:
    yield section.title
    for part in section.parts:
        if isinstance(part, Grid):
            table = [part.header, *part.rows]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            for name, *cells in table:
                yield "  " + "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        else:
            yield from (textwrap.fill(text, 100) for text in ([part] if isinstance(part, str) else part))
    yield ""
