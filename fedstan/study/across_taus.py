"""The covariance of one site's estimates across a grid of taus, from each row's influence on all of them."""

import itertools
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from fedstan.approximation import Points
from fedstan.common.arrays import Array, blocks, significant
from fedstan.errors import held_warnings, postponed_warnings
from fedstan.exchange import Disclosure
from fedstan.exchange.scan_messages import MOST_LINKED, Fitted, Linked, grids_of
from fedstan.formulas.design import Design
from fedstan.inference.rubin import between
from fedstan.privacy.blur import Blur, across_models
from fedstan.runtime.threads import serial_blas
from fedstan.study.attempts import for_each
from fedstan.study.options import ExecutorOptions, SourceOptions
from fedstan.study.source import bind, source_rows
from fedstan.tables.table import Table, dropping_unseen

_MOST_NUMBERS = 200_000  # in one site's file


def link_grids(
    entries: Sequence[Fitted],
    table: Table,
    options: SourceOptions,
    executor: ExecutorOptions,
    *,
    sampled: bool,
) -> tuple[Linked, ...]:
    """For each grid among the models that this site has fitted, unless it is too large or would disclose rows."""
    by_name, grids, room = {entry.name: entry for entry in entries}, [], _MOST_NUMBERS
    for names in grids_of({entry.name: entry.broadcast for entry in entries}):
        first = by_name[names[0]].broadcast
        size = len(names) * len(first.centre)
        if size <= MOST_LINKED and size**2 <= room and not first.settings.literal:
            grids.append([by_name[name] for name in names])
            room -= size**2
    found = for_each(f"Linking the taus at {options.site}", _link, (table, options, sampled), grids, executor)
    return tuple(linked for linked in found if linked is not None)


def _link(shared: tuple[Table, SourceOptions, bool], grid: Sequence[Fitted]) -> Linked | None:
    (table, options, sampled), first = shared, grid[0].broadcast
    # Each of these steps has been taken once, and has given its warnings.
    with postponed_warnings(), held_warnings(), serial_blas():
        rows = source_rows(first, dropping_unseen(table), options.rules)
        if rows.design.lacking:  # its estimates also hold errors of the target's, which it cannot link
            return None
        found = list(rows.each(partial(_joint, grid, options.rules, sampled)))
    if len(copies := list(filter(None, found))) < len(found):
        return None
    estimates, covariances, blurs = zip(*copies, strict=True)
    covariance = np.mean(covariances, axis=0) + between(np.array(estimates))
    bases = [np.array(entry.broadcast.basis) for entry in grid]
    covariance = across_models(reduce(Blur.joined, blurs), covariance, bases)
    lines = tuple(tuple(significant(value, 6) for value in row) for row in covariance)
    return Linked(site=options.site, models=tuple(entry.name for entry in grid), covariance=lines)


def _joint(
    grid: Sequence[Fitted], rules: Disclosure, sampled: bool, design: Design
) -> tuple[Array, Array, Blur] | None:
    """The estimates at all the taus, their covariance and its noise, for the rows or one completed copy of them."""
    estimates, influences, maps, sides = [], [], [], list[Any]()
    for broadcast in (entry.broadcast for entry in grid):
        objective, own = bind(broadcast.model, broadcast.settings, design, None, sampled=sampled)
        found = objective.optimum(Points(np.array(broadcast.offsets)))
        errors = found.chart.basis @ np.linalg.inv(found.curvature) / objective.n
        back = np.linalg.pinv(own.link @ broadcast.basis)
        estimates.append(back @ found.chart.centre[: len(own.link)])
        maps.append(back @ errors[: len(own.link)])
        influences.append(found.influence)
        sides.append(broadcast.model.below(own.design, found.chart.centre))

    # The covariance tells the sums of squares of the rows between two neighbouring fits, as a model of them would.
    fewest = min(
        design.sample.people(np.not_equal(first, second)) for first, second in itertools.pairwise(sides)
    )
    if len(design.terms) > rules.max_ratio * fewest or fewest < rules.min_cell:
        return None
    if design.sample.by_row:
        parts = ([one.corrected(rows) for one in influences] for rows in blocks(len(design.y)))
    else:
        parts = iter([[one.by_unit(design.sample) for one in influences]])  # type: ignore[assignment]
    stacks = (np.vstack(list(map(np.matmul, maps, tables))) for tables in parts)
    covariance = sum((stack @ stack.T for stack in stacks), np.zeros(()))
    return np.concatenate(estimates), covariance, Blur.of(design, grid[0].broadcast.model, rules)
