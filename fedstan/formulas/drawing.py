"""From the columns that a table names as its weights, clusters and strata to the sample that they describe."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.sample import Sample
from fedstan.errors import FedstanError
from fedstan.formulas.evaluation import Rows
from fedstan.notice import Notice
from fedstan.tables.columns import listing
from fedstan.tables.extract import Extract

ZERO_WEIGHT = "zero weight"


def outside_the_sample(extract: Extract) -> Array | None:
    """The rows whose weight is zero."""
    name = extract.drawing.weights
    if name is None:
        return None
    weights = extract.column(name).numbers(name)
    if bad := np.count_nonzero((weights < 0) | np.isinf(weights)):
        raise FedstanError(
            f"The weights in column {name!r} are negative or infinite in {bad:,} of its rows. Correct them; a weight "
            "of 0 leaves a row out."
        )
    if len(weights) and not (weights > 0).any():
        raise FedstanError(
            f"The weights in column {name!r} are all zero or missing. Check that it is the right one."
        )
    return weights == 0


def groups(extract: Extract, names: Sequence[str]) -> Array:
    """A number from 0 for each combination of these columns' values, and -1 where one is missing."""
    for name in names:
        extract.column(name).require_exact(f"Column {name!r}")
    codes = extract.column(names[0]).groups()
    for name in names[1:]:
        codes = _crossed(codes, extract.column(name).groups())
    return codes


def _crossed(first: Array, second: Array) -> Array:
    known, codes = (first >= 0) & (second >= 0), np.full(len(first), -1)
    codes[known] = np.unique((first * (second.max() + 1) + second)[known], return_inverse=True)[1]
    return codes


def read_sample(extract: Extract, rows: Rows) -> Sample:
    """Equal weights, and clusters of one row, are no weights and no clusters."""
    drawing, sample = extract.drawing, Sample()
    if drawing.weights is not None:
        weights = rows.kept(extract.column(drawing.weights).numbers(drawing.weights)).astype(float)
        _require_all(Notice("{weights:option}"), drawing.weights, np.isnan(weights))
        if weights.min() < weights.max():
            weights /= weights.max()
            sample = Sample(weights / weights.mean())
    if drawing.cluster_by is None and drawing.stratify_by is None:
        return sample

    def read(option: Notice, name: str) -> Array:
        codes = groups(extract, [name])
        _require_all(option, name, rows.kept(codes) < 0)
        return codes

    cluster = (
        np.arange(rows.total)
        if drawing.cluster_by is None
        else read(Notice("{cluster_by:option}"), drawing.cluster_by)
    )
    strata = (
        np.zeros(rows.total, int)
        if drawing.stratify_by is None
        else read(Notice("{stratify_by:option}"), drawing.stratify_by)
    )
    if strata.max() <= 0:
        if np.bincount(rows.kept(cluster)).max() == 1:
            return sample
        return replace(sample, cluster=rows.kept(cluster), stratum=np.zeros(cluster.max() + 1, int))

    # Surveys number their clusters afresh in each stratum. A stratum with no row in use has no part in the fit.
    strata = np.where(np.isin(strata, rows.kept(strata)), strata, -1)
    cluster = _crossed(strata, cluster)
    stratum = np.empty(cluster.max() + 1, int)
    stratum[cluster[cluster >= 0]] = strata[cluster >= 0]
    if drawing.lonely_psu == "fail" and len(lone := np.flatnonzero(np.bincount(stratum) == 1)):
        raise _lone_cluster(extract, np.flatnonzero(np.isin(strata, lone)))
    stratum = np.unique(stratum, return_inverse=True)[1]
    return replace(sample, cluster=rows.kept(cluster), stratum=stratum, lonely=drawing.lonely_psu)


def _require_all(option: Notice, name: str, absent: Array) -> None:
    if absent.any():
        raise FedstanError(
            Notice(
                "Column {name!r}, which {option} names, is missing in {count:,} of the rows that the model would "
                "use. Fill those cells in, or remove the rows.",
                name=name,
                option=option,
                count=np.count_nonzero(absent),
            )
        )


def _lone_cluster(extract: Extract, positions: Array) -> FedstanError:
    name, unit = str(extract.drawing.stratify_by), "row" if extract.drawing.cluster_by is None else "cluster"
    strata = extract.column(name).take(positions).text.labels
    return FedstanError(
        Notice(
            "In column {name!r}, the stratum {strata} has only one {unit}, so its variance cannot be measured. If "
            "that {unit} was certain to be drawn, pass {lonely_psu:option}. ",
            name=name,
            strata=listing(strata, 5),
            unit=unit,
            lonely_psu="certainty",
        )
        + Notice(
            "If not, pass {lonely_psu:option}, which errs on the wide side, or merge it with a similar stratum by "
            "{levels:option}. If the table is a subgroup of a survey, keep the other rows in it with a weight of 0.",
            lonely_psu="adjust",
        )
    )
