"""Write four simulated biobanks for the genome scan's vignette: NAME.tsv, and NAME.bed with its .bim and .fam.

Usage: simulate_genomes.py [SEED]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

SIZES = {"Boston": 3000, "Leeds": 16_000, "Oslo": 16_000, "Tartu": 16_000}
VARIANTS, SHIFTING, SPREADING = 1000, 80, 456
rng = np.random.default_rng(int(sys.argv[1]) if sys.argv[1:] else 1)

order = np.arange(VARIANTS)
variants = pd.DataFrame({"chromosome": 1 + order // 100, "name": [f"snp{at}" for at in order], "cm": 0})
variants["position"] = 1_000_000 * (1 + order % 100)
alleles = np.array([rng.choice(4, 2, replace=False) for _ in order])
frequency = rng.uniform(0.1, 0.9, VARIANTS)
shifts = np.zeros(VARIANTS)
shifts[rng.choice(np.delete(order, SPREADING), SHIFTING, replace=False)] = rng.uniform(0.04, 0.07, SHIFTING)
shifts *= rng.choice([-1, 1], VARIANTS)
frequency[SPREADING], alleles[SPREADING] = 0.4, (0, 2)

for name, n in SIZES.items():
    counts = np.array(
        [(rng.random((2, n), np.float32) < chance).sum(axis=0, dtype=np.int8) for chance in frequency]
    )
    people = pd.DataFrame({"IID": [f"{name}{at}" for at in range(n)], "age": rng.integers(40, 70, n)})
    people.insert(0, "FID", people["IID"])
    shift = shifts[shifts != 0] @ (counts[shifts != 0] - 2 * frequency[shifts != 0, None])
    noise = 0.9 * (1 + 0.08 * counts[SPREADING]) * rng.normal(size=n)
    people.assign(ldl=4 + 0.01 * people["age"] + shift + noise).to_csv(f"{name}.tsv", sep="\t", index=False)

    # Oslo counts the other allele of half of its variants. Tartu read a third of them from the other strand.
    swapped = rng.random((VARIANTS, 1)) < 0.5 * (name == "Oslo")
    flipped = rng.random((VARIANTS, 1)) < 0.33 * (name == "Tartu")
    own = np.where(swapped, alleles[:, ::-1], alleles)
    letters = np.array(list("ACGT"))[np.where(flipped, 3 - own, own)]
    variants.assign(a1=letters[:, 0], a2=letters[:, 1]).to_csv(
        f"{name}.bim", sep="\t", header=False, index=False
    )
    Path(f"{name}.fam").write_text("".join(f"{one} {one} 0 0 0 -9\n" for one in people["IID"]))
    codes = np.array([3, 2, 0], np.uint8)[np.where(swapped, 2 - counts, counts)]
    packed = codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    Path(f"{name}.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
