"""Directions in which coefficients might be infinite: those that carry a group of rows past all the others."""

from collections.abc import Iterator

import numpy as np

from fedstan.common.arrays import Array
from fedstan.formulas import Design
from fedstan.models.bulk import usual_value
from fedstan.models.model import terms_of

_GRADED = 0.1  # of the rows: a column whose median is so common comes in steps, as a grade does


def candidate_limits(design: Design, coefficients: Array, least: int = 1) -> Iterator[Array]:
    """Each group that the terms set apart goes up, or down, alone.

    A factor's highest levels also go up together, and its lowest down: the worst two classes of a disease may
    both outrank everyone else, though the second cannot outrank the first.
    """
    axes = np.eye(len(design.terms))
    constant = axes[0] * (design.terms[0] == "Intercept")
    single = set(range(len(axes)))
    for factor in design.levels:
        own = [design.terms.index(term) for term in terms_of(factor, design.terms) if "[T." in term]
        if len(own) > 1:
            single -= set(own)
            levels = np.vstack([axes[own], constant - axes[own].sum(axis=0)])  # the reference has no column
            levels = levels[np.argsort(np.append(coefficients[own], 0), kind="stable")]
            yield from (
                *levels,
                *-levels,
                *-np.cumsum(levels, axis=0)[1:-1],
                *np.cumsum(levels[::-1], axis=0)[1:-1],
            )
    for j in sorted(single):
        usual = usual_value(design.x[:, j], _GRADED)
        # The direction states that value, so it must be many people's.
        if usual is not None and design.sample.people(design.x[:, j] == usual) >= least:
            yield from (axes[j] - usual * constant, usual * constant - axes[j])


def discloses(design: Design, direction: Array, least: int) -> bool:
    """Whether a direction from another site would describe under `least` people, or cut a column at a threshold."""
    moves = design.x @ direction
    usual = usual_value(moves, _GRADED)
    if usual is None:
        return True
    # With an intercept the check loss bends at zero, and elsewhere only the order of the moves counts.
    if design.terms[0] == "Intercept" and usual and not (moves == 0).any():
        return True
    return any(
        0 < design.sample.people(side) < least
        for side in (moves > usual, moves < usual, moves > 0, moves < 0)
    )
