"""PLINK's conventions: its headers, its phenotype codes and its counted alleles."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedstan.errors import FedstanError
from fedstan.tables.columns import Column

IDENTIFIERS = ("FID", "IID", "SID", "PAT", "MAT")
_ALLELE = re.compile(r"(.+)_([ACGT]+)(?:\(/[ACGT]+\))?")


def column_roles(names: Sequence[str], suffix: str) -> list[str]:
    """Mark the columns that hold PLINK's phenotype or sex codes."""
    if suffix in (".pheno", ".phe", ".psam"):
        phenotypes = set(names)
    elif suffix == ".sscore":
        counts = [at for at, name in enumerate(names) if name.endswith(("_CT", "_SUM", "_AVG"))]
        phenotypes = set(names[: min(counts, default=0)])
    else:
        phenotypes = {"PHENOTYPE"} if list(names[1:6]) == ["IID", "PAT", "MAT", "SEX", "PHENOTYPE"] else set()
    phenotypes -= {*IDENTIFIERS, "SEX"}
    own_sex = suffix == ".psam" or "PAT" in names
    others = {"FID": "family", "SEX": "sex" if own_sex else ""}
    return ["phenotype" if name in phenotypes else others.get(name, "") for name in names]


def apply_plink_codes(name: str, column: Column, *, status: bool) -> Column:
    """Apply the missing codes, and unless the site recodes the column itself, turn 1 and 2 into 0 and 1."""
    role, column = column.plink, replace(column, plink="")
    if role == "family":  # 0 stands for no known relative
        text = column.text
        alone = np.flatnonzero(text.codes == (text.labels.index("0") if "0" in text.labels else -2))
        codes = text.codes.copy()
        codes[alone] = len(text.labels) + np.arange(len(alone))
        return replace(text, codes=codes, labels=[*text.labels, *(f"0 (row {at + 1})" for at in alone)])
    if role == "sex":
        return column.without([0, -9])
    column = column.without([-9, "NONE"])
    if not status or not column.all_numbers:
        return column
    values = column.numbers(name)
    seen = set(np.unique(values[~np.isnan(values)]).tolist())
    if not seen <= {0, 1, 2}:
        return column
    if seen == {0, 1}:
        raise FedstanError(
            f"Column {name!r} holds only 0 and 1, which in a PLINK phenotype mean missing and control. If 1 "
            f"is a case, pass levels={{{name!r}: {{0: 'control', 1: 'case'}}}}."
        )
    return Column(values=np.where(values == 0, np.nan, values - 1))


def counted_allele(name: str) -> tuple[str, str]:
    """Split ``rs1801282_G`` into the variant and the allele. Other names have no allele."""
    found = _ALLELE.fullmatch(name)
    return (found[1], found[2]) if found else (name, "")


def flipped(name: str, column: Column) -> Column:
    values = column.numbers(name).astype(np.float64)
    if ((values < 0) | (values > 2)).any():
        raise FedstanError(
            f"Column {name!r} cannot be flipped: it holds values outside 0 to 2. Declare any codes with "
            "missing=, or remove it from flip=."
        )
    return Column(values=2 - values)
