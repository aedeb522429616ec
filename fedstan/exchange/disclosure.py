"""The rules that a data holder sets on what may be computed from their rows."""

from dataclasses import dataclass

from fedstan.data import Design
from fedstan.errors import UnsuitableDataError
from fedstan.validation import number, whole


@dataclass(frozen=True, kw_only=True)
class Disclosure:
    """A site's own disclosure rules. The defaults are DataSHIELD's; no broadcast can change them.

    Parameters
    ----------
    max_ratio
        The most parameters for each row.
    min_cell
        The fewest rows in any level, outcome class, genotype or value of a two-valued column that occurs.
    max_levels
        The most levels of a factor.

    Examples
    --------
    >>> Disclosure(min_cell=10).max_levels
    40
    """

    max_ratio: float = 0.33
    min_cell: int = 3
    max_levels: int = 40

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_ratio", number("max_ratio", self.max_ratio, above=0))
        object.__setattr__(self, "min_cell", whole("min_cell", self.min_cell, least=1))
        object.__setattr__(self, "max_levels", whole("max_levels", self.max_levels, least=2))


def enforce(rules: Disclosure, design: Design) -> None:
    """Refuse data that break a rule. The shareable wording does not say which cell is small."""
    n, p = design.x.shape
    shared = "The site's disclosure rules do not allow this model."
    if p > rules.max_ratio * n:
        raise UnsuitableDataError(
            f"Too few rows for the disclosure rule max_ratio: {p} terms on {n} rows is more than "
            f"{rules.max_ratio:g} a row. Use fewer terms or more rows.",
            shared,
        )
    for name, count in design.levels.items():
        if count > rules.max_levels:
            raise UnsuitableDataError(
                f"{name!r} has {count} levels, and the disclosure rule max_levels allows {rules.max_levels}. "
                "Merge levels, or remove it from the formula.",
                shared,
            )
    small = [f"{cell} ({count})" for cell, count in design.cells.items() if 0 < count < rules.min_cell]
    if small:
        raise UnsuitableDataError(
            f"The disclosure rule min_cell needs {rules.min_cell} rows in each cell, and these have fewer: "
            f"{'; '.join(small[:5])}. Merge rare values, leave those rows out, or remove the term. Only the data "
            "holder may lower min_cell.",
            shared,
        )
