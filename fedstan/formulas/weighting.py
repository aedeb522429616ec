"""Weights that let a site's complete rows stand for those that lack a value. docs/missing.md gives the method."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fedstan.common.arrays import Array, gram
from fedstan.common.response import Logit, Response
from fedstan.common.sample import Sample
from fedstan.common.special import chi_squared_tail
from fedstan.errors import UnsuitableDataError, tell, warn
from fedstan.formulas import adjusters
from fedstan.formulas.coding import Layout
from fedstan.formulas.drawing import read_sample
from fedstan.formulas.evaluation import Rows
from fedstan.formulas.formula import columns_of
from fedstan.formulas.reasons import absent, known_values, main_effects, reasons
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.extract import Extract

_MOST_COST = 3.0  # the design effect of the weights, beyond which intervals fall short of their level
_UNLIKELY = 0.001
_SAMPLING = "(sampling weight)"


def weighted_sample(extract: Extract, rows: Rows, plan: Layout) -> Sample:
    """Columns are taken from the most complete to the least. Having each is modelled on the outcome and on those
    before it, among the people who have those."""
    outcome = columns_of([plan.formula.outcome])
    names = list(dict.fromkeys((*outcome, *plan.needed, *adjusters.columns_of(extract.adjust_for))))
    lacks = {name: _mask(rows, name) for name in names}
    known = {name: known_values(name, extract, rows) for name in names}
    eligible = _eligible(rows, plan, known, lacks, outcome)
    keep = np.s_[:] if eligible.all() else eligible
    counts = {name: int(np.count_nonzero(lacks[name][keep])) for name in names}
    if not any(counts.values()):
        return read_sample(extract, rows)

    everyone, people = read_sample(extract, Rows(rows.total, eligible)), np.flatnonzero(eligible)
    columns = {name: known[name][keep] for name in names if not counts[name]}
    if everyone.weights is not None:
        columns[_SAMPLING] = np.log(everyone.weights)
    partial = sorted(filter(counts.get, names), key=lambda name: (counts[name], name))
    features, penalties, before = reasons(
        columns | {name: known[name][keep] for name in partial[:-1]}, outcome, len(people)
    )
    among, stages, unweighted = np.ones(len(people), bool), dict[str, Logit](), 0
    for at, name in enumerate(partial):
        has, q = ~lacks[name][keep], before.get(name, len(features))
        lacking = np.flatnonzero(among & ~has)
        if extract.guard is not None and len(lacking):
            person = None if everyone.person is None else everyone.person[lacking]
            apart = extract.guard(features[1:q].take(lacking, axis=1).T, person)
            among[lacking[apart]], lacking, unweighted = False, lacking[~apart], unweighted + int(apart.sum())
        if len(lacking):
            stages[name] = Logit.fit(features[:q], among, has, penalties[:q])
            later = {other: known[other][keep] for other in partial[at + 1 :]}
            _check_pattern(name, stages[name], penalties[:q], among, later)
        among &= has
    if unweighted:
        tell(
            Notice(
                "{rows:,} of the rows that lack a value were dropped and not weighted for, since the weights would "
                "describe groups of them under {min_cell:name}.",
                rows=unweighted,
            )
        )
    if not stages:
        return read_sample(extract, rows)
    _require_even(stages)
    places = np.flatnonzero(rows.among_all(np.ones(rows.used, bool))[keep])
    sample = everyone.take(places)
    weights = sample.weighted(1 / np.prod([stage.chance[places] for stage in stages.values()], axis=0))
    response = Response(
        tuple(stages.values()), people, places, everyone.cluster, everyone.weights is not None
    )
    return replace(sample, weights=weights / weights.mean(), response=response)


def _mask(rows: Rows, name: str) -> Array:
    mask = np.zeros(rows.total, bool)
    mask[rows.left_out.get(name, [])] = True
    return mask


def _eligible(
    rows: Rows, plan: Layout, known: Mapping[str, Array], lacks: Mapping[str, Array], outcome: tuple[str, ...]
) -> Array:
    """The rows of the sample that have an outcome, and no level that the model lacks."""
    unknown = np.any([lacks[name] for name in outcome], axis=0)
    if count := int(np.count_nonzero(unknown)):
        warn(
            Notice("{rows:,} rows lack the outcome, and were dropped and not weighted for.", rows=count)
            + Notice(
                " That is sound if the predictors explain who lacks it. If other columns do, impute it with their "
                "help, and pass the copies with {imputed_by:option}."
            ),
            shared=Fixed.NO_OUTCOME_TO_WEIGHT.about(rows=count),
        )
    eligible = ~unknown if rows.outside is None else ~unknown & ~rows.outside
    for name in rows.codes:
        if not plan.columns[name].may_be_missing:
            eligible &= lacks[name] | ~absent(known[name])
    return eligible


def _check_pattern(name: str, stage: Logit, penalty: Array, among: Array, later: Mapping[str, Array]) -> None:
    """A score test of each less complete column, among those who have it: the weights cannot use such a reason."""
    for other, values in later.items():
        seen, q = among & ~absent(values), len(stage.features)
        if not (added := main_effects(values)) or not (stage.residual[seen] < 0).any():
            continue
        # Lacking one value often goes with lacking another, so these people have a fit of their own.
        own = Logit.fit(stage.features, seen, stage.residual >= 0, penalty)
        columns = np.vstack([stage.features, *added])
        whole = gram(columns, own.chance * (1 - own.chance))
        linked = np.linalg.solve(own.curvature, whole[:q, q:]).T
        parts = (columns[q:] - linked @ columns[:q]) * own.residual
        # The larger of two variances, since either fails where few people lack the value.
        variances = whole[q:, q:] - linked @ whole[:q, q:], parts @ parts.T
        score = columns[q:] @ own.residual
        statistic = min(score @ np.linalg.pinv(one, 1e-9, hermitian=True) @ score for one in variances)
        if chi_squared_tail(max(len(added) - 1, 1), statistic) < _UNLIKELY:
            warn(
                Notice(
                    "Who lacks {name!r} depends on {other!r}, which even more people lack, so weighting cannot allow "
                    "for it and the fit may be biased.",
                    name=str(name),
                    other=str(other),
                )
                + Notice(" Impute the values instead, and pass the copies with {imputed_by:option}."),
                shared=Fixed.UNSERVED_PATTERN.about(rows=int(np.sum(stage.residual[seen] < 0))),
            )


def _require_even(stages: Mapping[str, Logit]) -> None:
    """Kish's design effect, expected over everyone: the complete rows cannot show whom none of them resembles."""
    costs = {}
    for name, stage in stages.items():
        chance = stage.chance[stage.residual != 0]
        costs[name] = float(chance.mean() * (1 / chance).mean())
    if (cost := np.prod(list(costs.values()))) > _MOST_COST:
        raise UnsuitableDataError(
            Notice(
                "The weights of {incomplete:option} are too uneven to trust: some kinds of people nearly always lack "
                "{name!r}, so a few complete rows would stand for many (a design effect of {cost:.3g}, where the "
                "limit is {most:g}). Impute the values and pass the copies with {imputed_by:option}, or have the "
                "target leave that column out of the model.",
                incomplete="weight",
                name=str(max(costs, key=costs.__getitem__)),
                cost=cost,
                most=_MOST_COST,
            ),
            shared=Fixed.TOO_FEW_COMPLETE,
        )
