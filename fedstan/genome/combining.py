"""From the target's scan and the replies to a fit, in two passes: one to find the loci, and one to borrow."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from fedstan.common.arrays import Array
from fedstan.common.notices import named
from fedstan.common.special import normal_quantile
from fedstan.errors import FedstanError, tell
from fedstan.exchange.base import MOST_SOURCES
from fedstan.exchange.genome_messages import GenomeFitHeader, GenomeReplyHeader, Lender
from fedstan.exchange.sites import check_distinct
from fedstan.genome import borrowing
from fedstan.genome.alignment import Aligner, Alignment
from fedstan.genome.borrowing import Borrowed, Cells, Prediction
from fedstan.genome.scoring import across_taus
from fedstan.genome.scoring.contrasts import two_sided
from fedstan.genome.source import check_builds
from fedstan.genome.store import Columns, Store, at_taus, by_tau, layout, matrix
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.version import VERSION

GENOME_WIDE = 5e-8
WINDOW = 500_000  # base pairs on each side of a locus's lead variant
_AT_ONCE = 4096  # cells, few enough to stay in the cache
_STATED_SIZES = (0.0, 2.0, 5.0, 10.0)  # of an effect, at which a fit states the spread


def leads(chromosome: Array, position: Array, p_value: Array) -> Array:
    """The variants that have no stronger lead within the window, strongest first."""
    taken: dict[str, list[int]] = {}
    found = []
    for at in np.argsort(p_value, kind="stable"):
        near = taken.setdefault(chromosome[at], [])
        place = bisect_left(near, position[at] - WINDOW)
        if place == len(near) or near[place] > position[at] + WINDOW:
            near.insert(place, position[at])
            found.append(at)
    return np.array(found, int)


def inflation(store: Store[Any]) -> float:
    """The genomic inflation factor of a site's own tests, at the tau nearest to the median."""
    (name,) = at_taus("p_value", [min(store.header.taus, key=lambda tau: abs(tau - 0.5))])
    middle = max(np.median(store.read([name])[name].to_numpy()), 1e-300)
    return round((normal_quantile(middle / 2) / normal_quantile(0.25)) ** 2, 2)


class _Sites:
    """The target and the aligned replies, read together a group of the target's variants at a time."""

    def __init__(self, target: Store[GenomeFitHeader], replies: Sequence[Store[GenomeReplyHeader]]) -> None:
        self.target, self.replies, self.taus = target, replies, target.header.taus
        self.own = layout(self.taus, target.header.scan.described)
        with progress("Aligning the alleles", len(replies)) as advance:
            aligner, self.alignments = Aligner(target), list[Alignment]()
            for reply in replies:
                self.alignments.append(aligner.align(reply))
                advance()

    def groups(self, doing: str) -> Iterator[tuple[slice, Any, Cells]]:
        """The group's place, the target's columns, and its cells by variant and then by tau."""
        first, wanted = 0, [*at_taus("estimate", self.taus), *at_taus("std_error", self.taus)]
        with progress(doing, self.target.header.scan.variants) as advance:
            for table in self.target.groups(self.own):
                rows, unit = (
                    slice(first, first := first + table.num_rows),
                    matrix(table, "std_error", self.taus),
                )
                estimate, precision = np.zeros((2, 1 + len(self.replies), *unit.shape))
                estimate[0], precision[0] = matrix(table, "estimate", self.taus) / unit, 1
                for k, (reply, aligned) in enumerate(zip(self.replies, self.alignments, strict=True), 1):
                    at = np.flatnonzero(sign := aligned.sign[rows])
                    theirs = reply.read(wanted, aligned.row[rows][at])
                    estimate[k, at] = sign[at, None] * matrix(theirs, "estimate", self.taus) / unit[at]
                    precision[k, at] = (unit[at] / matrix(theirs, "std_error", self.taus)) ** 2
                yield rows, table, Cells(*(one.reshape(len(one), -1) for one in (estimate, precision)))
                advance(table.num_rows)

    def apply(self, method: Callable[[Cells], Borrowed], cells: Cells) -> tuple[Array, Array]:
        """Estimates and errors by variant and tau."""
        parts = [
            method(cells.at(np.s_[at : at + _AT_ONCE])) for at in range(0, cells.estimate.shape[1], _AT_ONCE)
        ]
        estimate, error = (
            np.concatenate(one).reshape(-1, len(self.taus)) for one in zip(*parts, strict=True)
        )
        return estimate, error

    def together(self, rows: slice, table: Any, cells: Cells) -> Array:
        """The fixed-effect z by variant and tau. It adds up the sites' tests, which hold even for a rare variant."""
        p_values = np.ones((len(cells.estimate), table.num_rows, len(self.taus)))
        p_values[0] = matrix(table, "p_value", self.taus)
        for k, (reply, aligned) in enumerate(zip(self.replies, self.alignments, strict=True), 1):
            at = np.flatnonzero(aligned.sign[rows])
            theirs = reply.read(at_taus("p_value", self.taus), aligned.row[rows][at])
            p_values[k, at] = matrix(theirs, "p_value", self.taus)
        z = np.copysign(ndtri(np.maximum(p_values, 1e-300) / 2).reshape(cells.estimate.shape), cells.estimate)
        total = np.sum(np.sqrt(cells.precision) * z, axis=0) / np.sqrt(cells.precision.sum(axis=0))
        return total.reshape(-1, len(self.taus))

    def loci(self) -> tuple[Array, Array]:
        """Each variant's p-value over all sites. And the sources' prediction at each locus's strongest cell.

        A locus is significant at the target or over all sites. The second choice is independent of how they differ.
        """
        anywhere, found = [], []
        for rows, table, cells in self.groups("Finding the loci"):
            z = self.together(rows, table, cells)
            anywhere.append(p_value := across_taus(z, self.taus))
            p_value = np.minimum(p_value, table["p_across_taus"].to_numpy())
            z = np.maximum(np.abs(z), np.abs(cells.estimate[0]).reshape(z.shape))
            best = np.arange(len(z)) * len(self.taus) + z.argmax(axis=1)
            at = np.flatnonzero((p_value < GENOME_WIDE) & cells.precision[1:, best].any(axis=0))
            places = (table[name].take(at).to_numpy() for name in ("chromosome", "position"))
            found.append([*places, p_value[at], *Prediction.of(cells.at(best[at]))])
        chromosome, position, p_value, *said = map(np.concatenate, zip(*found, strict=True))
        return np.concatenate(anywhere), np.array(said)[:, leads(chromosome, position, p_value)]


