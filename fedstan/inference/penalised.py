"""The combination under a penalty, as a regression for the lasso's solvers. Only a target imports these."""

from collections.abc import Callable, Sequence

import numpy as np

from fedstan.approximation import Quadratic, upper_root
from fedstan.common.arrays import Array
from fedstan.inference.combination import Combination, Evidence, planned, weighted
from fedstan.inference.lasso import Regression, solve_group_lasso_directly, solve_lasso

_MOST_UNKNOWNS_FOR_CVXPY = 600


def lasso(
    target: Quadratic,
    sources: Sequence[Evidence],
    scale: Array,
    to_scores: Array,
    solve: Callable[[Regression], Array],
) -> Combination:
    """Regress `scale` times the target's error on `to_scores` times each source's distance from the target."""
    q = len(sources[0].estimate)
    root = upper_root(planned(target, q))
    noise = [to_score @ np.linalg.cholesky(s.planned) for to_score, s in zip(to_scores, sources, strict=True)]
    weights = solve(Regression.exact(scale @ root, list(to_scores @ root[-q:]), noise))
    return weighted(target, sources, np.linalg.solve(scale, weights) @ to_scores)


def whitened_lasso(
    target: Quadratic,
    sources: Sequence[Evidence],
    costs: Array,
    group: bool,
    draws: int | None,
    seed: int,
    *,
    screening: bool,
) -> Combination:
    """Where the target's covariance is the identity. A large or `screening` group lasso is solved directly."""
    d, q = len(target.score), len(sources[0].estimate)
    # Upper triangular, so that the shared coordinates' block whitens them by itself.
    scale = np.linalg.inv(upper_root(planned(target, q)))
    shared = scale[-q:, -q:]
    if group and draws is None and (screening or len(sources) * d * q > _MOST_UNKNOWNS_FOR_CVXPY):
        weights, noise = (
            np.zeros((len(sources), d, q)),
            np.array([shared @ s.planned @ shared.T for s in sources]),
        )
        weights[:, -q:] = solve_group_lasso_directly(noise, costs[:, 0])
        return weighted(target, sources, np.linalg.solve(scale, weights) @ shared)
    to_scores = np.array([shared] * len(sources))
    return lasso(
        target,
        sources,
        scale,
        to_scores,
        lambda exact: solve_lasso(exact.drawn(draws, seed), costs, group=group),
    )
