"""A site's scan on simulated cohorts, where the truth is known."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
from pages import markdown
from scipy.special import ndtr, ndtri
from simulated_genotypes import draw, packed, write_bed, write_lists

import fedstan as fs
from fedstan.formulas import code_target
from fedstan.genome.scoring import LEAST_COUNT, Block, scan_site

NINE, TAILS = np.arange(1, 10) / 10, np.array([0.02, 0.05, 0.5, 0.95, 0.98])
PEOPLE, VARIANTS, TRAITS, AT_ONCE, LEVEL = 2000, 50_000, 20, 5000, 1e-5
# Sibships: how many of each size. The larger are half-siblings, so clusters are unequally alike.
SIBSHIPS = {1: 400, 2: 300, 4: 150, 10: 40}
SIZES = np.repeat(list(SIBSHIPS), list(SIBSHIPS.values()))
FAMILY = np.repeat(np.arange(len(SIZES)), SIZES)
MOTHER = np.where(SIZES[FAMILY] > 4, len(SIZES) + np.arange(PEOPLE), FAMILY)


def scan(frame, genotypes, taus, formula="y ~ age + sex + pc", **options):
    table = fs.Table(frame.assign(IID=[f"p{at}" for at in frame.index]), genotypes=genotypes, **options)
    return Block.joined(list(scan_site(code_target(formula, table, outcome="numeric")[1], taus, workers=1)))


def common(rng, size):
    counts = draw(rng, rng.uniform(0.01, 0.5, size), PEOPLE)
    counts[rng.random(counts.shape, np.float32) < 0.02] = -1
    return counts


def rarest(rng, size, most=LEAST_COUNT):
    counts = np.zeros((size, PEOPLE), np.int8)
    for row in counts:
        row[rng.choice(PEOPLE, rng.integers(LEAST_COUNT, most + 1), replace=False)] = 1
    return counts


def inherited(rng, size, frequencies=(0.05, 0.5)):
    """Each child takes one allele of each parent."""
    chance, counts = rng.uniform(*frequencies, (size, 1)), np.zeros((size, PEOPLE), np.int8)
    for parent in FAMILY, MOTHER:
        first, second = (rng.random((2, size, parent.max() + 1), np.float32) < chance).take(parent, axis=2)
        counts += np.where(rng.integers(0, 2, counts.shape, bool), first, second)
    return counts


def imputed(rng, size):
    """Rare variants whose carriers are uncertain, and a few others who might be."""
    counts = rarest(rng, size, 60).astype(np.float32)
    counts[counts > 0] = rng.uniform(0.4, 1.1, np.count_nonzero(counts))
    doubtful = (rng.random(counts.shape, np.float32) < 0.02) & (counts == 0)
    counts[doubtful] = rng.uniform(0, 0.4, np.count_nonzero(doubtful))
    return counts


def write(prefix, rng, maker):
    parts = (maker(rng, AT_ONCE) for _ in range(VARIANTS // AT_ONCE))
    write_lists(prefix, VARIANTS, PEOPLE)
    if maker is not imputed:
        prefix.with_suffix(".bed").write_bytes(
            b"\x6c\x1b\x01" + b"".join(packed(one).tobytes() for one in parts)
        )
        return prefix.with_suffix(".bed")
    for old, new in (".bim", ".pvar"), (".fam", ".psam"):
        prefix.with_suffix(old).rename(prefix.with_suffix(new))
    path = prefix.with_suffix(".pgen")
    with pgenlib.PgenWriter(bytes(path), PEOPLE, variant_ct=VARIANTS, dosage_present=True) as writer:
        for part in parts:
            writer.append_dosages_batch(part)
    return path


def covariates(rng, n):
    return pd.DataFrame(
        {"age": rng.uniform(-1, 1, n), "sex": rng.integers(0, 2, n), "pc": rng.normal(size=n)}
    )


def skewed(rng, frame):
    return frame.age + (1 + frame.sex) * np.exp(rng.normal(size=len(frame)))


def tied(rng, frame):
    return np.round(130 + 5 * frame.age + 15 * rng.normal(size=len(frame)), -1)


def heritable(rng, frame):
    """Of its variance, 0.6 is genetic and 0.1 is the family's home."""
    parents = sum(rng.normal(size=parent.max() + 1)[parent] for parent in (FAMILY, MOTHER))
    home = rng.normal(size=len(SIZES))[FAMILY]
    return frame.age + np.exp(0.15**0.5 * parents + 0.1**0.5 * home + 0.6**0.5 * rng.normal(size=PEOPLE))


def rare(rng, size):
    return rarest(rng, size, 60)


def rare_inherited(rng, size):
    return inherited(rng, size, (0.006, 0.012))


