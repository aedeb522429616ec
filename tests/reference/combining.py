"""The weighted estimate, the lasso and the robust interval of docs/mathematics/combining.md. Site 0 is the target."""

import cvxpy as cp
import numpy as np
from numpy.linalg import inv
from scipy.stats import chi2, norm


def weighted(weights, y, v):
    weights = [np.eye(len(y[0])) - sum(weights), *weights]
    z = sum(w @ one for w, one in zip(weights, y, strict=True))
    return z, sum(w @ one @ w.T for w, one in zip(weights, v, strict=True))


def lasso(m, costs):
    root = np.linalg.cholesky(m[0])
    w = [cp.Variable(m[0].shape) for _ in costs]
    variance = cp.sum_squares(np.eye(len(root)) - sum(w))
    variance += sum(
        cp.sum_squares(one @ inv(root) @ np.linalg.cholesky(of)) for one, of in zip(w, m[1:], strict=True)
    )
    penalty = sum(min(cost, 1e3) * cp.norm(one, "fro") for one, cost in zip(w, costs, strict=True))
    cp.Problem(cp.Minimize(variance + penalty)).solve(solver=cp.CLARABEL)
    return [root @ one.value @ inv(root) * (np.linalg.norm(one.value) > 1e-5) for one in w]


def adaptive(y, v, m, n):
    """The estimate and its covariance."""
    q, sources = len(y[0]), range(1, len(y))

    def p_value(gap, covariance):
        return max(chi2.sf(gap @ inv(covariance) @ gap, q), 1e-300)

    p = np.array([p_value(y[k], v[0] + v[k]) for k in sources])
    level = np.sqrt(q) / (1 + max(np.sum(p > 0.01), 1)) / np.sqrt(n)
    w = lasso(m, level / p)
    z, covariance = weighted(w, y, v)
    for k, own in zip(sources, w, strict=True):
        undo = inv(np.eye(q) - own)
        rest = undo @ (covariance - own @ v[k] @ own.T) @ undo.T
        p[k - 1] = p_value(y[k] - undo @ (z - own @ y[k]), v[k] + rest)
    w = lasso(m, level / p)
    z, covariance = weighted(w, y, v)
    precisions = [inv(m[k]) * own.any() for k, own in zip(sources, w, strict=True)]
    gap = z - weighted([inv(inv(m[0]) + sum(precisions)) @ one for one in precisions], y, v)[0]
    return z, covariance + np.outer(gap, gap)


def robust(y, errors, combined, alpha):
    """The interval's ends, in the target's standard errors from its estimate."""
    t, noise = np.arange(-5, 5, 0.01), np.arange(-6, 6, 0.05)

    def m(t):
        densities = norm.pdf((t[:, None] + noise)[..., None], y, np.sqrt(errors**2 + 0.01))
        return 1 + np.prod(1 + 100 * densities, axis=-1) @ norm.pdf(noise) * 0.05

    split = np.clip(m(t + 2) / (m(t + 2) + m(t - 2)), 0.06, 0.94)
    kept = [combined, *t[(norm.cdf(t) >= alpha * split) & (norm.cdf(-t) >= alpha * (1 - split))]]
    return min(kept), max(kept)
