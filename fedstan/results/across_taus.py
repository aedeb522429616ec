"""Tests of a term across a grid of taus."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fedstan.common.arrays import Array
from fedstan.common.notices import about
from fedstan.errors import FedstanError, tell
from fedstan.exchange.scan_messages import Linked, grids_of
from fedstan.formulas import outcome_of
from fedstan.inference.combination import joint_freedom
from fedstan.notice import Notice
from fedstan.results.estimate import Estimate, Share, broadcast_of, shares_of
from fedstan.results.hypotheses import Hypothesis, contrasts, independent_rows, wald_test

_UNLINKED = (
    "not carry a covariance across these taus: the grid is too fine or too large for the site's rows, or "
    "its file is from an earlier version. The correlation of independent rows under a correct model stands in for it."
)


def tests_across_taus(
    fits: Mapping[str, Estimate], linked: Sequence[Linked], hypothesis: Hypothesis
) -> pd.DataFrame:
    grids = grids_of({name: broadcast_of(fit) for name, fit in fits.items()})
    if not grids:
        raise FedstanError(
            Notice(
                "This scan has no formula that was fitted at several taus. To test within one model, use "
                "{scan[name].test:call}."
            )
        )
    rows, unlinked, faults = [], list[str](), []
    for names in grids:
        grid, coding = {name: fits[name] for name in names}, broadcast_of(fits[names[0]]).coding
        try:
            matrix = contrasts(hypothesis, coding)
        except FedstanError as fault:  # another formula of the scan may have the term
            faults.append(fault)
            continue
        matrix = independent_rows(matrix, np.sqrt(np.diag(fits[names[0]].cov)))
        estimates, each = np.concatenate([fit.params for fit in grid.values()]), np.eye(len(grid))
        parts, freedoms = _parts_by_site(grid, linked, unlinked)
        rescaling = _rescaling(grid, parts.sum(axis=0))
        for what, across in (("zero", each), ("constant", np.diff(each, axis=0))):
            whole = np.kron(across, matrix)
            own = whole @ rescaling @ parts @ (whole @ rescaling).T
            shares = np.trace(np.linalg.pinv(own.sum(axis=0)) @ own, axis1=1, axis2=2) / len(whole)
            found = wald_test(whole @ estimates, own.sum(axis=0), joint_freedom(shares, freedoms))
            rows.append((outcome_of(coding.formula), coding.formula, what, *found))
    if not rows:
        raise faults[0]
    if unlinked:
        tell(about(list(dict.fromkeys(unlinked)), f"does {_UNLINKED}", f"do {_UNLINKED}"))
    return pd.DataFrame(rows, columns=["outcome", "formula", "hypothesis", "statistic", "df", "p_value"])


def _power(matrix: Array, power: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-12 * values[-1]) ** power @ axes.T


def _parts_by_site(
    grid: Mapping[str, Estimate], linked: Sequence[Linked], unlinked: list[str]
) -> tuple[Array, list[float]]:
    """Each site's part in the covariance of all the coefficients at all the taus, and its degrees of freedom."""
    bases = [np.array(broadcast_of(fit).basis) for fit in grid.values()]
    by_site: dict[str, dict[int, Share]] = {}
    for at, fit in enumerate(grid.values()):
        for share in shares_of(fit):
            by_site.setdefault(share.site, {})[at] = share
    names, d, parts = list(grid), len(bases[0]), []
    taus = np.array([broadcast_of(fit).model.tau for fit in grid.values()])  # type: ignore[attr-defined]
    for site, shares in by_site.items():
        used = [names[at] for at in shares]
        own = next((one for one in linked if one.site == site and set(used) <= set(one.models)), None)
        if own is None:
            unlinked += [site] * (len(used) > 1)
            errors = _for_independent_rows(
                [bases[at] for at in shares], list(shares.values()), taus[list(shares)]
            )
        else:
            places = np.concatenate([own.models.index(name) * d + np.arange(d) for name in used])
            errors = np.array(own.covariance)[np.ix_(places, places)]
        weights = np.zeros((len(names) * d, len(errors)))
        for place, (at, share) in enumerate(shares.items()):
            weights[at * d : (at + 1) * d, place * d : (place + 1) * d] = bases[at] @ share.weights
        parts.append(weights @ errors @ weights.T)
    return np.array(parts), [min(share.freedom for share in shares.values()) for shares in by_site.values()]


def _for_independent_rows(bases: Sequence[Array], shares: Sequence[Share], taus: Array) -> Array:
    """Sample quantiles are correlated as a Brownian bridge is."""
    bridge = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    common, roots = bases[0] @ np.linalg.cholesky(shares[0].covariance), []
    for basis, share in zip(bases, shares, strict=True):
        onto = np.linalg.solve(common, basis)
        roots.append(np.linalg.solve(onto, _power(onto @ share.covariance @ onto.T, 0.5)))
    stacked, spread = np.vstack(roots), np.sqrt(np.diag(bridge))
    return stacked @ stacked.T * np.kron(bridge / np.outer(spread, spread), np.ones_like(common))


def _rescaling(grid: Mapping[str, Estimate], joint: Array) -> Array:
    """What gives each tau its own fit's covariance, which allows for more than the weights do."""
    rescaling, d = np.zeros_like(joint), len(joint) // len(grid)
    for at, fit in enumerate(grid.values()):
        block, scale = np.s_[at * d : (at + 1) * d], np.sqrt(np.diag(fit.cov))
        root = scale[:, None] * np.linalg.cholesky(fit.cov.to_numpy() / np.outer(scale, scale))
        back = np.linalg.inv(root)
        rescaling[block, block] = root @ _power(back @ joint[block, block] @ back.T, -0.5) @ back
    return rescaling
