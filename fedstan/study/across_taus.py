"""The covariance of one site's estimates across a grid of taus, from each row's influence on all of them."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedstan.approximation import Points
from fedstan.common.arrays import blocks, significant
from fedstan.errors import held_warnings, postponed_warnings
from fedstan.exchange.scan_messages import MOST_LINKED, Fitted, Linked, grids_of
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
    (table, options, sampled), coding = shared, grid[0].broadcast.coding
    influences, maps, sides = [], [], list[Any]()
    # Each of these steps has been taken once, and has given its warnings.
    with postponed_warnings(), held_warnings(), serial_blas():
        design = source_rows(grid[0].broadcast, dropping_unseen(table), options.rules).design
        for broadcast in (entry.broadcast for entry in grid):
            objective, own = bind(broadcast.model, broadcast.settings, design, None, sampled=sampled)
            found = objective.optimum(Points(np.array(broadcast.offsets)))
            errors = found.chart.basis @ np.linalg.inv(found.curvature) / objective.n
            maps.append(np.linalg.pinv(own.link @ broadcast.basis) @ errors[: len(own.link)])
            influences.append(found.influence)
            sides.append(broadcast.model.below(own.design, found.chart.centre))

        # The covariance tells the sums of squares of the rows between two neighbouring fits, as a model of them would.
        between = min(
            design.sample.people(np.not_equal(first, second)) for first, second in itertools.pairwise(sides)
        )
        if len(coding.terms) > options.rules.max_ratio * between or between < options.rules.min_cell:
            return None
        if design.sample.by_row:
            parts = ([one.corrected(rows) for one in influences] for rows in blocks(len(design.y)))
        else:
            parts = iter([[one.by_unit(design.sample) for one in influences]])  # type: ignore[assignment]
        stacks = (np.vstack(list(map(np.matmul, maps, tables))) for tables in parts)
        covariance = sum((stack @ stack.T for stack in stacks), np.zeros(()))
        blur = Blur.of(design, grid[0].broadcast.model, options.rules)
        covariance = across_models(blur, covariance, [np.array(entry.broadcast.basis) for entry in grid])
    rows = tuple(tuple(significant(value, 6) for value in row) for row in covariance)
    return Linked(site=options.site, models=tuple(entry.name for entry in grid), covariance=rows)
