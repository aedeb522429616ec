"""Checks on the numbers in a message. A fault is a ValueError, so that pydantic can say where it lies."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError

# Products of two such numbers, as in a covariance, stay within double precision.
_LARGEST = 1e150


def require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def require_shape(name: str, rows: Sequence[Sequence[float]], height: int, width: int) -> None:
    require(len(rows) == height and set(map(len, rows)) == {width}, f"{name} must be {height} by {width}")


def require_moderate(name: str, values: Array) -> None:
    require(np.abs(values).max() <= _LARGEST, f"{name} is undefined or too large to compute with")


def symmetric_matrix(name: str, rows: Sequence[Sequence[float]], size: int) -> Array:
    require_shape(name, rows, size, size)
    matrix = np.array(rows)
    if (matrix != matrix.T).any():
        scale = np.sqrt(np.abs(matrix.diagonal()))
        slack = 1e-9 * np.maximum(np.abs(matrix), np.outer(scale, scale))
        require((np.abs(matrix - matrix.T) <= slack).all(), f"{name} is not symmetric")
    return matrix


def has_cholesky(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def require_definite(name: str, matrix: Array) -> None:
    require_moderate(name, matrix)
    require(has_cholesky(matrix), f"{name} is not positive definite")
    require(matrix.diagonal().min() >= 1 / _LARGEST, f"{name} is too small to compute with")


def require_semidefinite(name: str, matrix: Array) -> None:
    # A relative allowance for rounding, so that units do not matter.
    padded = matrix + np.diag(1e-6 * np.abs(matrix.diagonal()) + 1e-300)
    require(has_cholesky(padded), f"{name} is not positive semi-definite")


@contextmanager
def numeric_faults(doing: str) -> Iterator[None]:
    """The last resort for numbers that pass every check, yet defeat the linear algebra together."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
        raise FedstanError(
            f"The arithmetic broke down while {doing} ({error}). Look for columns in extreme units or nearly "
            "collinear, and check that the files come from fedstan unaltered."
        ) from error
