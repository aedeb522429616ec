"""The lowest point of the rank objective, from the pairs of rows that are nearly tied in score.

Only such pairs change order when the coefficients move. Among them, the log odds that a pair is in the right order
rise with its gap in score, at a rate called the steepness here. The score of the objective is their excess over
that line, which is its slope as the window narrows, without the bias that plain smoothing has beside a plateau.
"""

from dataclasses import replace

import numpy as np

from fedstan.approximation import Chart, Influence, Optimum, symmetric
from fedstan.common.arrays import Array, blocks
from fedstan.errors import UnsuitableDataError
from fedstan.models.bulk import sample_of
from fedstan.models.rank.comparisons import Comparisons
from fedstan.models.rank.window import Window, differences, totals
from fedstan.models.rank.window import spread as spread_of
from fedstan.stored import Fixed

_NARROW = 0.6  # a pair's window, in standard errors of its gap
_WIDE = 1.0  # the window of the steepness and of the curvature's check, in log odds, at 1,000 rows
_UNUSUAL = 2.2  # a row whose score is this many windows uncertain, as in a rare group, needs a wider one
# While searching, the simple fit holds this share of the curvature for each unit of a pair's standard error.
# Where few pairs are close, as for a strong and rare indicator, it stops a drift onto the plateau.
_TETHER = 1.5
# Where the curvature falls below these shares of that at the simple fit, and of the tether, the search has slid
# onto a plateau. The simple fit makes up the difference, so the estimate stays where the rows still overlap.
_SLID, _BARE = 0.35, 0.1
_SHARED_ERROR = 0.8  # the correlation then taken between the two, which rest on the same few rows
_TRUSTED_FROM = 20.0  # rows behind a direction at which its measured curvature gets half the weight
_ITERATIONS = 10


def rank_optimum(
    columns: Array, compared: Comparisons, simple: Chart, covariance: Array, start: Array | None
) -> Optimum:
    """`simple` is centred on the simple fit and whitened by its errors; `covariance` is the predictors'."""
    d, n, basis = simple.dimension, columns.shape[1], simple.basis
    score, errors = simple.centre @ columns, np.empty(n)
    for rows in blocks(n):
        white = basis.T @ columns[:, rows]
        errors[rows] = np.sqrt(np.einsum("ji,ji->i", white, white))
    # A row so far out that its score is uncertain by units of log odds is one step in the objective, wherever it
    # lies. It must not count by its distance.
    wide = Window(compared, 1 / (1 + np.square(errors**2)), _WIDE * min(1.0, (1000 / n) ** (1 / 9)))
    steepness = wide.steepness(score, wide.steepness(score, 1.5))
    error = steepness * np.sqrt(
        2 * np.sum(basis * (covariance @ basis))
    )  # of a typical pair's gap, in log odds
    # On large data the window shrinks more slowly, which still leaves its bias far below the standard error.
    narrow = max(_NARROW * error, 0.25 * np.sqrt(error), 2 * steepness * _mean_gap(score))
    windows = _windows(wide, narrow, steepness * errors)

    z = np.zeros(d) if start is None else simple.find(start)[0]
    table, per_pair = np.empty(columns.shape), 1 / (n * (n - 1.0))
    for iteration in range(_ITERATIONS):
        gaps = steepness * simple.coefficients(z) @ columns
        close = [window.at(gaps) for window in windows]
        excess = [(pairs, pairs.window.excess) for pairs in close]
        slope = -per_pair * basis.T @ (columns @ totals(excess, lower=-1.0))
        rates = [(pairs, pairs.window.rate) for pairs in close]
        spread = per_pair * basis.T @ spread_of(columns, rates, table) @ basis
        if iteration == 0:
            at_first = spread
        tether = _TETHER * min(error / np.sqrt(d), 1.0) * steepness * np.trace(spread) / d
        if not tether > 0:
            raise UnsuitableDataError(
                "The predictors separate the outcome perfectly, so many scores do equally well and none can be "
                "estimated. Look for a predictor that repeats the outcome, and remove it.",
                shared=Fixed.NOT_IDENTIFIED,
            )
        step = -np.linalg.solve(steepness * spread + tether * np.eye(d), slope + tether * z)
        if step @ step < 0.01 * d or iteration == _ITERATIONS - 1:
            break
        # Shorter steps after the first few settle a search that noise would keep swinging.
        z = z + step * min(1.0, 4 / (iteration + 1))

    steeper = wide.steepness(gaps, 1.0)
    departure = per_pair * spread_of(columns, [(wide.at(steeper * gaps), wide.departure)], table)
    differences(columns, excess, table)
    # From here on, derivatives are in the score's units, as the objective's are.
    slope, onto = steepness * slope, -steepness * basis.T / (n - 1)
    # The steepness is estimated too, and from the same pairs, which costs this much in a small sample.
    allowance = np.sqrt(1 + 2 * min(error**2 / d, 0.5))
    parts = table[:d]  # each block is read before it is overwritten
    for rows in blocks(n):
        parts[:, rows] = allowance * onto @ table[:, rows] - np.outer(
            2 * allowance * slope, compared.trailing[rows]
        )
    influence = Influence(n, lambda rows: parts[:, rows].copy())

    bare, units = _BARE * tether * steepness * np.eye(d), steeper * steepness**2
    departure = steeper * units * basis.T @ departure @ basis
    curvature = _measured(units * spread + 1e-3 * bare, departure, influence)
    kept, axes = _shortfall(curvature, _SLID * units * at_first + bare)
    curvature = symmetric(curvature + axes * kept @ axes.T)
    z = z - np.linalg.solve(curvature, slope + axes @ (kept * (z @ axes)))
    own = np.sqrt(np.sum(axes * (influence.variance @ axes), axis=0) / n)
    added = n * kept * (kept + 2 * _SHARED_ERROR * own)
    return Optimum(
        simple.moved(z, np.eye(d)),
        curvature,
        influence,
        symmetric(axes * added @ axes.T),
        levels_off=True,
        allowance=allowance,
    )


