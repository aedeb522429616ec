"""Borrowing from a source that fits a smaller model than the target's.

The target fits both, and regresses the error of the smaller fit g on that of the whole fit b:

    g - g0 = A (b - b0) + r,    with r uncorrelated with b.

A source's estimate of g0 is then evidence on A b0, with the target's r as a further error. docs/method.md has the rest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fedstan.approximation import Chart, Points, Quadratic, symmetric
from fedstan.common.arrays import Array
from fedstan.inference.combination import joint_freedom
from fedstan.inference.rubin import between
from fedstan.models.objective import Objective

Wobble = Callable[[str, tuple[int, ...]], Array]  # noise for a purpose and a shape, in standard errors
_OF_THE_LENGTH = 0.1  # of a wobble: noise in how a direction's length changes, which no estimate depends on


@dataclass(frozen=True)
class Linearised:
    """An estimate of the shared terms, and each independent unit's part in its error."""

    chart: Chart  # centred on it, and whitened
    specific: Sequence[int]
    parts: Array  # (terms, units)
    other: Array  # the rest of its covariance

    @classmethod
    def of(cls, objective: Objective, specific: Sequence[int], added: int) -> "Linearised":
        """The objective's last `added` coefficients are those of the site's own terms."""
        simple, n = objective.start[0], objective.n
        d, p = objective.chart(simple).dimension, len(simple) - added
        found = objective.optimum(Points.draw(d, np.random.default_rng(0), Points.FEWEST))
        root = found.chart.basis @ np.linalg.cholesky(found.quadratic().covariance)
        whole = objective.chart(found.chart.centre, [*range(p, p + added), *specific]).whitened(root)
        onto = (found.chart.basis @ np.linalg.inv(found.curvature) / n)[:p]
        return cls(
            Chart(whole.centre[:p], whole.basis[:p, added:]),
            specific,
            onto @ found.influence.by_unit(objective.sample),
            n * onto @ (found.other_variance + np.zeros((d, d))) @ onto.T,
        )


class Joint(NamedTuple):
    """The whole and the smaller fit to the same rows."""

    charts: tuple[Chart, Chart]
    specific: tuple[Sequence[int], Sequence[int]]
    covariance: Array  # of both sets of coefficients
    freedom: float

    @classmethod
    def of(cls, whole: Linearised, small: Linearised, freedom: float) -> "Joint":
        across = whole.parts @ small.parts.T
        first, second = (one.parts @ one.parts.T + one.other for one in (whole, small))
        covariance = np.block([[first, across], [across.T, second]])
        return cls((whole.chart, small.chart), (whole.specific, small.specific), covariance, freedom)


def relation(copies: Sequence[Joint], wobble: Wobble) -> tuple[Array, Array, float]:
    """The smaller model's coefficients as `link @ whole + shift`, and the variance of r as a multiple of A b's.

    The multiple is that of the worst direction. One number tells nothing of the few rows that lie between two fits.
    """
    (whole, small), (specific, small_specific) = copies[0].charts, copies[0].specific
    (p, d), k, k_small = whole.basis.shape, len(specific), len(small_specific)
    estimates, covariances = [], []
    for copy in copies:
        (first, top), (second, bottom) = (
            a.find(b.centre) for a, b in zip((whole, small), copy.charts, strict=True)
        )
        onto = np.block([[top, np.zeros((d, bottom.shape[1]))], [np.zeros((len(bottom), p)), bottom]])
        estimates.append(np.append(first, second))
        covariances.append(onto @ copy.covariance @ onto.T)
    mean, joint = np.mean(estimates, axis=0), np.mean(covariances, axis=0) + between(np.array(estimates))

    # A site-specific term may differ without limit, so no shared term of the smaller model may depend on one.
    slope, shared, rest = np.zeros((small.dimension, d)), np.s_[k:d], np.s_[d + k_small :]
    slope[:k_small] = np.linalg.solve(joint[:d, :d], joint[:d, d : d + k_small]).T
    slope[k_small:, k:] = np.linalg.solve(joint[shared, shared], joint[shared, rest]).T
    explained = slope[k_small:, k:] @ joint[shared, rest]
    white = np.linalg.inv(np.linalg.cholesky(symmetric(explained)))
    unexplained = max(np.linalg.eigvalsh(white @ joint[rest, rest] @ white.T)[-1] - 1, 0.0)
    # A regression on q columns leaves residuals that are too small, and errs itself.
    spare = max(copies[0].freedom - (d - k), 2)
    unexplained *= (spare + d - k) * (spare + d - k - 1) / (spare * (spare - 1))

    slope += wobble("slope", slope.shape) / np.sqrt(d)
    whole = whole.moved(mean[:d], np.eye(d))
    anchor = small.coefficients(mean[d:] + wobble("anchor", (small.dimension,)))
    coordinates = whole.find(whole.centre)[1]
    link = small.basis @ slope @ coordinates
    if d < p:  # only directions count, so the map needs no shift
        length = np.array([whole.length(axis) for axis in np.eye(p)])
        link += np.outer(anchor, length + _OF_THE_LENGTH * wobble("tilt", (d - k,)) @ coordinates[k:])
        link *= 1 + wobble("length", ())
    link[np.ix_([j for j in range(len(link)) if j not in small_specific], list(specific))] = 0
    return link, np.zeros(len(link)) if d < p else anchor - link @ whole.centre, float(unexplained)


def with_shared_error(source: Quadratic, target: Quadratic, times: float) -> Quadratic:
    """A source's evidence, with `times` the target's covariance added for r."""
    if not source.sound:
        return source
    added = times * target.covariance
    total = source.covariance + added
    share = min(np.trace(np.linalg.solve(total, added)) / (len(total) - source.unidentified), 1.0)
    information = source.information
    return replace(
        source.restated(-np.linalg.solve(source.curvature, source.score), total),
        information=None
        if information is None
        else symmetric(np.linalg.inv(np.linalg.inv(information) + added)),
        unidentified=source.unidentified,
        freedom=joint_freedom([1 - share, share], [source.freedom, target.freedom]),
    )
