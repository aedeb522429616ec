"""Combinations of columns that a few people alone carry.

With the columns made orthonormal, a set of people carries a unit combination a to the extent a'Q'Qa, where Q holds
their rows. That is at most the sum of their leverages, so only people of high leverage can start such a set. From
each of them, the search alternates between the people who carry most of a combination and the combination that they
carry most of.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array, blocks, sum_of_blocks
from fedstan.common.dominance import DOMINANT, dominant
from fedstan.models.linear import triangular_factor

_ROUNDING = 1e-10  # a combination this much shorter than its columns is a dependence among them
_ROUNDS = 8


@dataclass(frozen=True)
class Carried:
    rows: Array
    people: int
    share: float  # of the combination's sum of squares
    coefficients: Array  # of the columns, each in its standard deviations
    units: Array  # those standard deviations


class _Span:
    """An orthonormal basis of some columns and a constant, made a block of rows at a time."""

    def __init__(self, parts: Sequence[Array], weights: Array | None) -> None:
        self.parts, self.n = parts, len(parts[0])
        self.roots = np.sqrt(np.full(self.n, 1 / self.n) if weights is None else weights / weights.sum())
        # About the first row, so that a constant column is exactly zero.
        self.centre = np.concatenate([part[0] for part in parts])
        self.centre = self.centre + sum_of_blocks(lambda rows: self.roots[rows] @ self._centred(rows), self.n)
        gram = sum_of_blocks(lambda rows: (block := self._centred(rows)).T @ block, self.n)
        self.units = np.sqrt(gram.diagonal())
        varying = self.units > 0
        units = self.units[varying]
        values, axes = np.linalg.eigh(gram[np.ix_(varying, varying)] / units / units[:, None])
        lengths = np.sqrt(np.abs(values))
        if len(units) and values[0] < 1e-8:  # squaring has lost the digits that tell the columns apart
            factor: Array = np.zeros((0, len(units)))
            for rows in blocks(self.n):
                factor = triangular_factor(np.vstack([factor, self._centred(rows)[:, varying] / units]))
            _, lengths, turn = np.linalg.svd(factor, full_matrices=False)
            axes = turn.T
        kept = lengths > _ROUNDING
        self.whitening = np.zeros((len(varying), np.count_nonzero(kept)))
        self.whitening[varying] = axes[:, kept] / lengths[kept] / units[:, None]

    def _centred(self, rows: slice | Array) -> Array:
        block = np.hstack([part[rows] for part in self.parts], dtype=float)
        block -= self.centre
        block *= self.roots[rows, None]
        return block

    def at(self, rows: slice | Array) -> Array:
        return np.column_stack([self._centred(rows) @ self.whitening, self.roots[rows]])

    def leverages(self) -> Array:
        return np.concatenate([np.einsum("ij,ij->i", q := self.at(rows), q) for rows in blocks(self.n)])


def carried_by_few(
    parts: Sequence[Array], weights: Array | None, person: Array | None, least: int
) -> Iterator[Carried]:
    """Sets of under `least` people, each of which carries nearly all of some combination of the columns of `parts`."""
    span = _Span(parts, weights)
    person = np.arange(span.n) if person is None else person
    leverage = np.bincount(person, span.leverages())
    if least < 2 or leverage.max() * (least - 1) < DOMINANT:
        return
    # Those below this bar could together add too little to matter.
    rows = np.flatnonzero(leverage[person] >= (1 - DOMINANT) / (2 * least))
    people, owner = np.unique(person[rows], return_inverse=True)
    search, leverage = _Search(span.at(rows), owner, least), leverage[people]
    done = np.zeros(len(people), bool)
    for seed in np.argsort(-leverage.round(12), kind="stable").tolist():
        if leverage[seed] * (least - 1) < DOMINANT:
            break
        if done[seed] or (found := search.from_person(seed)) is None or done[found[0]].all():
            continue
        members, direction = found
        done[members] = True
        squares, inside = (search.q @ direction) ** 2, np.isin(owner, members)
        # Of a person's rows, only those that stand out from everyone else's.
        marked = inside & (squares > max(squares[~inside].max(initial=0), 1e-12 * squares.max()))
        yield Carried(
            rows[marked if squares[marked].sum() >= DOMINANT else inside],
            len(members),
            float(squares[inside].sum()),
            span.whitening @ direction[:-1] * span.units,
            span.units,
        )


class _Search:
    def __init__(self, q: Array, owner: Array, least: int) -> None:
        self.q, self.owner, self.least, self.tried = q, owner, least, set[bytes]()

    def held(self, direction: Array) -> Array:
        return np.bincount(self.owner, (self.q @ direction) ** 2)

    def most_carried(self, people: Array, near: Array | None = None) -> Array:
        """If they carry several combinations nearly alone, the one nearest to `near`."""
        chosen = np.zeros(self.owner.max() + 1, bool)
        chosen[people] = True
        theirs = self.q[chosen[self.owner]]
        values, axes = np.linalg.eigh(theirs.T @ theirs)
        axes = axes[:, values >= max(DOMINANT, values[-1] - 1e-6)] if values[-1] >= DOMINANT else axes[:, -1:]
        direction = axes[:, -1] if near is None or axes.shape[1] == 1 else axes @ (near @ axes)
        return direction / length if (length := np.linalg.norm(direction)) > 1e-8 else axes[:, -1]

    def from_person(self, seed: int) -> tuple[Array, Array] | None:
        direction = own = self.most_carried(np.array([seed]))
        found = None
        for _ in range(_ROUNDS):
            held = self.held(direction)
            if (members := dominant(held, 1.0, self.least)) is not None:
                if found is not None and np.array_equal(np.sort(members), np.sort(found[0])):
                    return members, direction
                found = members, direction
            elif found is not None:
                break
            else:
                members = np.argsort(-held.round(12), kind="stable")[: self.least - 1]
                if (key := np.sort(members).tobytes()) in self.tried:
                    break
                self.tried.add(key)
            direction = self.most_carried(members, own)
        return found
