"""From a fitted score and a site's rows to the file of a risk model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedstan.common.arrays import Array, significant
from fedstan.common.validation import at_least_zero, number
from fedstan.errors import FedstanError, UnsuitableDataError, recorded_warnings, warn
from fedstan.exchange.disclosure import Disclosure
from fedstan.exchange.file import sealed
from fedstan.exchange.risk_messages import MOST_TIMES, Curve, Limit, RiskRecord
from fedstan.formulas import code_source
from fedstan.formulas.formula import parse
from fedstan.formulas.moments import blurred_moments
from fedstan.models.rank.model import RankFamily
from fedstan.notice import Notice
from fedstan.privacy.screening import screened
from fedstan.risk.comparison import compare
from fedstan.risk.curve import fit_curve
from fedstan.risk.disclosing import Site, fingerprint
from fedstan.risk.outcome import Outcome
from fedstan.risk.rows import outcomes, shortfall
from fedstan.risk.score import Score
from fedstan.runtime.threads import serial_blas
from fedstan.tables.table import Data
from fedstan.version import VERSION

Times = float | Sequence[float] | None
_STEP = 1e-3  # of a standard error, for the curve's derivative by the coefficients
_NOISE = 0.05  # the most, in standard errors, as for other figures


def _checked(score: Score, times: Times, start: float | None) -> tuple[tuple[float, ...], float]:
    formula, family = parse(score.broadcast.coding.formula), score.broadcast.model
    if not isinstance(family, RankFamily):
        raise FedstanError(
            Notice("Only a rank model's score can be turned into risks. Fit {fs.Rank:call}(...).")
        )
    if formula.strata:
        raise FedstanError(
            "A model with strata() has no one risk for a score. Make that column a term, or remove it, and fit again."
        )
    if start is not None and formula.entry is None:
        raise FedstanError(
            Notice("{start:option} needs late entry, as in 'Surv(entry, exit, event) ~ ...'. Remove it.")
        )
    if formula.outcome.op != "Surv":
        if times is not None:
            raise FedstanError(Notice("{times:option} needs a censored outcome. Remove it."))
        return (), 0.0
    begin, listed = (
        at_least_zero("start", start or 0.0),
        np.ravel(np.array([] if times is None else times, object)),
    )
    if not 0 < len(listed) <= MOST_TIMES:
        raise FedstanError(
            Notice(
                "A censored outcome has a risk at each time. Give from 1 to {most} in {times:option}, in its units.",
                most=MOST_TIMES,
            )
        )
    return tuple(sorted({number("times", time, above=begin, below=1e150) for time in listed})), begin


def _standardised(site: Site, coefficients: Array) -> tuple[Array, float]:
    """About the terms' means and the score's standard deviation. The curve is fitted after they are blurred."""
    design, noise = site.design, site.blur.noise
    people = max(len(design.y) // site.most_rows, 1)

    def moments(name: str, values: Array) -> tuple[float, float]:
        mean, spread = float(values.mean()), float(values.std())
        if np.ptp(values) == 0:
            raise UnsuitableDataError(
                Notice("{name:term} is constant in these rows. Use the target's own.", name=name)
            )
        mean, spread = blurred_moments(mean, spread, np.abs(values - mean).max(), people, noise, name)
        return round(float(mean), 1 - int(np.floor(np.log10(spread)))), significant(spread, 2)

    means = [moments(term, column)[0] for term, column in zip(design.terms, design.x.T, strict=True)]
    return np.array(means), moments("The score", design.x @ coefficients)[1]


def _curve(site: Site, outcome: Outcome, u: Array, moves: Array, spent: float) -> dict[str, Any]:
    """`moves` holds the change in each row's score for a standard error of each coordinate."""
    fitted = fit_curve(outcome, u, spent)
    if not fitted.shape[1] > 0:
        raise UnsuitableDataError(
            "The risk does not rise with the score in these rows by more than chance. Check how the outcome is coded, "
            "or use more rows or later times."
        )
    response = np.column_stack(
        [fit_curve(outcome, u + _STEP * move, spent).shape - fitted.shape for move in moves]
    )
    root, key = np.linalg.cholesky(fitted.covariance(site.sample)), fitted.shape[0]
    shape = fitted.shape + _NOISE * root @ site.noise("curve", key, 3)
    shape[1] = max(shape[1], fitted.shape[1] / 2)
    shape[2] = np.clip(shape[2], -0.95 * shape[1], 0.95 * shape[1])
    return {
        "shape": [significant(value, 6) for value in shape.tolist()],
        "errors": (root @ (np.eye(3) + 0.02 * site.noise("errors", key, (3, 3)))).tolist(),
        "response": (response / _STEP + _NOISE * root @ site.noise("response", key, response.shape)).tolist(),
        "shrinkage": round(fitted.shrinkage, 2),
        "events": site.count(outcome.case),
    }


