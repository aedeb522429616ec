"""Small simulated biobanks with genotypes."""

import numpy as np
import pandas as pd
from simulated_genotypes import draw, write_bed

import fedstan as fs

MODEL, TAUS = fs.Quantile("trait ~ age"), (0.1, 0.5, 0.9)
FREQUENCIES = np.linspace(0.15, 0.5, 60)


def traits(rng, counts, effect=0.0):
    """The seventh variant, rs7, has the effect."""
    n = counts.shape[1]
    age = rng.normal(50, 10, n)
    trait = 0.02 * age + effect * counts[6] + rng.normal(size=n)
    return pd.DataFrame({"IID": [f"p{at}" for at in range(n)], "age": age, "trait": trait})


def biobanks(folder, n=1000):
    """Their tables, which are also in NAME.csv beside NAME.bed."""
    rng, tables = np.random.default_rng(1), {}
    for name in ("Boston", "Oslo", "Leeds"):
        counts = draw(rng, FREQUENCIES, n)
        traits(rng, counts, 0.7).to_csv(folder / f"{name}.csv", index=False)
        bed = write_bed(folder / name, counts, position=1_000_000 * np.arange(1, len(counts) + 1))
        tables[name] = fs.Table(folder / f"{name}.csv", genotypes=bed)
    return tables


def held(reply, folder):
    """Every value of a reply, by variant."""
    reply.export(folder / "all.tsv")
    return pd.read_csv(folder / "all.tsv", sep="\t", index_col="variant")
