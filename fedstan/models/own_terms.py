"""The model that one site can fit: the shared terms that its rows tell apart, and then any terms of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import UnsuitableDataError
from fedstan.formulas.design import Design
from fedstan.models.linear import triangular_factor, well_conditioned
from fedstan.notice import Notice

_DEPENDENT = 1e-7  # the share of a column's length left after the earlier columns are taken out


@dataclass(frozen=True)
class OwnModel:
    design: Design
    link: Array  # (kept, terms): the site's coefficients of the terms that it keeps, from all the shared ones
    kept: list[int]

    @property
    def added(self) -> int:
        return len(self.design.terms) - len(self.kept)

    def uninformed(self, terms: Sequence[str]) -> tuple[str, ...]:
        """The terms whose coefficients the site's rows do not identify one by one."""
        left_out = np.ones(len(terms), bool)
        left_out[self.kept] = False
        left_out[self.kept] = self.link[:, left_out].any(axis=1)
        return tuple(term for term, lacking in zip(terms, left_out, strict=True) if lacking)


def whole_model(design: Design) -> OwnModel:
    return OwnModel(design, np.eye(len(design.terms)), list(range(len(design.terms))))


def own_model(design: Design, *, centred: bool, whole: bool) -> OwnModel:
    """Leave out each term that repeats earlier ones, as that of an absent level does; if `whole`, no shared one.

    A `centred` model cannot see a constant.
    """
    seen = design.within_strata()
    (n, p), sums = design.x.shape, len(design.x) * seen.means
    gram = seen.gram - centred * np.outer(sums, sums) / n
    if not design.own.size and (whole or n <= p or well_conditioned(gram, np.diag(seen.gram))):
        return whole_model(design)
    factor = triangular_factor(np.column_stack([np.full(n, float(centred)), seen.own, seen.x]))
    lengths, first = np.linalg.norm(factor, axis=0), 1 + design.own.shape[1]
    factor /= np.where(lengths > 0, lengths, 1.0)
    chosen: list[int] = []
    for j, column in enumerate(factor.T):
        rest = (
            column - factor[:, chosen] @ np.linalg.lstsq(factor[:, chosen], column)[0] if chosen else column
        )
        if np.linalg.norm(rest) > _DEPENDENT:
            chosen.append(j)
    own = [j - 1 for j in chosen if 0 < j < first]
    kept, link = [j - first for j in chosen if j >= first], np.eye(p)
    if whole and own and len(kept) < p and len(chosen) < n:
        lost = [term for j, term in enumerate(design.terms) if j not in kept]
        raise UnsuitableDataError(
            Notice(
                "The target's rows cannot tell {lost:term} from the other terms and those in {adjust_for:option}. "
                "Remove it from the formula, or the term that repeats it from {adjust_for:option}.",
                lost=lost,
            )
        )
    if whole or len(kept) < 1 + centred:  # the model's own checks then name the term at fault
        kept = list(range(p))
    else:
        shares = np.linalg.lstsq(factor[:, chosen], factor[:, first:])[0][-len(kept) :]
        link = shares * (np.abs(shares) > _DEPENDENT) * lengths[first:] / lengths[first:][kept, None]
        link[:, kept] = np.eye(len(kept))
    x = np.asfortranarray(np.column_stack([design.x[:, kept], design.own[:, own]]))
    # Their names could hold a site's own levels, and a warning that names a term leaves the site.
    terms = (*(design.terms[j] for j in kept), *["a term of adjust_for"] * len(own))
    return OwnModel(replace(design, x=x, terms=terms, own=design.own[:, :0]), link, kept)
