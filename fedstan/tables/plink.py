"""PLINK's conventions: its headers, its phenotype codes and its counted alleles."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedstan.errors import FedstanError, tell, warn
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import Column

IDENTIFIERS = ("FID", "IID", "SID", "PAT", "MAT")
_ALLELE = re.compile(r"(.+)_([ACGT]+)(?:\(/[ACGT]+\))?")


def column_roles(names: Sequence[str], suffix: str) -> list[str]:
    """Mark the columns that hold PLINK's codes. Any other "value" may be a covariate or a phenotype."""
    if suffix in (".pheno", ".phe", ".psam"):
        phenotypes = set(names)
    elif suffix == ".sscore":
        counts = [at for at, name in enumerate(names) if name.endswith(("_CT", "_SUM", "_AVG"))]
        phenotypes = set(names[: min(counts, default=0)])
    else:
        phenotypes = {"PHENOTYPE"} if list(names[1:6]) == ["IID", "PAT", "MAT", "SEX", "PHENOTYPE"] else set()
    phenotypes -= {*IDENTIFIERS, "SEX"}
    own_sex = suffix == ".psam" or "PAT" in names
    others = dict.fromkeys(IDENTIFIERS, "") | {"FID": "family", "SEX": "sex" if own_sex else "value"}
    return ["phenotype" if name in phenotypes else others.get(name, "value") for name in names]


def apply_plink_codes(name: str, column: Column) -> Column:
    """Apply the missing codes. Whether 1 and 2 are control and case depends on the column's part in the model."""
    role, column = column.plink, replace(column, plink="")
    if role == "family":  # 0 stands for no known relative
        text = column.text
        alone = np.flatnonzero(text.codes == (text.labels.index("0") if "0" in text.labels else -2))
        codes = text.codes.copy()
        codes[alone] = len(text.labels) + np.arange(len(alone))
        return replace(text, codes=codes, labels=[*text.labels, *(f"0 (row {at + 1})" for at in alone)])
    if role == "sex":
        return column.without([0, -9])
    return replace(
        _without_missing(name, column) if role == "value" else column.without([-9, "NONE"]), plink=role
    )


def _without_missing(name: str, column: Column) -> Column:
    """NONE in capitals, since "None" may be a level; and -9, unless it is one whole number among its like."""
    if column.values is None:
        column = column.relabel([None if text == "NONE" else text for text in column.labels])
    if column.kind == "number" and column.all_numbers:
        values = column.numbers(name)
        held, counts = np.unique(values[(values < -6) & (values != -9)], return_counts=True)
        if len(held) and not (held % 1).any() and 0 < np.count_nonzero(values == -9) <= 3 * counts.max():
            warn(
                Notice(
                    "Column {name!r} holds -9, which PLINK writes for a missing value, but also numbers near it as "
                    "often, so it was used as a real value.",
                    name=name,
                )
                + Notice(" If it means missing, declare it with {missing:option}.", missing={name: [-9]}),
                shared=Fixed.MISSING_CODES.about(name, rows=int(np.count_nonzero(values == -9))),
            )
            return column
    return column.without([-9])


def _status_codes(name: str, column: Column) -> set[float]:
    """Those that it holds, if it holds only 0, 1 and 2."""
    if not column.all_numbers:
        return set()
    values = column.numbers(name)
    seen = set(np.unique(values[~np.isnan(values)]).tolist())
    return seen if seen <= {0, 1, 2} else set()


def comparable(name: str, versions: list[Column]) -> list[Column]:
    """Several files' copies of a column. PLINK writes a status of 0 back as -9."""
    status = any(one.plink == "phenotype" for one in versions) and all(
        _status_codes(name, one) for one in versions
    )
    return [one.without([0]) for one in versions] if status else versions


def as_status(name: str, column: Column, *, ranked: bool = True) -> Column:
    """An outcome that PLINK would read as 1 for a control, 2 for a case and 0 for missing.

    Outside its phenotype columns only a rank model's outcome is, and only with a 2: other tools write 0 and 1.
    """
    phenotype = column.plink == "phenotype"
    if not (phenotype or (ranked and column.plink)):
        return column
    seen = _status_codes(name, column)
    if not (seen if phenotype else 2 in seen):
        return column
    if seen == {0, 1}:
        raise FedstanError(
            Notice(
                "Column {name!r} holds only 0 and 1, which in a PLINK phenotype mean missing and control. If 1 "
                "is a case, pass {levels:option}.",
                name=name,
                levels={name: {0: "control", 1: "case"} if ranked else {0: 0}},
            )
        )
    if 0 in seen:
        tell(
            Notice(
                "The file has PLINK's header, so in the outcome {name!r}, 1 is a control, 2 a case and 0 missing.",
                name=name,
            )
            + Notice(" If they are three ordered levels, pass {levels:option}.", levels={name: {0: 0}})
        )
    values = column.numbers(name)
    return Column(values=np.where(values == 0, np.nan, values - 1))


def check_as_written(name: str, column: Column) -> None:
    """For a column from which the outcome is computed, as in I(status == 2)."""
    if column.plink == "phenotype" and _status_codes(name, column) == {0, 1, 2}:
        tell(
            Notice(
                "Column {name!r} holds 0, 1 and 2, and 0 was used as a real value, though PLINK takes it as missing.",
                name=name,
            )
            + Notice(" If it means missing, declare it with {missing:option}.", missing={name: [0]})
        )


def counted_allele(name: str) -> tuple[str, str]:
    """Split ``rs1801282_G`` into the variant and the allele. Other names have no allele."""
    found = _ALLELE.fullmatch(name)
    return (found[1], found[2]) if found else (name, "")


def flipped(name: str, column: Column) -> Column:
    values = column.numbers(name).astype(np.float64)
    if ((values < 0) | (values > 2)).any():
        raise FedstanError(
            Notice(
                "Column {name!r} cannot be flipped: it holds values outside 0 to 2. Declare any codes with "
                "{missing:option}, or remove it from {flip:option}.",
                name=name,
            )
        )
    return Column(values=2 - values)
