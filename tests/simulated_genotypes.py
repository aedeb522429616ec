"""Simulated genotypes, and the files that hold them."""

from pathlib import Path

import numpy as np


def draw(rng, frequencies, n):
    """(variants, people): the counts of alleles with these frequencies."""
    chance = np.asarray(frequencies, np.float32)[:, None]
    return sum((rng.random((len(chance), n), np.float32) < chance).view(np.int8) for _ in range(2))


def packed(counts):
    """The rows of a .bed file. A count of -1 or NaN is missing."""
    counts = np.asarray(counts)
    counts = np.nan_to_num(counts, nan=-1).astype(np.int8) if counts.dtype.kind == "f" else counts
    codes = np.pad(np.array([3, 2, 0, 1], np.uint8)[counts], ((0, 0), (0, -counts.shape[1] % 4)))
    return codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6


def write_lists(
    prefix, size, n, ids=None, chromosome="1", position=None, variant=None, alleles=("A", "G"), sex=0
):
    """The .bim and .fam. `alleles` is the counted one and the other, for all variants or for each."""
    ids = [f"p{at}" for at in range(n)] if ids is None else ids
    variants = zip(
        np.broadcast_to(chromosome, size),
        [f"rs{at + 1}" for at in range(size)] if variant is None else variant,
        1000 * np.arange(1, size + 1) if position is None else position,
        np.broadcast_to(alleles, (size, 2)).tolist(),
        strict=True,
    )
    people = zip(ids, np.broadcast_to(sex, n), strict=True)
    Path(f"{prefix}.bim").write_text("".join(f"{c}\t{v}\t0\t{p}\t{a}\t{b}\n" for c, v, p, (a, b) in variants))
    Path(f"{prefix}.fam").write_text("".join(f"{one} {one} 0 0 {code} -9\n" for one, code in people))


def write_bed(prefix, counts, ids=None, **lists):
    """Write a PLINK 1 set whose A1 alleles have these counts. People are p0, p1... and variants rs1, rs2..."""
    write_lists(prefix, *np.shape(counts), ids, **lists)
    path = Path(f"{prefix}.bed")
    path.write_bytes(b"\x6c\x1b\x01" + packed(counts).tobytes())
    return path