NULLS = [
    ("Common, 2% missing; skewed trait", common, skewed, NINE, None),
    ("Common; trait rounded to tens", common, tied, NINE, None),
    ("20 carriers; skewed", rarest, skewed, NINE, None),
    ("20 to 60 carriers; rounded; tail taus", rare, tied, TAILS, None),
    ("Rare dosages; skewed", imputed, skewed, NINE, None),
    ("Families, common", inherited, heritable, NINE, "family"),
    ("Families, rare", rare_inherited, heritable, NINE, "family"),
    ("Several families in a cluster, common", inherited, heritable, NINE, "village"),
    ("Several families in a cluster, rare", rare_inherited, heritable, NINE, "village"),
    ("Families, rare; tail taus", rare_inherited, heritable, TAILS, "family"),
]


def rejections(path, rng, trait, taus, cluster_by, traits):
    """The tests at one tau and across taus; and the rejections by each, by estimate over error, and at 1e-3."""
    counts = np.zeros(7)
    for _ in range(traits):
        frame = covariates(rng, PEOPLE).assign(
            family=FAMILY, village=FAMILY % 150, y=lambda frame: trait(rng, frame)
        )
        found = scan(frame, path, taus, cluster_by=cluster_by)
        p, wald = found.p_value, 2 * ndtr(-np.abs(found.estimate / found.std_error))
        rejected = (p < LEVEL, found.p_across < LEVEL, wald < LEVEL, p < 1e-3, found.p_across < 1e-3)
        counts += [p.size, len(found), *map(np.count_nonzero, rejected)]
    return counts


def null_row(label, counts):
    tests, variants, *rejected = counts
    expected = np.array([tests * LEVEL, variants * LEVEL, tests * LEVEL, tests * 1e-3, variants * 1e-3])
    ratios = [f"{ratio:.2f}" for ratio in rejected / expected]
    return [
        label,
        f"{tests / 1e6:.1f}",
        ratios[0],
        ratios[2],
        f"{ratios[1]} ({rejected[1]:.0f})",
        *ratios[3:],
    ]


def null(designs=NULLS, traits=TRAITS):
    rows, total, paths = [], 0, {}
    with tempfile.TemporaryDirectory() as folder:
        for seed, (label, maker, *design) in enumerate(designs):
            rng = np.random.default_rng(seed)
            if maker not in paths:
                paths[maker] = write(Path(folder, maker.__name__), rng, maker)
            counts = rejections(paths[maker], rng, *design, traits)
            rows, total = [*rows, null_row(label, counts)], total + counts
            print(rows[-1], flush=True)
        rows.append(null_row("**All**", total))
        if inherited in paths:
            rows.append(
                null_row(
                    "Control: families ignored", rejections(paths[inherited], rng, heritable, NINE, None, 2)
                )
            )
    header = ["Variants and trait", "Million tests", "p-value", "Estimate over error", "Across taus (count)"]
    return markdown([*header, "p-value, at 0.001", "Across taus, at 0.001"], rows)


# The people, the allele's frequency, and each copy's effect on the mean and on the standard deviation.
EFFECTS = [
    ("Small shift", 2000, 0.3, 0.08, 0),
    ("Large shift", 2000, 0.3, 1, 0),
    ("Slightly wider", 2000, 0.3, 0, 0.08),
    ("Much wider", 2000, 0.3, 0, 0.5),
    ("Much narrower", 2000, 0.3, 0.3, -0.3),
    ("Shift and wider, 20,000 people", 20_000, 0.3, 0.05, 0.05),
    ("Shift, 200 carriers", 10_000, 0.01, 0.5, 0),
    ("Twice as wide, 200 carriers", 10_000, 0.01, 0, 1),
    ("Small shift, 30 carriers", 5000, 0.003, 0.3, 0),
    ("Huge shift, 30 carriers", 5000, 0.003, 3, 0),
    ("Twice as wide, 30 carriers", 5000, 0.003, 0, 1),
]


def effects(replications=400):
    taus, rows = np.array([0.1, 0.5, 0.9]), []
    with tempfile.TemporaryDirectory() as folder:
        for seed, (label, n, frequency, shift, widening) in enumerate(EFFECTS):
            rng, misses, errors = np.random.default_rng(seed), [], []
            while len(misses) < replications:
                frame, counts = covariates(rng, n), draw(rng, [frequency], n)
                spread = 1 + 0.3 * frame.sex + widening * counts[0]
                frame["y"] = frame.age + shift * counts[0] + spread * rng.normal(size=n)
                found = scan(frame, write_bed(Path(folder, "one"), counts), taus)
                misses += list(found.estimate - shift - widening * ndtri(taus))
                errors += list(found.std_error)
            misses, errors = np.array(misses), np.array(errors)
            figures = (
                misses.mean(axis=0) / errors.mean(axis=0),
                errors.mean(axis=0) / misses.std(axis=0),
                np.mean(np.abs(misses) < 1.96 * errors, axis=0),
            )
            rows.append([label, *(", ".join(f"{value:.2f}" for value in figure) for figure in figures)])
            print(rows[-1], flush=True)
    return markdown(["Variant", "Bias, in errors", "Error over true spread", "Coverage"], rows)
