"""What a broadcast asks of a source, in the few lines that its data holder should read first."""

from collections.abc import Iterator, Sequence

from fedstan.formulas.coding import Coding, ColumnCoding, layout
from fedstan.models.model import Family

WHAT_A_REPLY_HOLDS = (
    "counts of the rows that were read, used and left out, and of any clusters and strata, without small groups",
    "a few small tables of averages over all the rows, with a little noise, from which the site's own coefficients "
    "and their standard errors can be worked out",
    "how well the target's fit does on the site's rows, as one or two figures with their standard errors",
    "the site's column of Table 1, unless it withholds that: each column's mean and standard deviation, or its "
    "rounded counts",
    "the names of terms that the site lacks or adds, how it treated missing values, its disclosure rules, and any "
    "warnings, chosen from fixed sentences",
)
_MOST_MODELS = 5


def request(site: str, asked: Sequence[tuple[Family, Coding, Sequence[str]]]) -> list[str | list[str]]:
    """Paragraphs and lists."""
    models = [f"{coding.formula!r}: {family.title()}" for family, coding, _ in asked[:_MOST_MODELS]]
    if more := len(asked) - len(models):
        models.append(f"{more} more, listed below")
    columns = dict.fromkeys(line for _, coding, optional in asked for line in needs(coding, optional))
    return [
        f"{site!r} asks your site to help fit {'this model' if len(asked) == 1 else 'these models'}:",
        models,
        "Your table needs a row for each person, and these columns. A file states no units, so the target's rounded "
        "mean and spread are there to check yours against:",
        list(columns),
        "What would go back is one file, with no row of your data and no identifier. It would hold:",
        list(WHAT_A_REPLY_HOLDS),
        "To see every problem that your table has with this request, run `fedstan check`.",
    ]


def needs(coding: Coding, optional: Sequence[str]) -> Iterator[str]:
    formula = layout(coding).formula
    roles = {formula.outcome.value: " (the outcome)"}
    if formula.outcome.op == "Surv":
        *times, status = (node.value for node in formula.outcome.args)
        event = (
            f" ({coding.cause} for the event, 0 if censored; other codes compete)"
            if coding.cause
            else " (1 for an event)"
        )
        roles = {times[0]: " (the time of entry)", times[-1]: " (the time)", status: event}
    roles |= dict.fromkeys(optional, " (optional: you can answer without it)")
    for column in coding.columns:
        yield f"{column.name!r}{roles.get(column.name, '')}: {_content(column)}"
    for name in formula.strata:
        yield f"{name!r}: your own groups, within which rows are compared; their values stay with you"


def _content(column: ColumnCoding) -> str:
    if column.kind == "logical":
        return "true or false"
    if column.any_value:
        return f"any values; the model asks only whether one is among {', '.join(map(repr, column.levels))}"
    if column.levels:
        return (
            f"one of {', '.join(map(repr, column.levels))}{', from low to high' * (column.kind == 'ordered')}"
        )
    if column.kind == "ordered":
        return "numbers, such as 0 and 1; only their order counts"
    if column.scale is None:
        return "numbers"
    if column.two_valued:
        return f"two numbers, such as 0 and 1; their mean at the target is about {column.location:g}"
    return f"numbers, in units where the target's mean is about {column.location:g} and its spread {column.scale:g}"
