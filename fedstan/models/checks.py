"""What any model asks of a site's design matrix."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.sample import Sample
from fedstan.errors import UnsuitableDataError, warn
from fedstan.formulas import Design
from fedstan.models.bulk import sample_of, usual_value
from fedstan.models.linear import triangular_factor, well_conditioned
from fedstan.notice import Notice
from fedstan.stored import Fixed

ROWS_PER_TERM = 5
_LEAST_FREEDOM = 6
_DECIDING, _FAR = 0.8, 12  # a share of the variance; and for a normal column, 16 standard deviations
_DEPENDENT = 1e-7  # the share of a column's length left after the earlier columns are taken out


def check_design(design: Design, *, centred: bool = False) -> None:
    """Refuse too few rows or clusters, a constant outcome, and constant or collinear terms; warn of far outliers.

    A `centred` model cannot see a constant, so a sum of terms that is constant counts as collinear.
    """
    n, p = design.x.shape
    if n < _rows_for(p):
        raise UnsuitableDataError(
            Notice(
                "Too few rows: {n} complete rows cannot support {p} terms, which need at least {least}.",
                n=n,
                p=p,
                least=_rows_for(p),
            )
            + Notice(" Use fewer terms or more rows."),
            shared=Fixed.TOO_FEW_ROWS.about(terms=p, rows=_rows_for(p)),
        )
    _check_sample(design.sample, p)
    if design.y.min() == design.y.max() and design.event is None:
        raise UnsuitableDataError(
            "The outcome is constant: every row is in one class. Check its coding, and which rows were exported.",
            shared=Fixed.CONSTANT_OUTCOME,
        )
    if design.strata is not None:
        within = design.within_strata()
        for term, column, before in zip(design.terms, within.x.T, design.x.T, strict=True):
            if not column.any() and np.ptp(before):
                raise UnsuitableDataError(
                    Notice(
                        "The term {term:term} is constant within each stratum, so no pair informs it.",
                        term=term,
                    )
                    + Notice(" Remove it from the formula."),
                    shared=Fixed.CONSTANT_TERM.about(term),
                )
        _refuse_dependence(within, centred)
    gram, sums = design.gram, n * design.means
    about_mean = gram - np.outer(sums, sums) / n
    if not well_conditioned(about_mean if centred else gram, np.diag(gram)):
        _refuse_dependence(design, centred)
    _warn_of_far_rows(design, sums / n, np.diag(about_mean))


def _check_sample(sample: Sample, p: int) -> None:
    if (weights := sample.weights) is not None and (
        worth := len(weights) ** 2 / (weights @ weights)
    ) < _rows_for(p):
        raise UnsuitableDataError(
            Notice(
                "The weights let a few rows dominate: the largest holds {share:.0%} of the total, and the "
                "{n:,} rows are worth {worth:.1f} of equal weight, where {p} terms need {least}.",
                share=weights.max() / len(weights),
                n=len(weights),
                worth=worth,
                p=p,
                least=_rows_for(p),
            )
            + Notice(" Check the largest weights, or trim them."),
            shared=Fixed.UNEVEN_WEIGHTS.about(terms=p),
        )
    if sample.freedom < (least := max(p + 1, _LEAST_FREEDOM)):
        strata = f" in {sample.strata} strata" * (sample.strata > 1)
        raise UnsuitableDataError(
            Notice(
                "Too few clusters: {units} of these sizes{strata} give the standard errors {freedom:g} "
                "degrees of freedom, and {p} terms need {least}.",
                units=sample.units,
                strata=strata,
                freedom=sample.freedom,
                p=p,
                least=least,
            )
            + Notice(
                " Use fewer terms. If the clusters are a few centres, name them in {adjust_for:option} "
                "instead."
            ),
            shared=Fixed.TOO_FEW_CLUSTERS.about(terms=p, rows=least),
        )


def _rows_for(terms: int) -> int:
    return ROWS_PER_TERM * terms + 5


def _warn_of_far_rows(design: Design, means: Array, squares: Array) -> None:
    for term, column, mean, total, low, high in zip(
        design.terms, design.x.T, means, squares, *design.ranges, strict=True
    ):
        furthest = max(high - mean, mean - low) ** 2
        # `total` is at hand but may have lost its digits, so it only screens.
        lone = furthest > _DECIDING * total and furthest > _DECIDING * len(column) * column.var() > 0
        if far := int(lone and len(np.unique(column)) > 2) or _far_rows_decide(column, low, high):
            warn(
                Notice(
                    "{who} over {deciding:.0%} of the variance of {term:term}, and so can decide that term's "
                    "coefficient or scale alone.",
                    who="One row holds" if lone else "A few rows, far from the rest, hold",
                    deciding=_DECIDING,
                    term=term,
                )
                + Notice(
                    " Check its extreme values; if they are right, cap the column, or transform it so that "
                    "they are nearer."
                ),
                shared=Fixed.FAR_VALUES.about(term, rows=far),
            )


def _far_rows_decide(column: Array, low: float, high: float) -> int:
    """How many do. Far is judged by the shortest range that holds half the rows that are not at a usual value."""
    sample, usual = np.sort(sample_of(column, 2000)), usual_value(column)
    sample = sample if usual is None else sample[sample != usual]
    if (half := len(sample) // 2) < 5:
        return 0
    widths = sample[half:] - sample[: len(sample) - half]
    centre, reach = sample[widths.argmin()] + widths.min() / 2, _FAR * widths.min()
    if not 0 < reach < max(high - centre, centre - low):
        return 0
    near = column[(np.abs(column - centre) <= reach) | (column == usual)]
    decide = len(near) * near.var() < (1 - _DECIDING) * len(column) * column.var()
    return int(decide) * (len(column) - len(near))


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
                Notice(
                    "The term {term:term} is constant at this site, so its coefficient is not identified.",
                    term=term,
                )
                + Notice(" Remove it from the formula, or merge rare levels."),
                shared=Fixed.CONSTANT_TERM.about(term),
            )
        shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j])) * lengths[:j] / lengths[j]
        partners = [design.terms[k] for k in np.flatnonzero(shares > 1e-6)]
        raise UnsuitableDataError(
            Notice(
                "The term {term:term} is collinear with {partners:term} at this site.",
                term=term,
                partners=partners,
            )
            + Notice(" Remove one of them, or centre a column whose spread is tiny beside its mean."),
            shared=Fixed.COLLINEAR_TERM.about(term),
        )
