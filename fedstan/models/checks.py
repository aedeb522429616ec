"""What any model asks of a site's design matrix."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError, warn
from fedstan.formulas import Design
from fedstan.models.linear import triangular_factor, well_conditioned

ROWS_PER_TERM = 5
_LONE = 0.8
_DEPENDENT = 1e-7  # the share of a column's length left after the earlier columns are taken out


def check_design(design: Design, *, centred: bool = False) -> None:
    """Refuse too few rows, a constant outcome, and terms that are constant or collinear; warn of a lone outlier.

    A `centred` model cannot see a constant, so a sum of terms that is constant counts as collinear.
    """
    n, p = design.x.shape
    if n < ROWS_PER_TERM * p + 5:
        raise UnsuitableDataError(
            f"Too few rows: {n} complete rows cannot support {p} terms, which need at least "
            f"{ROWS_PER_TERM * p + 5}. Use fewer terms or more rows.",
            shared=f"Too few rows for {p} terms.",
        )
    if design.y.min() == design.y.max():
        raise UnsuitableDataError(
            "The outcome is constant: every row is in one class. Check its coding, and which rows were exported."
        )
    gram, sums = design.gram, design.x.sum(axis=0)
    about_mean = gram - np.outer(sums, sums) / n
    if not well_conditioned(about_mean if centred else gram, np.diag(gram)):
        _refuse_dependence(design, centred)
    _warn_of_lone_rows(design, sums / n, np.diag(about_mean))


def _warn_of_lone_rows(design: Design, means: Array, squares: Array) -> None:
    for term, column, mean, total in zip(design.terms, design.x.T, means, squares, strict=True):
        furthest = max(column.max() - mean, mean - column.min()) ** 2
        # `total` is at hand but may have lost its digits, so it only screens.
        if (
            furthest > _LONE * total
            and furthest > _LONE * len(column) * column.var() > 0
            and len(np.unique(column)) > 2
        ):
            warn(
                f"One row holds over {_LONE:.0%} of the variance of {term!r}, so it can decide that term's "
                "coefficient or scale alone. Check its value; if it is right, take logarithms or cap the column."
            )


def _refuse_dependence(design: Design, centred: bool) -> None:
    x = design.x - design.x.mean(axis=0) if centred else design.x
    factor = triangular_factor(x)
    lengths = np.linalg.norm(factor, axis=0)
    for j, term in enumerate(design.terms):
        constant = np.ptp(design.x[:, j]) == 0
        if abs(factor[j, j]) > _DEPENDENT * lengths[j] and not (constant and centred):
            continue
        if constant:
            raise UnsuitableDataError(
                f"The term {term!r} is constant at this site, so its coefficient is not identified. "
                "Remove it from the formula, or merge rare levels."
            )
        shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j])) * lengths[:j] / lengths[j]
        partners = ", ".join(repr(design.terms[k]) for k in np.flatnonzero(shares > 1e-6))
        raise UnsuitableDataError(
            f"The term {term!r} is collinear with {partners} at this site. Remove one of them, or centre a "
            "column whose spread is tiny beside its mean."
        )
