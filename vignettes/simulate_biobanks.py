"""Write two simulated biobanks into the folder `biobanks`. Every person, variant and effect is invented.

Only the sites' sizes are real: they are those of the diabetes study in Li, Tian and Cai (arXiv:2505.02356).
"""

from pathlib import Path

import numpy as np
import pandas as pd

SIZES = {
    "north_older_A": 9_584,
    "north_older_B": 442,
    "north_younger_A": 5_926,
    "north_younger_B": 595,
    "south_older_A": 204_186,
    "south_older_B": 1_585,
    "south_younger_A": 255_060,
    "south_younger_B": 6_057,
}
TARGET = "north_older_B"
NEW = "new_older_B"  # more people like the target's, whose charts were reviewed
TERMS = ["snp1_T", "snp2_T", "snp3_T", "snp4_T", "snp5_T", "pgs", "sex[T.Male]"]
FREQUENCIES = {"A": [0.30, 0.40, 0.15, 0.45, 0.55], "B": [0.30, 0.15, 0.35, 0.20, 0.25]}
LOG_ODDS_RATIOS = {"A": [0.3, 0.1, 0.5, 0.4, 0.3, 1.0, 0.2], "B": [0.8, 0.5, 0.0, 0.0, -0.4, 0.55, 0.7]}
LOG_ODDS_AT_MEAN = {"older": -0.7, "younger": -1.7}
STRUCTURE = {"north": 0.4, "new": 0.4, "south": -0.3}  # the log odds ratio of the first principal component
SCORED = 40  # further variants, which make up the polygenic score
VARIANTS = [f"snp{k}" for k in range(1, 6 + SCORED)]


def write_plink(prefix: Path, people: pd.DataFrame, counts: np.ndarray, swap: bool) -> None:
    """Write .bed, .bim and .fam files. `counts` has a row for each variant, and counts allele T."""
    alleles, counts = ["C T"] * len(VARIANTS), counts.copy()
    if swap:  # so that PLINK counts the other allele of snp3
        alleles[2], counts[2] = "T C", 2 - counts[2]
    lines = [f"1 {name} 0 {1000 * (k + 1)} {alleles[k]}\n" for k, name in enumerate(VARIANTS)]
    prefix.with_suffix(".bim").write_text("".join(lines))
    lines = [f"F{family} {person} 0 0 {2 - male} -9\n" for person, family, male in people.itertuples()]
    prefix.with_suffix(".fam").write_text("".join(lines))
    codes = np.pad(np.array([0, 2, 3], np.uint8)[counts], [(0, 0), (0, -len(people) % 4)])
    packed = codes[:, 0::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    prefix.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())


def siblings(rng: np.random.Generator, n: int, frequencies: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Families of one to four, and their counts of allele T, which have a correlation of a half within a family."""
    family = np.repeat(np.arange(n), rng.integers(1, 5, n))[:n]
    counts = np.empty((len(frequencies), n), np.uint8)
    for count, frequency in zip(counts, frequencies, strict=True):
        shared, own = rng.random((2, 2, n), np.float32) < frequency
        count[:] = np.where(rng.random((2, n), np.float32) < 0.5**0.5, shared[:, family], own).sum(axis=0)
    return family, counts


def main() -> None:
    rng = np.random.default_rng(1)
    folder = Path("biobanks")
    folder.mkdir(exist_ok=True)
    common = rng.uniform(0.2, 0.8, SCORED)
    scored = {"A": common, "B": common + rng.uniform(-0.15, 0.15, SCORED)}
    weights = rng.normal(size=SCORED)
    weights = (weights / np.sqrt(weights**2 @ (2 * common * (1 - common)))).round(4)
    pd.DataFrame({"ID": VARIANTS[5:], "ALLELE": "T", "PGS": weights}).to_csv(
        folder / "weights.txt", sep="\t", index=False
    )
    for site, n in (SIZES | {NEW: 3_000}).items():
        biobank, age, ancestry = site.split("_")
        frequencies = [*FREQUENCIES[ancestry], *scored[ancestry]]
        family, counts = siblings(rng, n, frequencies)
        male = rng.integers(0, 2, n)
        x = np.column_stack([*counts[:5], weights @ counts[5:], male])
        # Each site has principal components of its own. The first goes with both the score and the disease.
        components = rng.normal(size=(n, 2))
        components[:, 0] += 0.5 * (x[:, 5] - x[:, 5].mean())
        risk = x @ LOG_ODDS_RATIOS[ancestry] + STRUCTURE[biobank] * components[:, 0]
        risk += rng.normal(size=n)[family]  # what siblings share besides these variants
        diabetes = risk - risk.mean() + LOG_ODDS_AT_MEAN[age] + rng.logistic(size=n) > 0
        if site == NEW:
            table = pd.DataFrame(x[:, :6].round(4), columns=TERMS[:6])
            table = table.assign(
                sex=np.where(male, "Male", "Female"), diabetes=diabetes.astype(int), FID=family
            )
            table.to_csv(folder / "new.csv", index=False)
            continue

        ids = [f"P{k:06d}" for k in range(n)]
        write_plink(
            folder / site,
            pd.DataFrame({"family": family, "male": male}, ids),
            counts,
            swap=biobank == "south",
        )
        table = pd.DataFrame(components.round(3), pd.Index(ids, name="#IID"), ["PC1", "PC2"])
        table.to_csv(folder / f"{site}.eigenvec", sep="\t")
        # Neither biobank sees the disease itself, only a noisy record of it.
        if biobank == "north":
            codes = rng.poisson(np.where(diabetes, 6.0, 0.2))
            pd.DataFrame({"person": ids, "diagnosis_codes": codes}).to_csv(
                folder / f"{site}.csv", index=False
            )
        else:
            reported = rng.random(n) < np.where(diabetes, 0.85, 0.02)
            status = pd.DataFrame({"#IID": ids, "SELF_REPORT": 1 + reported})
            status.to_csv(folder / f"{site}.pheno", sep="\t", index=False)
        if site == TARGET:
            truth = LOG_ODDS_RATIOS[ancestry] * x.std(axis=0, ddof=1)
            table = pd.DataFrame({"term": TERMS, "truth": truth / np.linalg.norm(truth)})
            table.to_csv(folder / "truth.csv", index=False)


if __name__ == "__main__":
    main()