def _check(target: GenomeFitHeader, replies: Sequence[GenomeReplyHeader]) -> None:
    if len(replies) > MOST_SOURCES:
        raise FedstanError(f"There are {len(replies)} replies. Combine at most {MOST_SOURCES}.")
    for reply in replies:
        if (reply.broadcast, reply.taus) != (target.broadcast.id, target.taus):
            raise FedstanError(
                f"The reply from {reply.scan.site!r} answers another broadcast. Send that site this one, or combine "
                "with the scan that it answered."
            )
    check_distinct(target.scan.site, [reply.scan.site for reply in replies])
    check_builds([(scan.site, scan.build) for scan in (target.scan, *(reply.scan for reply in replies))])


def alone(target: Store[GenomeFitHeader]) -> Store[GenomeFitHeader]:
    """The target's own part of a fit."""
    header, own = target.header, layout(target.header.taus, target.header.scan.described)
    if not header.sources:
        return target
    blocks = ({name: table[name].to_numpy() for name in own} for table in target.groups(own))
    return Store.written(
        own, blocks, lambda _: header.model_copy(update={"sources": (), "loci": 0, "spread": ()})
    )


def combined(
    target: Store[GenomeFitHeader], replies: Sequence[Store[GenomeReplyHeader]], borrow: str
) -> Store[GenomeFitHeader]:
    if not replies:
        return alone(target)
    own, taus = target.header, target.header.taus
    _check(own, [reply.header for reply in replies])
    if lost := {one.reply.scan.site for one in own.sources} - {reply.header.scan.site for reply in replies}:
        tell(
            f"The scan's earlier replies from {named(sorted(lost))} are not used. Give those again too, to keep them."
        )
    sites = _Sites(target, replies)
    for reply, aligned in zip(replies, sites.alignments, strict=True):
        if (matched := np.count_nonzero(aligned.sign)) < min(
            own.scan.variants, reply.header.scan.variants
        ) / 2:
            tell(
                f"Only {matched:,} of the target's {own.scan.variants:,} variants were matched at "
                f"{reply.header.scan.site!r}. The fit's table of sites gives the reasons."
            )

    def blocks() -> Iterator[Columns]:
        methods: dict[str, Callable[[Cells], Borrowed]] = {
            "partial_": lambda cells: borrowing.partial(cells, spread),
            "wald_": borrowing.unpenalised
            if borrow == "all"
            else lambda cells: borrowing.adaptive(cells, own.scan.rows.used),
        }
        for rows, table, cells in sites.groups("Combining the sites"):
            columns = {name: table[name].to_numpy() for name in sites.own} | {"p_any_site": anywhere[rows]}
            columns |= {f"match_{k}": one.match[rows] for k, one in enumerate(sites.alignments, 1)}
            unit = matrix(table, "std_error", taus)
            for prefix, method in methods.items():
                estimate, error = sites.apply(method, cells)
                # The test's contrasts need the correlation that sampling alone gives, which only fixed weights keep.
                columns[f"{prefix}p_across_taus"] = (
                    anywhere[rows]
                    if method is borrowing.unpenalised
                    else borrowing.cauchy(two_sided(estimate / error))
                )
                columns |= by_tau(f"{prefix}estimate", taus, estimate * unit)
                columns |= by_tau(f"{prefix}std_error", taus, error * unit)
            yield columns

    with serial_blas():
        anywhere, loci = sites.loci()
        spread = borrowing.learn_spread(*loci)
        header = GenomeFitHeader(
            software=VERSION,
            broadcast=own.broadcast,
            scan=own.scan,
            sources=tuple(
                Lender(reply=reply.header, inflation=inflation(reply), matches=aligned.counts())
                for reply, aligned in zip(replies, sites.alignments, strict=True)
            ),
            borrow=borrow,  # type: ignore[arg-type]
            loci=loci.shape[1],
            spread=tuple(
                (size, round(float(borrowing.spread_at(spread, size)) ** 0.5, 3)) for size in _STATED_SIZES
            ),
        )
        return Store.written(layout(taus, own.scan.described, len(replies)), blocks(), lambda _: header)
