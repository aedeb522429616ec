"""The weighted lasso that chooses each source's weight matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError


@dataclass(frozen=True)
class Regression:
    """Least squares of the target's error on the sources' scores, as a square root of the paper's Omega."""

    response: Array  # (rows, d)
    regressors: Any  # sparse, (rows, sources * q)
    q: int

    @classmethod
    def exact(cls, response: Array, loadings: list[Array], noise_roots: list[Array]) -> "Regression":
        """Score k is `loadings[k] @ e + noise_roots[k] @ e_k`, the response `response @ e`; each e is white."""
        regressors = sparse.vstack(
            [np.vstack(loadings).T, sparse.block_diag([root.T for root in noise_roots])]
        )
        padding = np.zeros((regressors.shape[1], len(response)))
        return cls(np.vstack([response.T, padding]), sparse.csc_array(regressors), len(loadings[0]))

    def drawn(self, count: int | None, seed: int) -> "Regression":
        """The same regression on `count` normal vectors (the paper's Q), reduced to its triangular factor."""
        if count is None:
            return self
        rng = np.random.default_rng(seed)
        root = np.hstack([self.regressors.toarray(), self.response])
        if count <= root.shape[1]:
            raise FedstanError(
                f"normal_draws is {count}, too few for {root.shape[1]} regression columns. Raise it or leave it out."
            )
        factor = np.linalg.qr(rng.standard_normal((count, len(root))) @ root, mode="r") / np.sqrt(count)
        width = self.regressors.shape[1]
        return Regression(factor[:, width:], sparse.csc_array(factor[:, :width]), self.q)


def solve_lasso(problem: Regression, penalties: Array, *, group: bool) -> Array:
    """Weights (sources, d, q), for penalties (sources, d) that may be infinite. Excluded weights are exactly 0."""
    import cvxpy as cp

    q, d = problem.q, problem.response.shape[1]
    weights = np.zeros((len(penalties), d, q))
    # No residual is longer than the response, which bounds the slope of the loss: past it, a weight is zero.
    lengths = np.sqrt((problem.regressors**2).sum(axis=0).reshape(-1, q).sum(axis=1))
    steepest = 2 * np.linalg.norm(problem.response) * lengths
    kept = np.flatnonzero(penalties.min(axis=1) < steepest)
    if not len(kept):
        return weights
    costs = np.minimum(penalties[kept], 2 * steepest[kept, None])
    # Scaled so that the solver's tolerances mean the same in any units.
    size = np.linalg.norm(problem.response) / np.sqrt(d)
    regressors = problem.regressors[:, (kept[:, None] * q + np.arange(q)).ravel()]
    unit = lengths[kept].min() / np.sqrt(q)
    costs = costs / (size * unit)

    stacked = cp.Variable((len(kept) * q, d))
    if group:
        by_site = cp.reshape(stacked, (len(kept), q * d), order="C")
        penalty = costs[:, 0] @ cp.norm(by_site, 2, axis=1)
    else:
        penalty = cp.sum(cp.multiply(np.repeat(costs, q, axis=0), cp.abs(stacked)))
    program = cp.Problem(
        cp.Minimize(cp.sum_squares(problem.response / size - regressors / unit @ stacked) + penalty)
    )
    advice = "Try another penalty_level, or name the sites to borrow from."
    try:
        program.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise FedstanError(f"The lasso's solver failed: {error} {advice}") from error
    if program.status != cp.OPTIMAL or stacked.value is None:
        raise FedstanError(f"The lasso's solver stopped with status {program.status!r}. {advice}")

    solution = stacked.value.reshape(len(kept), q, d)
    # An interior-point solver leaves an excluded weight small, never zero. It is zero exactly when the slope of
    # the loss there, with the other weights held, does not exceed its cost.
    gram = (regressors.T @ regressors).toarray() / unit**2
    slope = 2 * (regressors.T @ problem.response / (size * unit) - gram @ stacked.value).reshape(
        solution.shape
    )
    own = np.einsum("kikj->kij", gram.reshape(len(kept), q, len(kept), q))
    if group:
        excluded = np.linalg.norm(slope + 2 * own @ solution, axis=(1, 2)) <= costs[:, 0]
    else:
        excluded = np.abs(slope + 2 * np.einsum("kii->ki", own)[..., None] * solution) <= costs[:, None]
    solution[excluded] = 0.0
    weights[kept] = solution.transpose(0, 2, 1) * size / unit
    return weights


def solve_group_lasso_directly(noise: Array, penalties: Array) -> Array:
    """The whitened group lasso, by one unknown for each source instead of one for each weight.

    `noise` holds each source's covariance where the target's is the identity. Given the norm of each weight
    matrix the problem is a ridge regression in closed form, and what remains is convex in those norms.
    """
    count, q, _ = noise.shape
    weights = np.zeros_like(noise)
    kept = penalties < 2 * np.sqrt(q)
    if not kept.any():
        return weights
    values, axes = np.linalg.eigh(noise[kept])
    half = np.maximum(penalties[kept, None], 1e-12) / 2

    def given(norms: Array) -> tuple[Array, Array, Array]:
        """The target's share, and each source's ridge precision per unit of norm, as eigenvalues."""
        per_norm = 1 / (norms[:, None] * values + half)
        precisions = axes * (norms[:, None] * per_norm)[:, None, :] @ axes.transpose(0, 2, 1)
        return np.linalg.inv(np.eye(q) + precisions.sum(axis=0)), per_norm, precisions

    def loss(norms: Array) -> tuple[float, Array]:
        share, per_norm, _ = given(norms)
        pressure = np.sum(np.sum((share @ axes) ** 2, axis=1) * per_norm**2, axis=1)
        return np.trace(share) + half[:, 0] @ norms, half[:, 0] * (1 - pressure)

    start = np.full(len(values), np.sqrt(q) / (count + 1))
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 5000}
    found = minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(start), options=options
    )
    if np.max(np.where(found.x > 0, np.abs(found.jac), -found.jac)) > 1e-5:
        raise FedstanError(
            "The lasso did not converge. Try another penalty_level, or name the sites to borrow from."
        )
    share, _, precisions = given(found.x)
    weights[kept] = share @ precisions
    return weights
