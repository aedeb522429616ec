"""The rules that a data holder sets on what may be computed from their rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.sample import Sample
from fedstan.common.validation import choice, number, whole
from fedstan.errors import UnsuitableDataError, tell
from fedstan.formulas.design import BEYOND_BREAKS, UNSEEN, Design, RowCount
from fedstan.models.bulk import usual_value
from fedstan.stored import Fixed


@dataclass(frozen=True, kw_only=True)
class Disclosure:
    """A site's own disclosure rules. The defaults are DataSHIELD's; no broadcast can change them.

    The rules count people. With `cluster_by`, a cluster counts as one, since it may be one person's visits. A cell
    in which one person holds over 90% of the weight counts as one too.

    Parameters
    ----------
    max_ratio
        The most parameters for each row.
    min_cell
        The fewest rows in any level, outcome class, genotype or value of a two-valued column that occurs,
        and the fewest in which a term or the outcome departs from its usual value.
    max_levels
        The most levels of a factor.
    small_cells
        ``"refuse"`` a model with a cell under `min_cell`, or ``"drop"`` that cell's rows and go on.

    Examples
    --------
    >>> Disclosure(min_cell=10).max_levels
    40
    """

    max_ratio: float = 0.33
    min_cell: int = 3
    max_levels: int = 40
    small_cells: str = "refuse"

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_ratio", number("max_ratio", self.max_ratio, above=0))
        object.__setattr__(self, "min_cell", whole("min_cell", self.min_cell, least=1))
        object.__setattr__(self, "max_levels", whole("max_levels", self.max_levels, least=2))
        choice("small_cells", self.small_cells, ("refuse", "drop"))


def enforce(rules: Disclosure, design: Design) -> RowCount:
    """Refuse data that break a rule, or return the row counts that may leave the site.

    The shareable wording of a refusal does not say which rule, or which cell.
    """
    if found := list(breaches(rules, design)):
        raise UnsuitableDataError(" ".join(found), shared=Fixed.RULES)
    return _shareable(design.rows, rules.min_cell)


def breaches(rules: Disclosure, design: Design) -> Iterator[str]:
    sample, p = design.sample, design.x.shape[1] + design.own.shape[1]
    n = len(design.y) if sample.plain else sample.units
    unit = "row" if n == len(design.y) else "cluster"
    if p > rules.max_ratio * n:
        yield (
            f"Too few {unit}s for the disclosure rule max_ratio: {p} terms on {n} {unit}s is more than "
            f"{rules.max_ratio:g} a {unit}. Use fewer terms or more {unit}s."
            + " If a cluster is many people, the data holder may raise max_ratio."
            * (unit == "cluster")
        )
    for name, count in design.levels.items():
        if count > rules.max_levels:
            yield (
                f"{name!r} has {count} levels, and the disclosure rule max_levels allows {rules.max_levels}. "
                "Merge levels, or remove it from the formula."
            )
    small = [f"{cell} ({count})" for cell, count in small_cells(design, rules.min_cell).items()]
    if not small:
        columns = (*zip(design.terms, design.x.T, strict=True), ("the outcome", design.y))
        unusual = {name: _unusual(values, rules.min_cell, sample) for name, values in columns}
        small = [f"{name} away from its usual value ({n})" for name, n in unusual.items() if n]
    if small:
        weighted = " One that holds nearly all of a cell's weight counts alone." * (
            sample.weights is not None
        )
        yield (
            f"The disclosure rule min_cell needs {rules.min_cell} {unit}s in each cell, and these have fewer: "
            f"{'; '.join(small[:5])}.{weighted} Merge rare values, remove the term, or leave out a few such rows "
            "with small_cells='drop'. Only the data holder may do that, or lower min_cell."
        )


def small_cells(design: Design, least: int) -> dict[str, int]:
    return {cell: count for cell, count in design.cells.items() if count < least}


def _unusual(values: Array, least: int, sample: Sample) -> int:
    """The people who differ from all the rest, if they are fewer than `least`. Their term would describe them."""
    head = values[: 2 * least + 1]
    if sample.plain:
        usual: float | None = sorted(head.tolist())[len(head) // 2]
        if np.count_nonzero(head != usual) >= least:
            return 0
    elif (usual := usual_value(values)) is None:
        return 0
    count = sample.people(values != usual)
    return count if count < least else 0


def _shareable(rows: RowCount, least: int) -> RowCount:
    """A few rows with a level that the target never saw are a small cell, so they are counted nowhere."""
    hidden = {
        reason: n
        for reason, n in rows.dropped.items()
        if reason.endswith((UNSEEN, BEYOND_BREAKS)) and n < least
    }
    if not hidden:
        return rows
    # Not through `warn`: a note in the file would disclose what is being withheld.
    tell(
        f"Rows were dropped ({'; '.join(f'{reason}: {n}' for reason, n in hidden.items())}). They are fewer than "
        "min_cell, so the file does not count them, even among the rows read."
    )
    dropped = {reason: n for reason, n in rows.dropped.items() if reason not in hidden}
    return RowCount(read=rows.read - sum(hidden.values()), used=rows.used, dropped=dropped)
