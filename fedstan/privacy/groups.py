"""The groups of under `min_cell` people that a site's file would describe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedstan.common.arrays import Array, classes_of, few_values
from fedstan.common.dominance import DOMINANT
from fedstan.formulas.design import Design, Origin
from fedstan.formulas.expression import MAX_TERMS
from fedstan.formulas.spells import outcome_classes
from fedstan.models.bulk import usual_value
from fedstan.models.model import Family
from fedstan.privacy.leverage import Carried, carried_by_few
from fedstan.tables.columns import Column, label

_NAMED = 0.02  # a term is named in a combination if it counts this much of what the largest does
_FEWEST_UNITS = 3  # of a survey's clusters, in case they are people after all


@dataclass(frozen=True, eq=False)
class Group:
    """Its words quote the data, so they stay on the screen."""

    words: str
    people: int
    rows: Array | None = None  # of the design; None if leaving them out would bias the fit
    columns: tuple[str, ...] = ()  # those that define it


def small_groups(design: Design, family: Family, least: int, *, naming_levels: bool) -> list[Group]:
    """A broadcast is `naming_levels`: it lists those of each factor, whether or not a term sets them apart."""
    if least == 1:
        return []
    everyone = np.ones(len(design.y), bool)
    if not design.sample.plain and (people := design.sample.people(everyone)) < least:
        return [Group("all of the rows", people)]
    if len(design.y) < least:
        return [Group("all of the rows", len(design.y))]
    sides = family.sides(design)
    found = [*_of_outcome(design, family, sides, least), *_of_values(design, least, naming_levels)]
    known = {group.rows.tobytes() for group in found if group.rows is not None}
    for group in _of_columns(design, sides, least):
        if group.rows is not None and group.rows.tobytes() not in known:
            known.add(group.rows.tobytes())
            found.append(group)
    return found


def _if_small(design: Design, words: str, member: Array, least: int, column: str = "") -> Iterator[Group]:
    if member.any() and (people := design.sample.people(member)) < least:
        yield Group(words, people, np.flatnonzero(member) if column else None, (column,))


def _of_outcome(
    design: Design, family: Family, sides: tuple[Array, Array] | None, least: int
) -> Iterator[Group]:
    plan, y = design.source.plan, design.y
    outcome = plan.formula.outcome
    if design.event is not None:
        codes = {
            "event": 1 if design.competing is None else "the cause",
            "competing": "a competing cause",
            "censored": 0,
        }
        cells = {
            f"{outcome.args[-1].text} = {codes[kind]}": rows for kind, rows in outcome_classes(design).items()
        }
    elif values := classes_of(y) if family.centred else list(few_values(y)):
        named = plan.columns[outcome.value].levels if outcome.value in design.source.rows.codes else ()
        cells = {f"{outcome.text} = {named[int(v)] if named else label(v)}": y == v for v in values}
    else:
        usual = usual_value(y)
        cells = {} if usual is None else {"the outcome away from its usual value": y != usual}
    found = [group for words, member in cells.items() for group in _if_small(design, words, member, least)]
    yield from found
    if sides is not None and not found:
        higher = "whose events count" if design.event is not None else "who outrank someone in their stratum"
        yield from _if_small(design, f"the people {higher}", sides[0], least)
        yield from _if_small(design, "the people with whom they are compared", sides[1], least)


def _of_values(design: Design, least: int, naming_levels: bool) -> Iterator[Group]:
    """A genotype's sum and sum of squares give its three counts, though no combination sets one apart."""
    rows, plan = design.source.rows, design.source.plan
    for term, column, low, high in zip(design.terms, design.x.T, *design.ranges, strict=True):
        if (low, high) == (0, 2) and len(values := few_values(column)) == 3:
            for value in values:
                words, read = f"{term} = {label(value)}", design.source.reads[term][0]
                yield from _if_small(design, words, column == value, least, read)
    for name in rows.codes if naming_levels else ():
        if (column := plan.columns[name]).kind not in ("ordered", "logical"):
            codes = rows.kept(rows.codes[name])
            for at, level in enumerate(column.levels):
                yield from _if_small(design, f"{name} = {level}", codes == at, least, name)


