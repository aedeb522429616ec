"""docs/mathematics/quantile.md, line by line."""

import numpy as np
from numpy.linalg import inv
from scipy.linalg import eigh
from scipy.optimize import root
from scipy.stats import norm


def estimate(x, y, tau, b=1.5, c=0.05):
    """The estimate and its covariance."""
    n, d = x.shape
    g, beta = x.T @ x, np.linalg.lstsq(x, y)[0]
    gamma = np.var(y - x @ beta) * inv(g)
    for _ in range(40):
        s = np.sqrt(np.sum(x @ gamma * x, axis=1))
        beta = root(lambda at, s=s: x.T @ (tau - norm.cdf((x @ at - y) / s)), beta).x
        r = y - x @ beta
        f = norm.pdf(r / (b * s)) / (b * s)
        densities, axes = eigh(x.T * f @ x, g)
        h = g @ axes * np.maximum(densities, c * densities.mean()) @ axes.T @ g
        gamma = tau * (1 - tau) * np.trace(inv(h) @ g) / d * inv(h)
    bias = -inv(h) @ x.T @ (f * (r / b**2 + (tau - 0.5) * np.sum(x @ inv(h) * x, axis=1)))
    p = norm.cdf(-r / s)
    w2 = tau**2 * (1 - p) + (1 - tau) ** 2 * p
    leverage = np.minimum(d * w2 * s**2 / (w2 @ s**2), 1)
    sigma, a = x.T * ((1 + leverage) ** 2 * w2) @ x / n, h / n
    return beta - bias, inv(a) @ sigma @ inv(a) / n
