import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fedstan.errors import FedstanError
from fedstan.formulas.encode import code_source, code_target
from fedstan.tables.table import Table

FORMULA = "y ~ age + bmi + sex + city + g"


def design_of(data, formula=FORMULA, outcome="numeric"):
    return code_target(formula, data, outcome=outcome)[1]


def assert_same(data, clean, formula=FORMULA):
    ours, expected = design_of(data, formula), design_of(clean, formula)
    assert (ours.terms, ours.rows) == (expected.terms, expected.rows)
    assert_allclose(ours.x, expected.x, rtol=1e-15)
    assert_allclose(ours.y, expected.y, rtol=1e-15)


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


ORDINARY = {
    "clean": lambda d: csv(d).encode(),
    "bom": lambda d: csv(d.iloc[:, 1:]).encode("utf-8-sig"),
    "utf-16": lambda d: csv(d, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda d: csv(d).encode("utf-16-be"),
    "windows-1252": lambda d: csv(d).encode("cp1252"),
    "decimal commas": lambda d: csv(d, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda d: csv(d, decimal=",").encode(),
    "title": lambda d: ("Export, March\n\n" + csv(d)).encode(),
    "padded title": lambda d: ("Export,,,,,,,,\n" + csv(d)).encode(),
    "blank rows": lambda d: csv(d).replace("\n", "\n\n,,,,,,,,\n").encode(),
    "padded cells": lambda d: csv(d, quoting=1).replace(",", " , ").encode(),
    "gzip": lambda d: gzip.compress(csv(d).encode()),
    "spaces": lambda d: csv(d, sep=" ", na_rep="NA").replace(" ", "   ").encode(),
    "index column": lambda d: d.to_csv().encode(),
    "old line ends": lambda d: csv(d, lineterminator="\r").encode(),
    "declared separator": lambda d: ("sep=|\n" + csv(d, sep="|")).encode(),
}


@pytest.mark.parametrize("variant", ORDINARY)
def test_ordinary_text_files(people, tmp_path, variant):
    people.loc[3, "bmi"] = np.nan
    (tmp_path / "site.csv").write_bytes(ORDINARY[variant](people))
    assert_same(tmp_path / "site.csv", people)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("Bern", "Bern, BE", 1).encode(), "has 10 cells"),
        (lambda text: text[:-20].encode(), "Line 121"),
        (lambda text: text.replace("Bern", '"Bern', 1).encode(), "quotation marks"),
        (lambda text: (text + text).encode(), "repeats the header"),
        (lambda text: (text + "Total,1,1,1,Male,Bern,True,1,no\n").encode(), "summary"),
        (lambda text: text.replace("bmi", "age").encode(), "More than one column"),
        (lambda text: text.replace("Bern", "#REF!", 1).encode(), "spreadsheet error"),
        (lambda text: text.replace("Zürich", "Москва").replace("è", "e").encode("cp1251"), "encoding="),
        (lambda text: gzip.compress(text.encode())[:-30], "cannot be read"),
        (lambda text: text.splitlines()[0].encode(), "no rows"),
        (lambda text: b"", "empty"),
    ],
)
def test_ambiguous_text_files(people, tmp_path, change, message):
    (tmp_path / "site.csv").write_bytes(change(csv(people)))
    with pytest.raises(FedstanError, match=message):
        design_of(tmp_path / "site.csv")


@pytest.mark.parametrize(("separator", "cell"), [(",", '"1,250"'), (";", "1.250"), ("\t", "1,250")])
def test_a_mark_that_may_group_thousands_needs_an_answer(tmp_path, separator, cell):
    path = tmp_path / "site.csv"
    path.write_text(f"y x\n1 980\n2 {cell}\n4 700\n".replace(" ", separator))
    with pytest.raises(FedstanError, match="decimal="):
        design_of(path, "y ~ x")
    read = {design_of(Table(path, decimal=mark), "y ~ x").x[1, 1] for mark in ".,"}
    assert read == {1.25, 1250}


def test_only_local_files(tmp_path):
    for path, message in ((f"file://{tmp_path}/a.csv", "never URLs"), (tmp_path / "a.csv", "does not exist")):
        with pytest.raises(FedstanError, match=message):
            design_of(path)


