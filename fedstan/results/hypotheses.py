"""Joint tests: what a user may name as a hypothesis, and Wald's test of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.formulas.coding import Coding, layout
from fedstan.formulas.formula import columns_of
from fedstan.models.model import unknown_term
from fedstan.notice import Notice

Hypothesis = str | Sequence[str] | Mapping[str, float] | pd.DataFrame | Array


def terms_named(name: str, coding: Coding) -> list[str]:
    """A term itself; the columns of a factor, spline or interaction; or else every main effect of a column."""
    if name in coding.terms:
        return [name]
    products, parts = layout(coding).products.items(), sorted("".join(name.split()).split(":"))
    nodes = {term: [factor.node for factor in factors] for term, factors in products}
    exact = [
        term for term, own in nodes.items() if sorted("".join(node.text.split()) for node in own) == parts
    ]
    columns = sorted(part.strip(" `") for part in name.split(":"))
    return exact or [
        term for term, own in nodes.items() if len(own) == len(columns) and sorted(columns_of(own)) == columns
    ]


def contrasts(hypothesis: Any, coding: Coding) -> Array:
    """A row for each combination of the coefficients that is said to be zero."""
    terms = list(coding.terms)
    if isinstance(hypothesis, Mapping | pd.Series):
        hypothesis = pd.DataFrame([dict(hypothesis)])
    if isinstance(hypothesis, pd.DataFrame):
        for name in hypothesis.columns.difference(terms):
            raise unknown_term("The contrast", str(name), coding.terms)
        hypothesis = hypothesis.reindex(columns=terms, fill_value=0).to_numpy()
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if (
        isinstance(listed, list | tuple | pd.Index)
        and len(listed)
        and all(isinstance(one, str) for one in listed)
    ):
        chosen: dict[int, None] = {}
        for name in listed:
            if not (found := terms_named(name, coding)):
                raise unknown_term("The test", name, coding.terms)
            chosen |= dict.fromkeys(map(terms.index, found))
        return np.eye(len(terms))[list(chosen)]
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape[1:] != (len(terms),) or not np.isfinite(matrix).all() or not matrix.any():
        raise FedstanError(
            Notice(
                "A test needs a term's name, a list of them, or contrasts that are not all zero: "
                "{a dictionary:call} from terms to numbers, or a matrix with a column for each of {terms:term}.",
                terms=terms,
            )
        )
    return matrix


def independent_rows(matrix: Array, errors: Array) -> Array:
    """Contrasts that say the same, without repeats. `errors` are the coefficients', so that units do not matter."""
    scaled, kept = matrix * np.where(errors > 0, errors, 1.0), list[int]()
    for at in np.flatnonzero(scaled.any(axis=1)).tolist():
        rows = scaled[[*kept, at]]
        if np.linalg.matrix_rank(rows / np.linalg.norm(rows, axis=1, keepdims=True), tol=1e-9) > len(kept):
            kept.append(at)
    return matrix[kept]


def wald_test(estimate: Array, covariance: Array, freedom: float) -> tuple[float, int, float]:
    """The chi-squared statistic, its degrees of freedom, and its p-value: Hotelling's, if clusters are few."""
    scale, count = np.sqrt(np.diag(covariance)), len(estimate)
    if freedom < count + 1:
        raise FedstanError(
            f"There are too few clusters to test {count} things at once: the standard errors have {freedom:.3g} "
            "degrees of freedom. Test fewer."
        )
    if (
        not (scale > 0).all()
        or np.linalg.eigvalsh(correlation := covariance / scale / scale[:, None])[0] < 1e-9
    ):
        raise FedstanError(
            "These contrasts have no variance in some direction. A rank model's scale fixes one term, or the length "
            "of all together, and that cannot be tested. Leave a term out of the test."
        )
    statistic = float(estimate / scale @ np.linalg.solve(correlation, estimate / scale))
    if np.isinf(freedom):
        return statistic, count, float(chdtrc(count, statistic))
    left = freedom - count + 1
    return statistic, count, float(fdtrc(count, left, statistic * left / (freedom * count)))
