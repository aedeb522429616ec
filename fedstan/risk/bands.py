"""Bands of predicted risk that are large enough to describe, and the curves that rest on them."""

from bisect import bisect
from itertools import pairwise

import numpy as np

from fedstan.common.arrays import Array
from fedstan.exchange.risk_messages import Band, Threshold
from fedstan.risk.disclosing import Site
from fedstan.risk.outcome import Outcome

# Fixed, so that none is anyone's risk. The rounder ones come first, and so are the likeliest to be kept.
_THRESHOLDS = tuple(
    dict.fromkeys(
        k / 1000
        for run in (range(100, 1000, 100), range(50, 1000, 50), range(10, 1000, 10), range(1, 10))
        for k in run
    )
)
_MOST_BANDS, _CASES_IN_A_BAND = 10, 10


def edges(site: Site, outcome: Outcome, risk: Array, among: Array) -> list[float]:
    """From 0 to infinity. Between any two there are `min_cell` cases and `min_cell` controls."""
    kept, sides = [0.0, np.inf], (outcome.case & among, outcome.control & among)
    for threshold in _THRESHOLDS:
        at = bisect(kept, threshold)
        halves = (
            (low <= risk) & (risk < high) for low, high in ((kept[at - 1], threshold), (threshold, kept[at]))
        )
        if all(site.sample.people(half & side) >= site.rules.min_cell for half in halves for side in sides):
            kept.insert(at, threshold)
    return kept


def _person(site: Site, outcome: Outcome, among: Array) -> float:
    """The share of these rows that a usual one of their cases stands for, by weight."""
    mass = outcome.mass[among & outcome.case]
    cases = site.people(among & outcome.case)
    return float(mass @ mass / mass.sum() / (outcome.mass @ among)) * len(mass) / cases


def thresholds(site: Site, outcome: Outcome, risk: Array, among: Array, kept: list[float]) -> list[Threshold]:
    """The shares of everyone who would be treated rightly and wrongly, at each edge."""
    found, whole, person = [], outcome.mean(among)[0], _person(site, outcome, among)
    for edge in kept[:-1]:
        above = among & (risk >= edge)
        share, observed = outcome.mean(above)[0] / whole, outcome.risk(above)[0]
        found.append(
            Threshold(
                risk=edge,
                true_positive=site.share("true", share * observed, person),
                false_positive=site.share("false", share * (1 - observed), person),
            )
        )
    return found


def bands(site: Site, outcome: Outcome, risk: Array, among: Array, kept: list[float]) -> list[Band]:
    """About equal groups for a calibration curve. Their edges are thresholds, so no small group lies between."""
    count = int(np.clip(np.count_nonzero(outcome.case & among) // _CASES_IN_A_BAND, 2, _MOST_BANDS))
    below = np.array([np.mean(risk[among] < edge) for edge in kept])
    nearest = {kept[int(np.argmin(np.abs(below - k / count)))] for k in range(count + 1)}
    found = []
    for low, high in pairwise(sorted(nearest)):
        member = among & (low <= risk) & (risk < high)
        person, (observed, parts) = _person(site, outcome, member), outcome.risk(member)
        expected = outcome.mean(risk * member)[0] / outcome.mean(member)[0]
        stated, error = site.share("observed", observed, person), site.sample.error_of_sum(parts)
        if not site.exact:  # the exact error would give the exact share
            stated = float(np.clip(stated, person / 2, 1 - person / 2))
            error *= np.sqrt(stated * (1 - stated) / (observed * (1 - observed))) * (
                1 + 0.1 * site.noise("se", error)
            )
            error = float(f"{np.sqrt(error**2 + 2 * person**2):.2g}")
        expected = site.share("expected", expected, person * (float(np.ptp(risk[member])) + 1e-3))
        found.append(Band(people=site.count(member), expected=expected, observed=stated, std_error=error))
    return found
