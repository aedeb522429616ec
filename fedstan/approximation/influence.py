"""Each row's part in the score. Their covariance is the score variance, so it is never indefinite."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedstan.approximation.quadratic import symmetric
from fedstan.common.arrays import Array, blocks, sum_of_blocks
from fedstan.common.sample import Sample


def _whitening(gram: Array) -> Array:
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, axes = np.linalg.eigh(gram / scale / scale[:, None])
    return (axes / np.sqrt(np.maximum(values, 1e-10))).T / scale


@dataclass(frozen=True)
class Influence:
    """A table of shape (d, n), whose columns' mean is the score's error. It is made a block of rows at a time."""

    n: int
    of: Callable[[slice], Array]  # gives a new array
    leverage: Array | None = None  # each row's share of the table, adding up to d, if known without a pass

    @cached_property
    def _whitening(self) -> Array:
        return _whitening(sum_of_blocks(lambda rows: (block := self.of(rows)) @ block.T, self.n))

    def _leverage(self, block: Array) -> Array:
        white = self._whitening @ block
        return np.minimum(np.einsum("ji,ji->i", white, white), 1.0)

    def corrected(self, rows: slice = slice(None)) -> Array:
        """A fit leans towards a row by its leverage, which hides that much of its residual."""
        block = self.of(rows)
        block *= 1 + (self._leverage(block) if self.leverage is None else self.leverage[rows])
        return block

    @cached_property
    def variance(self) -> Array:
        """The paper's Sigma, which takes the rows to be independent."""
        return (
            symmetric(sum_of_blocks(lambda rows: (block := self.corrected(rows)) @ block.T, self.n)) / self.n
        )

    @cached_property
    def raw_variance(self) -> Array:
        """Without the correction for leverage."""
        root = np.linalg.inv(self._whitening)
        return root @ root.T / self.n

    def by_unit(self, sample: Sample) -> Array:
        """A column for each independent unit, such that the score variance is their sum of squares over n.

        A cluster is corrected for its leverage as a row is, less the equal share that its stratum allows for.
        """
        if sample.cluster is None:
            return sample.independent_parts(self.corrected())
        table = self.of(slice(None))
        totals, whitening = sample.totals(table), _whitening(table @ table.T)
        back = totals.T @ (whitening.T @ whitening)
        for rows in blocks(self.n):
            table[:, rows] *= 1 + np.einsum(
                "ji,ij->i", table[:, rows], back.take(sample.cluster[rows], axis=0)
            )
        deviations = sample.independent_parts(table)
        deviations *= 1 - 1 / sample.units
        return deviations

    def mean_leverage(self, whitening: Array) -> Array:
        """By direction, in coordinates `whitening @ z`. It is one over the number of rows that in effect decide it."""
        # The rotation nearest to `whitening` that whitens the table.
        left, _, right = np.linalg.svd(whitening @ np.linalg.inv(self._whitening))
        turn = left @ right @ self._whitening
        fourth = sum_of_blocks(
            lambda rows: (block := self.of(rows)) * self._leverage(block) @ block.T, self.n
        )
        return symmetric(turn @ fourth @ turn.T) / (len(turn) + 2)
