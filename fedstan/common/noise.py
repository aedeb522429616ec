"""Random numbers that only the holder of the rows can reproduce."""

import hashlib
from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array

_QUANTUM = 1e-10  # far above rounding error, and far below what one person in a million moves
_OFF_GRID = 0.381966  # a balanced design's correlations are round numbers, which must not lie on a boundary


@dataclass(frozen=True)
class Noise:
    """The same rows give the same noise, so asking again gains nothing. With no key there is none."""

    key: bytes | None = None

    @classmethod
    def keyed(cls, rows: int, figures: Array | list[float]) -> "Noise":
        """`figures` have no units and never leave the site. Their order, signs and last digits do not count."""
        steps = np.floor(np.sort(np.fmax(np.abs(figures), 0)) / _QUANTUM + _OFF_GRID)  # NaN counts as 0
        return cls(np.array([rows, *steps], "<f8").tobytes())

    @classmethod
    def of(cls, first: Array, others: Array, deviations: Array) -> "Noise":
        """Keyed to the shape of one column, and its correlations with others that have these standard deviations."""
        centred = first - first.mean()
        centred /= max(centred.max(), -centred.min()) or 1.0
        squares = centred * centred
        spread = np.sqrt(squares.mean()) or 1.0
        shape = [squares @ centred / spread**3, np.sqrt(squares @ squares * len(first)) / spread**2]
        linked = centred @ others / spread / np.where(deviations > 0, deviations, np.inf)
        return cls.keyed(len(first), np.append(shape, linked) / len(first))

    def joined(self, other: "Noise") -> "Noise":
        """Keyed to the rows of both."""
        return Noise(self.key and other.key and hashlib.sha256(self.key + other.key).digest())

    def __call__(self, purpose: str, shape: int | tuple[int, ...] = ()) -> Array:
        """Uniform between -1 and 1, and independent for each purpose."""
        if self.key is None:
            return np.zeros(shape)
        seed = np.frombuffer(hashlib.sha256(self.key + purpose.encode()).digest()[::-1], "<u4")
        return np.asarray(2 * np.random.default_rng(seed).random(shape) - 1)


NO_NOISE = Noise()