def _of_columns(design: Design, sides: tuple[Array, Array] | None, least: int) -> Iterator[Group]:
    """Among all the rows, and again as the pairs of a rank model see them."""
    sample = design.sample
    offset = np.empty((len(design.y), 0)) if design.offset is None else design.offset[:, None]
    views: list[tuple[list[Array], slice | Array, Array | None, int]] = [
        ([design.x, design.own, design.extra, offset], np.s_[:], sample.person, least)
    ]
    if sample.person is None and sample.cluster is not None:
        views.append((views[0][0], np.s_[:], sample.cluster, min(least, _FEWEST_UNITS)))
    if sides is not None and (paired := sides[0] | sides[1]).any():
        used = np.s_[:] if paired.all() else paired
        if design.strata is not None or not paired.all():
            strata = None if design.strata is None else np.unique(design.strata[used], return_inverse=True)[1]
            seen = replace(design, x=design.x[used], own=design.own[used], strata=strata).within_strata()
            views.append(([seen.x, seen.own], used, sample.person, least))
    for at, (parts, used, person, fewest) in enumerate(views):
        if parts[0] is design.x and _most_leverage(design, person) * (fewest - 1) < DOMINANT:
            continue
        weights, owners = (None if one is None else one[used] for one in (sample.weights, person))
        for carried in carried_by_few(parts, weights, owners, fewest):
            rows = np.arange(len(design.y))[used][carried.rows]
            yield _described(design.source, carried, rows, in_pairs=at > 0 and parts[0] is not design.x)


def _most_leverage(design: Design, person: Array | None) -> float:
    """A bound that needs no pass over the rows. On large data it usually settles the matter."""
    if design.own.size or design.extra.size or design.offset is not None:
        return np.inf
    (low, high), n, varying = design.ranges, len(design.y), design.deviations > 0
    means, spread = design.means[varying], design.deviations[varying]
    correlation = (
        (design.gram[np.ix_(varying, varying)] / n - np.outer(means, means)) / spread / spread[:, None]
    )
    flattest = np.linalg.eigvalsh(correlation).min(initial=1) - 1e-12 * np.sum((means / spread) ** 2)
    if not flattest > 1e-8:
        return np.inf
    furthest = np.maximum(high[varying] - means, means - low[varying]) / spread
    weights = design.sample.weights
    uneven = 1.0 if weights is None else weights.max() / weights.min()
    rows = 1 if person is None else np.bincount(person).max()
    return float((1 + furthest @ furthest / flattest) / n * uneven * rows)


def _described(origin: Origin, carried: Carried, rows: Array, *, in_pairs: bool) -> Group:
    sizes = np.abs(carried.coefficients)
    chosen = np.flatnonzero(sizes > _NAMED * sizes.max())
    terms = [list(origin.reads)[at] for at in chosen]
    columns = tuple(dict.fromkeys(name for term in terms for name in origin.reads[term]))
    words = _sum_of(terms, carried.coefficients[chosen] / carried.units[chosen]) if terms else "the weights"
    positions = origin.positions[rows]
    if cell := _cell([origin.extract.column(name) for name in columns], columns, positions):
        words = cell if len(columns) == len(terms) == 1 else f"{cell}, which {words} sets apart"
    else:
        words = (
            f"the rows that {words} {'sets apart' if carried.share > 0.9999 else 'puts far from the rest'}"
        )
    return Group(words + " among those that are compared" * in_pairs, carried.people, rows, columns)


def _cell(columns: Sequence[Column], names: Sequence[str], positions: Array) -> str:
    """Such as "insulin = 1 and diabetes = 0", if these rows share a level of every one of the columns."""
    said = []
    for name, column in zip(names, columns, strict=True):
        codes, text = column.groups(), column.take(positions).text
        if np.ptp(codes[positions]) or text.codes[0] < 0 or codes.max() >= MAX_TERMS:
            return ""
        said.append(f"{name} = {text.labels[text.codes[0]]}")
    return " and ".join(said)


def _sum_of(terms: Sequence[str], coefficients: Array) -> str:
    """Such as "insulin less diabetes:insulin"."""
    ratios = coefficients / coefficients[0]
    if not np.allclose(np.abs(ratios), 1, atol=1e-6):
        return f"a combination of {', '.join(terms[:-1])} and {terms[-1]}"
    signed = (
        f" {'plus' if ratio > 0 else 'less'} {term}"
        for term, ratio in zip(terms[1:], ratios[1:], strict=True)
    )
    return terms[0] + "".join(signed)