def _windows(wide: Window, narrow: float, errors: Array) -> list[Window]:
    """Windows that add up to a narrow one for pairs of usual rows, and a wider one for all other pairs."""
    excess = np.maximum(np.minimum(errors / (_UNUSUAL * narrow), 100) ** 6 - 0.1, 0)
    if narrow >= wide.width or not excess.any():
        return [replace(wide, width=min(narrow, wide.width))]
    usual = wide.weight / (1 + excess)
    theirs = np.sqrt(np.average(np.minimum(errors, 2) ** 2, weights=wide.weight - usual + 1e-300))
    others = replace(wide, width=float(np.clip(theirs, narrow, wide.width)))
    return [replace(wide, weight=usual, width=narrow), others, replace(others, weight=usual, sign=-1.0)]


def _shortfall(curvature: Array, floor: Array) -> tuple[Array, Array]:
    """The eigenvalues and axes of what must be added for the curvature to reach the floor in every direction."""
    lower = np.linalg.cholesky(floor)
    values, axes = np.linalg.eigh(np.linalg.solve(lower, np.linalg.solve(lower, curvature).T))
    values, axes = np.linalg.eigh(lower @ (axes * np.maximum(1 - values, 0)) @ (lower @ axes).T)
    return np.maximum(values, 0), axes


def _mean_gap(score: Array) -> float:
    """Between distinct scores in the bulk. With coarse predictors a narrower window would hold only ties."""
    sample = np.sort(sample_of(score))
    distinct = np.unique(sample[len(sample) // 10 : len(sample) - len(sample) // 10])
    return float(np.ptp(distinct) / len(distinct))


def _measured(expected: Array, departure: Array, influence: Influence) -> Array:
    """The expected curvature, moved by its departure as far as there are rows to measure it. It stays positive."""
    lower = np.linalg.cholesky(expected)
    whitening = np.linalg.inv(lower)
    values, axes = np.linalg.eigh(influence.scarcity(whitening))
    trust = axes / np.sqrt(1 + _TRUSTED_FROM * values) @ axes.T @ whitening
    values, axes = np.linalg.eigh(trust @ departure @ trust.T)
    axes = lower @ axes
    return symmetric(axes * (1 + np.abs(values)) ** np.sign(values) @ axes.T)