WRITERS = {
    "parquet": lambda d, path: d.to_parquet(path),
    "xlsx": lambda d, path: d.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(people, tmp_path, suffix):
    people.loc[3, "bmi"] = np.nan
    path = tmp_path / f"site.{suffix}"
    WRITERS[suffix](people, path)
    assert_same(path, people)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(FedstanError):
        design_of(path)


def test_polars(people):
    people.loc[3, ["bmi", "sex"]] = None
    assert_same(pl.from_pandas(people), people, FORMULA + " + smoker")


def test_several_sheets(people, tmp_path):
    path = tmp_path / "site.xlsx"
    with pd.ExcelWriter(path) as book:
        people[:50].to_excel(book, sheet_name="Pilot")
        people.to_excel(book, sheet_name="Main")
    with pytest.raises(FedstanError, match="several sheets"):
        design_of(path)
    assert_same(Table(path, sheet="Main"), people)


def test_workbook_cells_that_are_not_plain_numbers(tmp_path):
    path = tmp_path / "site.xlsx"
    frame = pd.DataFrame({"y": [1, 2, 4], "typed": [980, "1.250", 700], "sum": ["=A2+1", 3, 5]})
    frame.to_excel(path, index=False)
    for name, message in (("typed", "decimal="), ("sum", "no stored result")):
        with pytest.raises(FedstanError, match=message):
            design_of(path, f"y ~ {name}")
    assert design_of(Table(path, decimal=","), "y ~ typed").x[:, 1].tolist() == [980, 1250, 700]


@settings(max_examples=60)
@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
@pytest.mark.filterwarnings("ignore::fedstan.errors.FedstanWarning")
def test_numbers_survive_any_dialect_exactly(tmp_path_factory, values, marks, encoding):
    frame = pd.DataFrame({"Größe": [0.5, *values], "other": 1})
    path = tmp_path_factory.mktemp("dialect") / "site.txt"
    frame.to_csv(path, index=False, sep=marks[0], decimal=marks[1], encoding=encoding)
    assert design_of(path, "Größe ~ 1").y.tolist() == [0.5, *values]


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    (tmp_path / "site.dta").write_bytes(b"<stata_dta>")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(FedstanError, match=r"'readstat' extra. Run pip install pyreadstat"):
        design_of(tmp_path / "site.dta")


def test_files_written_by_r(people, tmp_path, run_r):
    people.to_csv(tmp_path / "site.csv", index=False)
    run_r("""
        library(haven)
        d <- read.csv('site.csv', encoding='UTF-8')
        d$age <- as.numeric(d$age); d$age[1] <- NA; d$smoker <- d$smoker == 'True'
        d$seen <- as.Date('2020-01-01') + seq_len(nrow(d))
        write_sas(d, 'site.sas7bdat')
        saveRDS(transform(d, sex=factor(sex), city=iconv(city, 'UTF-8', 'latin1'), id=1:120), 'plain.rds')
        d$sex <- labelled(1 + (d$sex == 'Male'), c(Female=1, Male=2))
        d$age[1] <- tagged_na('a'); d$age <- labelled(d$age, c('Eighty or more'=79))
        write_dta(d, 'site.dta')
        d$age <- labelled_spss(c(-8, unclass(d$age)[-1]), c(Refused=-8), na_values=-8)
        write_sav(d, 'site.sav'); saveRDS(tibble::as_tibble(d), 'labelled.rds'); saveRDS(1:3, 'vector.rds')
    """)
    people["age"] = people.age.where(people.index > 0)
    for name in ("site.sas7bdat", "site.dta", "site.sav", "plain.rds", "labelled.rds"):
        assert_same(tmp_path / name, people)
        with pytest.raises(FedstanError, match="seen"):
            design_of(tmp_path / name, "y ~ seen")
    assert_same(tmp_path / "plain.rds", people, "y ~ smoker")
    with pytest.raises(FedstanError, match="data frame"):
        design_of(tmp_path / "vector.rds")


def test_join(people, tmp_path):
    first, second = tmp_path / "first.csv", tmp_path / "second.csv"
    people[["id", "y", "age"]][:-2].to_csv(first, index=False)
    rest = people.drop(columns="y").rename(columns={"id": "eid"})[3:][::-1]
    table = Table(first, join=[second], id="id", rename={"eid": "id"})
    rest.to_csv(second, index=False)
    design = design_of(table)
    assert design.rows.model_dump() == {"read": 120, "used": 115, "dropped": {"unmatched ID": 5}}
    assert_array_equal(design.x, design_of(people[3:-2]).x)
    for changed, message in (
        (pd.concat([rest, rest[:1]]), "duplicate IDs"),
        (rest.assign(eid=rest.eid.astype(int)), "compared as text"),
        (rest.assign(eid="P" + rest.eid), "No ID"),
        (rest.assign(age=rest.age + 1), "different values"),
    ):
        changed.to_csv(second, index=False)
        with pytest.raises(FedstanError, match=message):
            design_of(table)


@pytest.fixture
def plink(people, tmp_path):
    """Simulated genotypes, passed through plink2."""
    ids = ["P" + text for text in people.id]
    calls = "\t".join(["0/0", "0/1", "1/1"][count] for count in people.g)
    (tmp_path / "in.vcf").write_text(
        "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
        + "\t".join(ids)
        + f"\n3\t100\trs1801282\tC\tG\t.\t.\t.\tGT\t{calls}\n"
    )
    status = [-9, 0, *(1 + (people.ill == "yes"))[2:]]
    pd.DataFrame({"#IID": ids, "ill": status}).to_csv(tmp_path / "in.pheno", sep="\t", index=False)
    pd.DataFrame({"#IID": ids, "age": people.age}).to_csv(tmp_path / "in.txt", sep="\t", index=False)
    (tmp_path / "weights.txt").write_text("rs1801282 G 0.5\n")
    command = (
        "plink2 --vcf in.vcf --pheno in.pheno --covar in.txt --export A --write-covar --score weights.txt"
    )
    subprocess.run([*command.split(), "--memory", "640", "--out", "out"], cwd=tmp_path, check=True)
    return tmp_path


def test_plink_files(people, plink):
    ill = (people.ill == "yes")[2:]
    table = Table(plink / "in.pheno", join=[plink / "out.raw", plink / "out.cov", plink / "out.sscore"])
    design = design_of(table, "ill ~ age + rs1801282_C + SCORE1_AVG", "ordered")
    assert design.rows.dropped == {"ill": 2}
    assert_array_equal(design.y, ill)
    assert_array_equal(design.x[:, 1:], np.column_stack([people.age, 2 - people.g, people.g / 4])[2:])
    assert_array_equal(design_of(plink / "out.raw", "PHENOTYPE ~ rs1801282_C", "ordered").y, ill)


def test_minus_nine_is_missing_and_a_status_of_0_and_1_is_refused(tmp_path):
    for name in ("a.pheno", "a.cov"):
        (tmp_path / name).write_text("#FID IID y z\na a -9 0\nb b 0 1\nc c 1.5 1\nd d 2 0\n")
    assert design_of(tmp_path / "a.pheno", "y ~ 1").y.tolist() == [0, 1.5, 2]
    assert design_of(tmp_path / "a.cov", "y ~ 1").y.tolist() == [0, 1.5, 2]
    with pytest.raises(FedstanError, match="only 0 and 1"):
        design_of(tmp_path / "a.pheno", "z ~ 1", "ordered")
    table = Table(tmp_path / "a.pheno", levels={"z": {0: "control", 1: "case"}})
    assert design_of(table, "z ~ 1", "ordered").y.tolist() == [0, 1, 1, 0]


def test_the_other_allele_is_flipped_only_on_request(people, plink):
    own = pd.DataFrame({"PHENOTYPE": people.ill, "rs1801282_G": people.g})
    coding = code_target("PHENOTYPE ~ rs1801282_G", own, outcome="ordered")[0]
    with pytest.raises(FedstanError, match=r"counts allele G.*this site counts C"):
        code_source(coding, plink / "out.raw")
    for name in ("rs1801282", "rs1801282_C", "rs1801282_G"):
        assert_array_equal(code_source(coding, Table(plink / "out.raw", flip=[name])).x[:, 1], people.g[2:])
    with pytest.raises(FedstanError, match="already counts"):
        code_source(coding, Table(own, flip=["rs1801282_G"]))
