"""regenie's leave-one-chromosome-out predictions: a header of FID_IID names, then a line for each chromosome."""

import gzip
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.tables.columns import listing
from fedstan.tables.genotypes import Genotypes
from fedstan.tables.genotypes.file import chromosome_name
from fedstan.tables.readers import reading_errors


def read_predictions(path: Path, genotypes: Genotypes, outcome: str) -> dict[str, Array]:
    """By chromosome, the prediction for each row of `genotypes`. `path` is a .loco file, or the list of them."""
    with reading_errors(title := repr(path.name)):
        lines = _lines(path)
        header = next(lines, [])
        if header[:1] != ["FID_IID"]:
            return read_predictions(_listed(path, [header, *lines], outcome), genotypes, outcome)
        people, column = genotypes.files[0].people(), {name: at for at, name in enumerate(header[1:])}
        names = [f"{people.families[place]}_{people.ids[place]}" for place in genotypes.places[0]]
        columns, predictions = np.array([column.get(name, -1) for name in names]), {}
        for chromosome, *cells in lines:
            if len(cells) != len(header) - 1:
                raise FedstanError(
                    f"The line for chromosome {chromosome} in {title} is cut short. Copy it again."
                )
            values = np.array([*("nan" if cell == "NA" else cell for cell in cells), "nan"], np.float32)[
                columns
            ]
            if len(lacking := np.flatnonzero(~np.isfinite(values))):
                raise FedstanError(
                    f"{title} has no prediction for {len(lacking):,} of the {len(names):,} people in the scan, such as "
                    f"{listing((names[at] for at in lacking), 2)} (FID_IID). Run regenie's step 1 on the same people, "
                    "or leave those out of the table."
                )
            predictions[chromosome_name(chromosome)] = values
    if not predictions or "0" in predictions:
        raise FedstanError(
            f"{title} leaves no chromosome out. Give the .loco file of regenie's step 1, not its .prs."
        )
    return predictions


def _lines(path: Path) -> Iterator[list[str]]:
    if not path.is_file():
        raise FedstanError(f"The file of predictions {str(path)!r} does not exist. Check the path.")
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
        yield from filter(None, map(str.split, file))


def _listed(path: Path, lines: list[list[str]], outcome: str) -> Path:
    if not all(len(line) == 2 and ".loco" in line[1] for line in lines):
        raise FedstanError(f"{path.name!r} is neither a .loco file of regenie's step 1 nor its _pred.list.")
    files = {trait: Path(file) for trait, file in lines}
    if len(files) > 1 and outcome not in files:
        raise FedstanError(
            f"{path.name!r} lists {listing(files)}, but not {outcome!r}. Give that trait's .loco file."
        )
    named = files.get(outcome) or Path(lines[0][1])
    return named if named.is_file() else path.with_name(named.name)  # the folder may have moved
