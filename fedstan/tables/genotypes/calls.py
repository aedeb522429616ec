"""The genotypes of a few variants, for everyone in a file. Each value counts the effect allele, from 0 to 2."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fedstan.common.arrays import Array

_PEOPLE_IN_A_LINE = 256  # rows of codes are padded to whole cache lines of 64 bytes

# The .bed format's 2-bit codes, from the low bits of a byte up.
_COUNTS = np.array([2, np.nan, 1, 0], np.float32)
CODES_OF_BYTE = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3


def padded(people: int) -> int:
    return -(-people // _PEOPLE_IN_A_LINE) * _PEOPLE_IN_A_LINE


def low_bits(chosen: Array) -> Array:
    """Words laid out as a row of codes, with the lower bit set for each chosen person."""
    bits = np.zeros((padded(len(chosen)), 2), bool)
    bits[: len(chosen), 0] = chosen
    return np.packbits(bits, bitorder="little").view(np.uint64)


@dataclass(frozen=True, eq=False)
class HardCalls:
    codes: Array  # (variants, padded people / 4) bytes
    people: int

    @classmethod
    def empty(cls, variants: int, people: int) -> "HardCalls":
        return cls(np.zeros((variants, padded(people) // 4), np.uint8), people)

    def counts(self, variant: int) -> Array:
        """With NaN where missing."""
        return _COUNTS[CODES_OF_BYTE[self.codes[variant]]].ravel()[: self.people]

    def tally(self, chosen: Array) -> Array:
        """(variants, 3): how many of the chosen people have 0, 1 and 2 copies."""
        words, mask = self.codes.view(np.uint64), low_bits(chosen)
        low, high = words & mask, words >> np.uint64(1) & mask
        kinds = (low & high, high & ~low, mask & ~(low | high))
        return np.column_stack([np.bitwise_count(kind).sum(axis=1, dtype=np.int64) for kind in kinds])

    def totals(self, chosen: Array) -> tuple[Array, Array]:
        """By variant: how many of the chosen people have a call, and the sum of those."""
        tally = self.tally(chosen)
        return tally.sum(axis=1), tally @ np.arange(3)

    def drop_heterozygous(self, variants: Array, chosen: Array) -> None:
        words = self.codes.view(np.uint64)
        own = words[variants]
        words[variants] = own ^ (own >> np.uint64(1) & ~own & low_bits(chosen)) * np.uint64(3)


@dataclass(frozen=True, eq=False)
class Dosages:
    values: Array  # (variants, people) in single precision, with NaN where missing

    def counts(self, variant: int) -> Array:
        return self.values[variant]

    def tally(self, chosen: Array) -> Array:
        nearest = np.rint(self.values.compress(chosen, axis=1))
        return np.column_stack([np.count_nonzero(nearest == copies, axis=1) for copies in range(3)])

    def totals(self, chosen: Array) -> tuple[Array, Array]:
        values = self.values.compress(chosen, axis=1)
        return np.count_nonzero(values >= 0, axis=1), np.fmax(values, 0).sum(axis=1, dtype=float)

    def drop_heterozygous(self, variants: Array, chosen: Array) -> None:
        self.values[(self.values == 1) & variants[:, None] & chosen] = np.nan


Calls: TypeAlias = HardCalls | Dosages


def settle_males(calls: Calls, male: Array) -> Array:
    """For variants on X: find those of which males have one copy, and make their heterozygous calls there missing.

    Where males have two copies, more of them are heterozygous than homozygous for the rarer allele. That tells a
    pseudoautosomal variant in any build and species.
    """
    none, one, two = calls.tally(male).T
    haploid = one <= np.minimum(none, two)
    calls.drop_heterozygous(haploid, male)
    return haploid
