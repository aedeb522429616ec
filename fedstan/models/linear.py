"""Least squares that is safe in any units, for starting values and checks."""

import numpy as np

from fedstan.common.arrays import Array

_BLOCK = 16_384


def triangular_factor(x: Array) -> Array:
    """R of x = QR, with a non-negative diagonal, without a copy of x."""
    factor: Array = np.zeros((0, x.shape[1]))
    for first in range(0, len(x), _BLOCK):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, x[first : first + _BLOCK]]), mode="r"))
    return factor * np.where(np.diag(factor) < 0, -1.0, 1.0)[:, None]


def whitener(x: Array, gram: Array | None = None) -> Array:
    """W such that x @ W has orthonormal columns; W @ W.T is the inverse of x.T @ x."""
    gram = x.T @ x if gram is None else gram
    factor = np.linalg.cholesky(gram).T if well_conditioned(gram, np.diag(gram)) else triangular_factor(x)
    return np.linalg.inv(factor)  # by substitution, since it is upper triangular


def well_conditioned(gram: Array, squares: Array) -> bool:
    """Whether a Gram matrix, of columns with these sums of squares, keeps enough digits to stand in for QR."""
    lengths = np.sqrt(squares)
    return bool(lengths.all() and np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] > 1e-8)
