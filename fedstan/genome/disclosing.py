"""A site's disclosure rules, applied to its results for each variant. docs/privacy.md says what they leave open."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.noise import Noise
from fedstan.errors import UnsuitableDataError
from fedstan.exchange.disclosure import Disclosure, step_of
from fedstan.exchange.genome_messages import GenomeBroadcast
from fedstan.formulas import RowCount
from fedstan.genome.scoring import LEAST_COUNT, Block, across_taus, correlation_of
from fedstan.genome.scoring.contrasts import two_sided
from fedstan.genome.store import NAMING, Columns, by_tau
from fedstan.privacy.counts import rounded

_LEAST_BEYOND = 3  # carriers who are expected beyond the outermost quantile
_CARRIED = 0.9  # of min_cell people's sum of squares, since centring takes a little of it
_TURN = np.arccos(0.8)  # the correlation of the noise on an estimate with that on its test
_LEAST_NOISE = 0.014  # standard errors, as on the estimate of an ordinary reply


def least_carriers(rules: Disclosure, taus: Sequence[float]) -> int:
    """With too few carriers beyond a quantile, a large effect there would be one carrier's trait."""
    beyond = 0 if rules.min_cell == 1 else _LEAST_BEYOND
    return max(LEAST_COUNT, rules.min_cell, math.ceil(beyond / min(taus[0], 1 - taus[-1]) - 1e-6))


def require_wide_bands(people: int, taus: Sequence[float], rules: Disclosure) -> None:
    """The difference between the results at two taus adds up the genotypes of the people between them."""
    least, narrowest = max(LEAST_COUNT, rules.min_cell), people * np.diff([0, *taus, 1]).min()
    if rules.min_cell > 1 and narrowest < least - 1e-6:
        raise UnsuitableDataError(
            f"The disclosure rules need {least} people between each two taus, and beyond the outermost, or the reply "
            f"would show their genotypes. These taus leave about {narrowest:.0f}. "
            "Ask the target for fewer, further apart."
        )


def noise_key(rows: Noise, broadcast: GenomeBroadcast) -> bytes | None:
    """Other rows or another question get other noise. The same noise would cancel when two replies are subtracted."""
    asked = broadcast.model_dump_json(include={"coding", "taus", "spread_ties"})
    return rows.joined(Noise(asked.encode())).key


def stated_rows(rows: RowCount, rules: Disclosure) -> RowCount:
    if rules.policy is None:
        return rows
    used, gone, *dropped = (
        rounded(count, step_of(rules), rules.min_cell)
        for count in (rows.used, rows.read - rows.used, *rows.dropped.values())
    )
    return RowCount(read=used + gone, used=used, dropped=dict(zip(rows.dropped, dropped, strict=True)))


@dataclass(frozen=True)
class Guard:
    """Turns each block of exact results into the columns of a file."""

    rules: Disclosure
    key: bytes | None  # of the noise. With none, everything is exact
    people: tuple[int, int]  # who were scanned, and as the file counts them
    taus: tuple[float, ...]
    leaves: bool  # a target's own effects stay with it, and get no noise

    def __call__(self, block: Block) -> Columns:
        columns = {name: getattr(block, name) for name in NAMING}
        n, frequency = block.n, block.frequency
        estimate, error, p_value, across = block.estimate, block.std_error, block.p_value, block.p_across
        if self.key is not None:
            uniform = self._uniform(block, 3 + 2 * len(self.taus))
            n, frequency = self._counts(block, *uniform[:, :2].T)
            if self.leaves:
                estimate, error, z = self._blurred(block, uniform[:, 2:])
                p_value, across = two_sided(z), across_taus(z, self.taus)
        columns |= {"effect_allele_frequency": frequency, "n": n, "p_across_taus": across}
        for name, values in (("estimate", estimate), ("std_error", error), ("p_value", p_value)):
            columns |= by_tau(name, self.taus, values)
        # A covariate in near-perfect linkage with a variant leaves only a few people to decide its effect.
        kept = block.information >= (0 if self.key is None else _CARRIED * self.rules.min_cell)
        return {name: values[kept] for name, values in columns.items()}

    def _uniform(self, block: Block, count: int) -> Array:
        """Keyed to the variant and its calls too, so that asking again, or for other variants, gains nothing."""
        key, calls = self.key or b"", (block.n, block.carriers, np.round(block.frequency, 7))
        parts = (*(getattr(block, name) for name in NAMING), *calls)
        names = zip(*(part.tolist() for part in parts), strict=True)
        raw = b"".join(hashlib.shake_128(key + repr(name).encode()).digest(4 * count) for name in names)
        return (np.frombuffer(raw, "<u4").reshape(-1, count) + 0.5) / 2**32

    def _counts(self, block: Block, first: Array, second: Array) -> tuple[Array, Array]:
        """Each moves by up to a step before it is rounded, so that no change in one shows a single person."""
        step, (scanned, stated) = step_of(self.rules), self.people
        missing = np.round((scanned - block.n) / step + 2 * first - 1) * step
        missing *= (missing >= self.rules.min_cell) & (block.n < scanned - self.rules.min_cell)
        n = np.maximum(stated - missing, least := rounded(1, step, max(LEAST_COUNT, self.rules.min_cell)))
        alleles = np.clip(
            np.round(2 * n * block.frequency / step + 2 * second - 1) * step, least, 2 * n - least
        )
        return n, np.round(alleles / (2 * n), 7)

    def _blurred(self, block: Block, uniform: Array) -> tuple[Array, Array, Array]:
        """The estimate, its error and the test's z, as if about `min_cell` more carriers had random traits.

        That noise's variance is added to the estimate's. Their number is random too, so the error gives no exact count.
        """
        share = (self.rules.min_cell * (0.5 + uniform[:, 0]) / np.maximum(block.information, 1))[:, None]
        share += _LEAST_NOISE**2
        radius, angle = np.split(uniform[:, 1:], 2, axis=1)
        root = np.linalg.cholesky(correlation_of(self.taus)).T
        # Box and Muller's normal numbers. With the very same for both, z less estimate / error would be exact.
        first, second = (
            np.sqrt(-2 * share * np.log(radius)) * np.cos(2 * np.pi * angle + turn) @ root
            for turn in (0, _TURN)
        )
        wider = np.sqrt(1 + share)
        return block.estimate + block.std_error * first, block.std_error * wider, (block.z + second) / wider
