"""Partial pooling as docs/mathematics/pooling.md defines it: every partition, and the rest drawn from the prior."""

from math import factorial, prod

import numpy as np

ALPHA, RATE, FAR, NU = 0.1, 0.3, 0.1, 3


def partitions(sites):
    if not sites:
        yield []
        return
    for rest in partitions(sites[1:]):
        yield [[sites[0]], *rest]
        for at, kind in enumerate(rest):
            yield [[sites[0], *kind], *rest[:at], *rest[at + 1 :]]


def posterior(y, v, axes, prior_scale, n, draws, rng):
    """The mixture's weights, the target's mean and covariance in each part, and which sites are of its kind."""
    (count, q), m = y.shape, axes.shape[1]

    def student_variance(*shape):
        return NU * FAR**2 * n / rng.chisquare(NU, shape)

    tau2 = prior_scale**2 * n * rng.standard_normal((draws, 1, 1)) ** 2
    departs = rng.random((draws, count, m)) < rng.beta(RATE, 1, (draws, 1, m))
    between = np.einsum("ij,dkj,lj->dkil", axes, tau2 + departs * student_variance(draws, 1, m), axes)
    total, mean_variance = v + between, student_variance(count, draws, 1, 1)
    precision, parts = np.linalg.inv(total), []
    for partition in partitions(list(range(count))):
        weight = prod(ALPHA * factorial(len(kind) - 1) for kind in partition)
        for kind in partition:
            joint = mean_variance[kind[0]] * np.kron(np.ones((len(kind), len(kind))), np.eye(q))
            for at, k in enumerate(kind):
                joint[:, at * q : (at + 1) * q, at * q : (at + 1) * q] += total[:, k]
            stacked = y[kind].ravel()
            weight *= np.exp(-np.linalg.solve(joint, stacked) @ stacked / 2) / np.sqrt(np.linalg.det(joint))
        kind = next(kind for kind in partition if 0 in kind)
        own = precision[:, 0]
        gain = own @ np.linalg.inv(precision[:, kind].sum(axis=1))
        mean = np.einsum("dij,dkjl,kl->di", gain, precision[:, kind], y[kind])
        together = np.isin(range(count), kind) & ((departs | departs[:, :1]).sum(axis=2) <= m / 2)
        parts.append((weight, mean, np.eye(q) - own + gain @ own, together))
    weights, *rest = map(np.concatenate, zip(*parts, strict=True))
    return weights / weights.sum(), *rest
