"""A person's spells of follow-up, which the table's IDs join."""

from dataclasses import replace

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.formulas.design import Design
from fedstan.notice import Notice
from fedstan.tables.columns import listing


def with_spells(design: Design) -> Design:
    """Check the spells of each ID, which are one cluster unless the table names larger ones."""
    extract = design.source.extract
    if extract.person is None:
        return design
    ids = extract.column(extract.person).text
    codes, person = np.unique(ids.codes[design.source.positions], return_inverse=True)
    if codes[0] < 0:
        raise FedstanError(
            f"Column {extract.person!r} is missing in some rows, and repeats in others. Fill it in."
        )
    if len(codes) == len(person):
        return design
    names = np.array(ids.labels, dtype=object)[codes]
    if design.entry is None:
        raise FedstanError(
            Notice(
                "Column {name!r} has duplicate IDs: {who}. Keep one row for each person, or name the column in "
                "{cluster_by:option} instead. Only Surv(entry, exit, event) takes several spells for an ID.",
                name=extract.person,
                who=listing(names[np.bincount(person) > 1].tolist(), 3),
            )
        )
    earlier, later = successive(person, design.entry)

    def refuse(faulty: Array, fault: str) -> None:
        if faulty.any():
            who = names[np.unique(person[later[faulty]])].tolist()
            raise FedstanError(
                Notice("For {count:,} of the IDs ({who}), ", count=len(who), who=listing(who, 3)) + fault
            )

    refuse(
        design.entry[later] < design.y[earlier],
        Notice(
            "spells overlap, but each must start at or after the end of the one before. Correct them. If an ID is a "
            "family or another group of people, name it in {cluster_by:option} instead."
        ),
    )
    if design.competing is not None:
        ended = design.competing | design.event
        refuse(
            ended[earlier],
            "a spell follows an event, but competing risks concern the first. Remove the later spells.",
        )
    sample = design.sample
    if sample.cluster is not None:
        refuse(
            sample.cluster[earlier] != sample.cluster[later],
            "spells lie in two clusters. Give each person one.",
        )
    if sample.person is None:
        raise FedstanError(
            Notice(
                "In a stratified survey each row counts as a person, and here some people have several spells. Join "
                "each person's spells into one row, or remove {stratify_by:option}."
            )
        )
    return replace(design, person=person)


def successive(person: Array, times: Array) -> tuple[Array, Array]:
    """The rows of each spell that another of the same person follows, and the rows of those that follow."""
    order = np.lexsort([times, person])
    same = np.diff(person[order]) == 0
    return order[:-1][same], order[1:][same]


def outcome_classes(design: Design) -> dict[str, Array]:
    """The rows with an event, those with a competing one, and the last spell of each person who had neither."""
    assert design.event is not None
    classes = {"event": design.event} | ({} if design.competing is None else {"competing": design.competing})
    ended = np.any(list(classes.values()), axis=0)
    if design.person is not None:
        ended = (np.bincount(design.person, ended) > 0)[design.person] | ~_last_spells(
            design.person, design.y
        )
    return classes | {"censored": ~ended}


def time_observed(design: Design) -> Array:
    """Each person's length of follow-up, in their last spell. Other spells have NaN."""
    length = design.y if design.entry is None else design.y - design.entry
    if design.person is None:
        return length
    return np.where(
        _last_spells(design.person, design.y), np.bincount(design.person, length)[design.person], np.nan
    )


def _last_spells(person: Array, exits: Array) -> Array:
    last = np.zeros(person.max() + 1)
    np.maximum.at(last, person, exits)
    return exits == last[person]