def _limits(score: Score, site: Site, means: Array) -> list[Limit]:
    """On the way to a limit the usual person's score stays as it is, since the curve would follow it."""
    found = []
    for direction, p_value in zip(map(np.array, score.broadcast.limits), score.limits, strict=True):
        moved = np.einsum("ij,j->i", site.design.x - means, direction)
        middle = np.sort(moved)[len(moved) // 2]
        shared = site.sample.people(moved == middle) >= site.rules.min_cell
        found.append(
            Limit(direction=direction.tolist(), usual=float(middle) * shared, p_value=significant(p_value, 2))
        )
    return found


def calibrated(score: Score, data: Data, times: Times, start: float | None, rules: Disclosure) -> RiskRecord:
    (stated, begin), broadcast = _checked(score, times, start), score.broadcast
    family, coding = score.family, broadcast.coding
    with recorded_warnings() as said, serial_blas():
        site = Site(
            screened(lambda rows: (family, coding, code_source(coding, rows)), data, rules, target=False),
            rules,
        )
        design = site.design
        found, everyone = outcomes(design, stated, begin), np.ones(len(design.y), bool)
        if fault := shortfall(found, everyone, site.sample, rules.min_cell):
            raise UnsuitableDataError(fault)
        means, spread = _standardised(site, score.coefficients())
        coefficients = np.array([significant(value / spread, 6) for value in score.coefficients().tolist()])
        loadings, centred = score.loadings / spread, design.x - means
        # The events up to a time paid for their share of the target's part in the coefficients.
        counted = (
            found[0].case if design.event is None else design.event & (design.y <= (family.horizon or np.inf))
        )
        paid = max(float(np.trace(score.own)), 0.0) * score.fitted_to(design) / max(counted.sum(), 1)
        spent = [paid * np.count_nonzero(one.case & counted) for one in found]
        u, moves = np.einsum("ij,j->i", centred, coefficients), (centred @ loadings).T
        curves = [_curve(site, one, u, moves, each) for one, each in zip(found, spent, strict=True)]
        try:
            comparisons: Sequence[Any] = compare(score, site, found, spent)
        except (UnsuitableDataError, np.linalg.LinAlgError) as error:
            warn(
                f"There is no comparison with regression, since nine tenths of the rows could not be fitted: {error}"
            )
            comparisons = [None] * len(found)
    freedom = min(site.freedom or np.inf, score.freedom)
    record = sealed(
        RiskRecord,
        software=VERSION,
        site=broadcast.site,
        broadcast=broadcast.id,
        method=score.method,
        model=family,
        coding=coding,
        means=means.tolist(),
        coefficients=coefficients.tolist(),
        loadings=loadings.tolist(),
        limits=_limits(score, site, means),
        start=begin,
        curves=[
            Curve(time=time, comparison=comparison, **curve)
            for time, curve, comparison in zip(stated or [None], curves, comparisons, strict=True)
        ],
        people=site.count(everyone),
        fingerprint=fingerprint(design),
        freedom=None if np.isinf(freedom) else max(significant(freedom, 2), 2.0),
        rules=site.stated_rules,
        warnings=tuple(dict.fromkeys((*broadcast.warnings, *site.warnings(said)))),
    )
    site.record(broadcast.site, [everyone, *(one.case for one in found)])
    return record
