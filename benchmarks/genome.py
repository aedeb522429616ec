"""Validate and time a site's scan of the genome, and write the tables of docs/genome-validation.md.

.venv/bin/python benchmarks/genome.py null            false positives, in about ten minutes
.venv/bin/python benchmarks/genome.py effects         bias and coverage
.venv/bin/python benchmarks/genome.py mice FOLDER     beside quantreg; FOLDER holds mice.bed and traits.csv
.venv/bin/python benchmarks/genome.py times           beside plink2, in under five minutes on an idle machine
"""

import argparse
import sys
import warnings
from pathlib import Path

from pages import publish

import fedstan as fs

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # for the writer of simulated genotypes


def main():
    import genome_mice
    import genome_simulations
    import genome_times

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["null", "effects", "mice", "times"])
    parser.add_argument("folder", nargs="?", type=Path, help="of the mice")
    given = parser.parse_args()
    if given.part == "mice" and given.folder is None:
        parser.error("this part needs the folder of the mice")
    warnings.simplefilter("ignore", fs.FedstanWarning)
    parts = {
        "null": genome_simulations.null,
        "effects": genome_simulations.effects,
        "mice": lambda: genome_mice.table(given.folder),
        "times": genome_times.tables,
    }
    publish("genome-validation.md", given.part, parts[given.part]())


if __name__ == "__main__":
    main()
