"""A site's rows under its disclosure rules: those that are left out, and the rules that the rest break."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from fedstan.approximation import Chart, Quadratic
from fedstan.common.arrays import Array
from fedstan.errors import (
    FedstanError,
    UnsuitableDataError,
    held_warnings,
    only_new_warnings,
    postponed_warnings,
    tell,
    warn,
)
from fedstan.exchange.disclosure import Disclosure
from fedstan.exchange.policies import POLICIES
from fedstan.formulas.coding import Coding, layout, levels_of
from fedstan.formulas.design import Design
from fedstan.formulas.encode import code_source
from fedstan.models.model import Family
from fedstan.models.objective import Objective
from fedstan.notice import Notice
from fedstan.privacy.groups import Group, small_groups
from fedstan.privacy.incomplete import set_apart
from fedstan.privacy.leverage import carried_by_few
from fedstan.stored import Fixed
from fedstan.tables.table import Data, guarded, with_source, without_rows

LostLevels = Mapping[str, Collection[str]]  # by column or cut(), those whose rows were all left out
Coder = Callable[[Data], tuple[Family, Coding, Design]]
T = TypeVar("T")

_MOST_LEFT_OUT = 0.1  # of the rows: more would be another study, not the same one less a few people
_MOST_NAMED = 5
_REACH = 10.0  # standard errors, over which even a step function changes for many rows


@dataclass
class Screened:
    family: Family
    coding: Coding
    design: Design
    breaches: list[str]
    lost_levels: LostLevels
    rules: Disclosure
    later: Sequence[
        Callable[[], Design]
    ] = ()  # each makes another completed copy, if `design` is of the first

    def each(self, prepare: Callable[[Design], T]) -> Iterator[T]:
        """What `prepare` makes of each completed copy, or of the only one. No design is kept, the first included."""
        yield prepare(vars(self).pop("design"))
        for make in self.later:
            yield self._of_later(make, prepare)

    def _of_later(self, make: Callable[[], Design], prepare: Callable[[Design], T]) -> T:
        with only_new_warnings():
            design = make()
            if self.rules.small_cells == "refuse":  # otherwise every copy has been searched
                groups = small_groups(design, self.family, self.rules.min_cell, naming_levels=False)
                self.breaches = _breaches(self.rules, design, groups, False)
            return prepare(design.without_origin())

    def enforce(self) -> None:
        """The file does not say which rule, or which group."""
        if self.breaches:
            raise UnsuitableDataError(Notice.joined(" ", self.breaches), Fixed.RULES)


def screened(code: Coder, data: Data, rules: Disclosure, *, target: bool) -> Screened:
    """Code the rows, and if the rules say so, again without those of small groups.

    The result, warnings included, is that of a table which never held those rows, so no file can tell of them.
    """
    gone: list[Group] = []
    first, left_out, data = None, 0, guarded(data, partial(set_apart, least=rules.min_cell))
    while True:
        with postponed_warnings() as warnings:
            family, coding, design = code(data)
        first = first or coding
        groups = small_groups(design, family, rules.min_cell, naming_levels=target)
        later, holder = _later_copies(code if not target else None, coding, design, data), design
        for make in later if rules.small_cells == "drop" else ():
            if groups:  # their people leave every copy
                break
            with postponed_warnings(), held_warnings():
                holder = make()
            groups = small_groups(holder, family, rules.min_cell, naming_levels=False)
        if not groups or rules.small_cells == "refuse" or any(group.rows is None for group in groups):
            break
        rows = np.unique(np.concatenate([group.rows for group in groups if group.rows is not None]))
        if left_out + len(rows) > _MOST_LEFT_OUT * (len(design.y) + left_out):
            break
        left_out, gone = left_out + len(rows), gone + groups
        data = without_rows(data, _with_their_incomplete_rows(holder, groups, rows))
    for message, shared in warnings:
        warn(message, shared=shared)
    if gone and not groups:
        tell(
            Notice(
                "Rows in cells under {min_cell:name} were left out ({cells}).", cells=_listed(gone, ": {}")
            )
            + " No file counts them, even among the rows read."
        )
    before, after = _levels(first), _levels(coding)
    lost = {name: levels - after[name] for name, levels in before.items() if levels - after[name]}
    return Screened(family, coding, design, _breaches(rules, design, groups, bool(gone)), lost, rules, later)


def _later_copies(
    code: Coder | None, coding: Coding, first: Design, data: Data
) -> list[Callable[[], Design]]:
    """None, unless the copies differ in the model's columns. Without `code`, they follow the first one's coding."""
    stack, kept = first.source.extract.stack, first.source.rows.keep
    if stack is None or not first.source.imputed.any():
        return []

    def make(at: int) -> Design:
        table = with_source(data, stack.copy(at))
        design = code_source(coding, table) if code is None else code(table)[2]
        if not np.array_equal(design.source.rows.keep, kept):  # type: ignore[arg-type]
            raise FedstanError(
                "The model can use different people in different completed copies, since some imputed values lie "
                "outside its levels or the breaks of a cut(). Impute within those, or remove those people from "
                "every copy."
            )
        return design

    return [partial(make, at) for at in range(1, len(stack))]


def _levels(coding: Coding) -> dict[str, set[str]]:
    plan = layout(coding)
    cuts = {
        node.text: set(levels_of(node, plan.columns)) for node in plan.formula.variables if node.op == "cut"
    }
    return {name: set(column.levels) for name, column in plan.columns.items()} | cuts


def _with_their_incomplete_rows(design: Design, groups: Sequence[Group], rows: Array) -> Array:
    """Positions in the table. A row of a rare level that also lacks a value must not be counted as missing."""
    origin = design.source
    positions = origin.positions[rows]
    others = np.delete(origin.positions, rows)
    for columns in {group.columns for group in groups if group.columns and len(design.y) < origin.rows.total}:
        codes = (origin.extract.column(name).groups() + 1 for name in columns)
        cell = reduce(lambda a, b: np.unique(a * (b.max() + 1) + b, return_inverse=True)[1], codes)
        emptied = np.setdiff1d(cell[origin.positions[rows]], cell[others])
        positions = np.union1d(positions, np.flatnonzero(np.isin(cell, emptied)))
    return positions


def _listed(groups: Sequence[Group], count: str) -> str:
    named = [group.words + count.format(group.people) for group in groups[:_MOST_NAMED]]
    return "; ".join(named + [f"and {len(groups) - _MOST_NAMED} more"] * (len(groups) > _MOST_NAMED))


def _breaches(rules: Disclosure, design: Design, groups: Sequence[Group], dropping: bool) -> list[str]:
    sample, p, found = design.sample, design.x.shape[1] + design.own.shape[1], list[str]()
    # A survey's clusters are many people. Others may be one person's visits.
    by_cluster = sample.cluster is not None and not sample.has_sampling_weights and sample.strata == 1
    n, unit = (sample.units, "cluster") if by_cluster else (len(design.y), "row")
    if p > rules.max_ratio * n:
        found.append(
            Notice(
                "Too few {unit}s for the disclosure rule {max_ratio:name}: {p} terms on {n} {unit}s is more than "
                "{ratio:g} a {unit}. Use fewer terms or more {unit}s.",
                unit=unit, p=p, n=n, ratio=rules.max_ratio,
            )
        )  # fmt: skip
        if by_cluster:
            found.append(Notice("If a cluster is many people, the data holder may raise {max_ratio:name}."))
    people = len(design.y) if sample.person is None else sample.units
    if rules.policy and people - p < (spare := POLICIES[rules.policy].residual_freedom):
        found.append(
            f"The policy needs {spare} more people than terms, and {people} have {p}. Use fewer terms."
        )
    for name, count in design.levels.items():
        if count > rules.max_levels:
            found.append(
                Notice(
                    "{name!r} has {count} levels, and the disclosure rule {max_levels:name} allows {most}. Merge "
                    "levels, or remove it from the formula.",
                    name=name, count=count, most=rules.max_levels,
                )
            )  # fmt: skip
    if groups:
        found += _of_groups(rules, design, groups, dropping)
    return found


def _of_groups(rules: Disclosure, design: Design, groups: Sequence[Group], dropping: bool) -> list[str]:
    said: list[str] = [
        Notice(
            "The disclosure rule {min_cell:name} needs {least} people in every group that the model can set apart, "
            "and these have fewer: {groups}.",
            least=rules.min_cell,
            groups=_listed(sorted(groups, key=lambda group: group.rows is not None), " ({})"),
        )
    ]
    said += ["A cluster counts as one person."] * (design.sample.person is not None)
    said += ["One who holds nearly all of a group's weight counts alone."] * (
        design.sample.weights is not None
    )
    if any(group.rows is None for group in groups):
        return [*said, "Leaving out rows by their outcome would bias the fit, so merge classes or add rows."]
    if dropping or rules.small_cells == "drop":
        return [
            *said,
            "Leaving them out would lose over a tenth of the rows. Merge rare values, or remove the term.",
        ]
    mend = Notice(
        "Merge rare values, cap far ones, remove the term, or leave out a few such rows with {small_cells:option}, "
        "which only the data holder may do.",
        small_cells="drop",
    )
    return [*said, mend]


def enforce_on_influence(objective: Objective, chart: Chart, own: Quadratic, least: int) -> None:
    """A custom loss may grow without bound, and then a far outcome makes the score variance one person's."""
    if least == 1 or not own.sound:
        return
    centre = -np.linalg.solve(own.curvature, own.score)
    chart, steps = chart.moved(centre, np.eye(len(centre))), _REACH * np.linalg.cholesky(own.covariance).T
    slopes = np.column_stack(
        [
            np.subtract(*map(objective.contributions, chart.coefficients(np.array([step, -step]))))
            for step in steps
        ]
    )
    if (found := next(carried_by_few([slopes], None, objective.sample.person, least), None)) is not None:
        raise UnsuitableDataError(
            Notice(
                "The disclosure rule {min_cell:name} needs {least} people behind every figure, and {people} decide "
                "this objective's slope almost alone. Check the outcome's extreme values, and cap or transform it.",
                least=least,
                people=found.people,
            ),
            Fixed.RULES,
        )
