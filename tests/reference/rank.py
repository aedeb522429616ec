"""docs/mathematics/rank.md, line by line, with a table of all the pairs."""

import numpy as np
from numpy.linalg import inv
from numpy.polynomial import Polynomial
from scipy.linalg import fractional_matrix_power as power
from scipy.linalg import null_space
from scipy.optimize import brentq, root
from scipy.special import expit

TRIWEIGHT = 35 / 96 * Polynomial([1, 0, -1 / 9]) ** 3
GRID = np.arange(-11, 12) / 4


def kernel(t, derivative=0):
    return TRIWEIGHT.deriv(derivative)(t) * (np.abs(t) < 3)


def rho(gap):
    return 1 - np.tanh(gap / 2)


def centred(x):
    quartiles = np.sort(x, axis=0)[[len(x) // 4, -1 - len(x) // 4]]
    return x - quartiles.mean(axis=0)


def simple_fit(x, y):
    """For a binary outcome, and predictors with no heavy tail."""
    around = x - x.mean(axis=0)
    a = (1 + np.sum(around @ inv(np.cov(x.T, bias=True)) * around, axis=1)) / len(y)
    x = np.column_stack([np.ones(len(y)), x])
    return root(lambda at: x.T @ (y + a / 2 - (1 + a) * expit(x @ at)), np.zeros(x.shape[1])).x[1:]


def estimate(x, y, simple, simple_covariance, strata):
    """The estimate and its covariance for independent rows, both on the plane through the simple fit."""
    together = strata[:, None] == strata
    x, (n, p), (i, j) = centred(x), x.shape, np.nonzero(together & (y[:, None] > y))
    paired, sizes = np.union1d(i, j), together.sum(axis=1)
    c = np.cov((x - together @ x / sizes[:, None])[paired].T, bias=True)
    d, plane = p - 1, null_space((c @ simple)[None])
    onto = plane.T @ (np.eye(p) - np.outer(simple, c @ simple) / (simple @ c @ simple))
    b = plane @ np.linalg.cholesky(onto @ simple_covariance @ onto.T)
    s = max(27 / np.mean(sizes[paired] - 1), 1) ** (1 / 3)

    def gaps(score, bandwidth):
        rounded = np.rint(4 * score / bandwidth) / 4
        return rounded[i] - rounded[j]

    v = 1 / (1 + np.sum((x @ b) ** 2, axis=1) ** 2)
    t = gaps(x @ simple, 1)
    gamma = brentq(lambda at: np.sum(v[i] * v[j] * kernel(t) * t * rho(at * t)), 0.25, 8)
    e = gamma * np.sqrt(2 * np.trace(b.T @ c @ b))
    h, u, z = 0.7 * s * np.sqrt(e), gamma * (x[i] - x[j]) @ b, np.zeros(d)
    last, share = np.zeros(d), 1
    for point in range(10):
        t = gaps(gamma * x @ (simple + b @ z), h)
        mean, k, half = v[i] * v[j] * rho(h * t) / (n * (n - 1) * h), kernel(t), 1 - rho(h * t) / 2
        expected = u.T * (mean * k * half) @ u
        ridge = 1.5 * e / np.sqrt(d) * np.trace(expected) / d
        step = -inv(expected + ridge * np.eye(d)) @ (-(mean * k) @ u + ridge * z)
        if step @ step < d / 100 or point == 9:
            break
        share, last = share / 2 if step @ last < 0 else share, step
        z = z + share * step
    expected += 1e-4 * ridge * np.eye(d)

    corrected = k - (1 + s**4 * e**2 / h**2) / 2 * (
        kernel(t, 2) - k * kernel(GRID, 2).sum() / kernel(GRID).sum()
    )
    terms = -(mean * corrected)[:, None] * u
    gradient, psi = terms.sum(axis=0), np.zeros((n, d))
    np.add.at(psi, i, n * terms)
    np.add.at(psi, j, n * terms)
    psi -= 2 * gradient
    leverage = np.sum(psi @ inv(psi.T @ psi) * psi, axis=1)
    sigma = psi.T * (1 + leverage) ** 2 @ psi / n

    departure = u.T * (mean * ((corrected - k) * half - kernel(t, 1) / h)) @ u
    xi = psi @ power(expected, -0.5)
    xi = xi @ power(xi.T @ xi, -0.5)
    trust = (
        power(expected, 0.5)
        @ power(np.eye(d) + 20 * xi.T * leverage @ xi / (d + 2), -0.5)
        @ power(expected, -0.5)
    )
    observed, axes = np.linalg.eigh(expected + trust @ departure @ trust.T)

    a, estimated, added = np.zeros((d, d)), z.copy(), np.zeros((d, d))
    for o, axis in zip(np.maximum(observed, 0), axes.T, strict=True):
        kappa = max(o, axis @ expected @ axis / 2, ridge / 6) - o
        kappa = (o + kappa) * max(np.sqrt(axis @ sigma @ axis / n) / (o + kappa) / (4 * s), 1) ** 3 - o
        estimated -= axis * (axis @ gradient + kappa * axis @ z) / (o + kappa)
        a += (o + kappa) * np.outer(axis, axis)
        added += n * kappa * (kappa + 2 * np.sqrt(axis @ sigma @ axis / n)) * np.outer(axis, axis)
    return simple + b @ estimated, b @ inv(a) @ (sigma + added) @ inv(a) @ b.T / n
