"""The target's fits without each set of its optional columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from fedstan.errors import UnsuitableDataError, held_warnings, postponed_warnings, tell
from fedstan.exchange.smaller import Smaller
from fedstan.formulas.coding import Coding, layout
from fedstan.formulas.optional import without
from fedstan.inference.smaller import Joint, Linearised, relation
from fedstan.models.model import Family
from fedstan.models.objective import Objective
from fedstan.models.own_terms import OwnModel
from fedstan.notice import Notice
from fedstan.privacy.blur import Blur
from fedstan.stored import Fixed
from fedstan.tables.columns import listing

Fits = Mapping[tuple[str, ...], Joint | str]  # by the columns left out; or why the model cannot be fitted so
_UNRELIABLE = (Fixed.WEAK_SIGNAL, Fixed.NEAR_SEPARATION)


def fit_smaller(
    family: Family,
    coding: Coding,
    optional: Sequence[str],
    specific: Sequence[int],
    objective: Objective,
    own: OwnModel,
) -> Fits:
    """On the rows of the whole model, or on one completed copy of them."""
    if not optional:
        return {}
    whole, design, p = Linearised.of(objective, specific, own.added), own.design, len(coding.terms)
    freedom = min(objective.sample.freedom, objective.n)

    def fit(lacking: tuple[str, ...]) -> Joint | str:
        kept = list(map(coding.terms.index, without(layout(coding), lacking).products))
        own_specific = [at for at, term in enumerate(kept) if term in specific]
        if family.dimension(len(kept)) <= len(own_specific):
            return "No term would be left to borrow."
        columns = [*kept, *range(p, p + own.added)]
        fewer = replace(
            design, x=np.asfortranarray(design.x[:, columns]), terms=tuple(design.terms[j] for j in columns)
        )
        try:
            # Its other warnings are those of the whole model again.
            with postponed_warnings() as said, held_warnings():
                small = Linearised.of(family.objective(fewer, None, sampled=True), own_specific, own.added)
        except UnsuitableDataError as error:
            return str(error)
        return next((text for text, kind in said if kind in _UNRELIABLE), None) or Joint.of(
            whole, small, freedom
        )

    sets = (one for size in range(len(optional)) for one in combinations(optional, size + 1))
    return {lacking: fit(lacking) for lacking in sets}


def stated(copies: Sequence[Fits], blur: Blur) -> tuple[Smaller, ...]:
    """The models that every copy could fit, with noise."""
    models = []
    for lacking in copies[0]:
        fits = [copy[lacking] for copy in copies]
        if reasons := [one for one in fits if isinstance(one, str)]:
            tell(
                Notice(
                    "A source that lacks {columns} cannot lend, since the target cannot fit the model without that. "
                    "{reason}",
                    columns=listing(lacking),
                    reason=reasons[0],
                )
            )
            continue
        own = blur.for_model(lacking)
        link, shift, unexplained = relation([one for one in fits if isinstance(one, Joint)], own.wobble)
        models.append(
            Smaller(
                lacking=lacking,
                link=link.tolist(),
                shift=shift.tolist(),
                unexplained=own.unexplained(unexplained),
            )
        )
    return tuple(models)
