"""A value means what its file stored."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from advice import advised, coded, complaint, followed
from numpy.testing import assert_array_equal
from pyarrow import parquet

import fedstan as fs
from fedstan.tables import delimited

N = 120
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {"y": RNG.normal(120, 9, N).round(1), "age": RNG.integers(20, 80, N), "code": np.arange(N) % 3}
)
FAMILIES = [None, *(10**17 + at // 3 for at in range(1, N))]


def plink_file(tmp_path, rows, name="rows.pheno"):
    rows.rename_axis("#IID").to_csv(tmp_path / name, sep="\t")
    return tmp_path / name


@pytest.mark.parametrize("name", ["rows.pheno", "rows.psam", "rows.txt"])
def test_plink_codes_leave_a_predictor_and_a_competing_event_alone(tmp_path, name):
    path = plink_file(tmp_path, ROWS.assign(sex=1 + ROWS.index % 2), name)
    assert_array_equal(coded("y ~ code + sex", path)[1].x[:, 1:], np.c_[ROWS.code, 1 + ROWS.index % 2])
    assert_array_equal(coded("Surv(y, code == 1) ~ age", path, "ordered")[1].event, ROWS.code == 1)
    assert_array_equal(coded("Surv(y, sex) ~ age", path, "ordered")[1].event, ROWS.index % 2)
    assert_array_equal(coded("sex ~ age", path, "ordered")[1].y, ROWS.index % 2)
    complaint(fs.FedstanError, "holds '0', '1', '2'", coded, "Surv(y, code) ~ age", path, "ordered")


def test_a_zero_in_a_plink_outcome_is_said_whichever_way_it_is_read(tmp_path):
    path = plink_file(tmp_path, ROWS)
    notice = complaint(fs.FedstanWarning, "0 missing", coded, "code ~ age", path)
    assert_array_equal(coded("code ~ age", path, levels=advised(notice, "levels")[0])[1].y, ROWS.code)
    notice = complaint(fs.FedstanWarning, "used as a real value", coded, "I(code == 2) ~ age", path)
    assert coded("I(code == 2) ~ age", path, missing=advised(notice, "missing")[0])[1].rows.used == 80


@pytest.fixture(params=["parquet", "pandas", "polars", "csv", "rds"])
def long_ids(request, tmp_path, run_r):
    rows = ROWS.assign(y=ROWS.y.mask(ROWS.index == 0), family=pd.array(FAMILIES, "Int64"))
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    if request.param == "parquet":
        parquet.write_table(
            pa.Table.from_pandas(rows).replace_schema_metadata(), path := tmp_path / "rows.parquet"
        )
    if request.param == "rds":
        run_r("""rows <- read.csv("rows.csv", colClasses = c(family = "character"), na.strings = "")
              rows$family <- bit64::as.integer64(rows$family); saveRDS(rows, "rows.rds")""")
        path = tmp_path / "rows.rds"
    return {"pandas": rows, "polars": pl.from_pandas(rows)}.get(request.param, path)


def test_long_whole_numbers_stay_apart(long_ids):
    assert coded("y ~ age", long_ids, cluster_by="family")[1].sample.units == 40
    assert coded("y ~ age + strata(family)", long_ids, "ordered")[1].strata.max() == 39
    coding, design = coded("y ~ C(family)", long_ids)
    assert len(coding.terms) == 40
    assert_array_equal(followed(coding, long_ids).x, design.x)
    assert coded("y ~ C(family)", long_ids, missing={"family": [10**17 + 1]})[1].rows.used == N - 4
    complaint(fs.FedstanError, "put it in quotes", coded, f"y ~ I(family == {10**17 + 1})", long_ids)
    assert coded(f"y ~ I(family == '{10**17 + 1}')", long_ids)[1].x[:, 1].sum() == 3


@pytest.mark.parametrize("kind", ["float", "single", "text", "xlsx"])
def test_identifiers_that_have_lost_digits_are_refused(tmp_path, kind):
    ids = 10**17 + np.arange(N) // 3 * 1000
    lost = {"single": np.float32(2e7 + ids % 10**6), "text": [f"{one:.5E}" for one in ids]}.get(
        kind, ids.astype(float)
    )
    data = ROWS.assign(family=lost)
    if kind == "xlsx":
        ROWS.assign(family=ids // 100).to_excel(data := tmp_path / "rows.xlsx", index=False)
    complaint(fs.FedstanError, "'family' holds numbers too long", coded, "y ~ age", data, cluster_by="family")
    assert coded("y ~ age", ROWS.assign(family=ids.astype(str)), cluster_by="family")[1].sample.units == 40


def test_codes_that_look_like_decimals_keep_their_text(tmp_path):
    ROWS.assign(icd=np.resize(["250.0", "250.00", "401.9"], N)).to_csv(
        path := tmp_path / "rows.csv", index=False
    )
    assert coded("y ~ age + strata(icd)", path, "ordered")[1].strata.max() == 2
    complaint(fs.FedstanWarning, "'250.0', '250.00' were read as one", coded, "y ~ C(icd)", path)
    names = {"250.0": "any", "250.00": "type 2", "401.9": "other"}
    assert len(coded("y ~ C(icd)", path, levels={"icd": names})[0].terms) == 3


@pytest.mark.parametrize("kind", ["frame", "parquet", "dta"])
def test_single_precision_keeps_its_decimals(tmp_path, kind):
    data = ROWS.assign(hba1c=np.resize(np.float32([5.7, 6.1, 6.4]), N))
    if kind != "frame":
        getattr(data, f"to_{kind.replace('dta', 'stata')}")(path := tmp_path / f"rows.{kind}")
        data = path
    assert_array_equal(coded("y ~ I(hba1c >= 6.1) + I(hba1c > 6.4)", data)[1].x[:, 1:].sum(axis=0), [80, 0])


def test_a_polars_categorical_of_numbers_is_a_factor():
    rows = pl.from_pandas(ROWS).with_columns(pl.col("code").cast(pl.String).cast(pl.Categorical))
    assert coded("y ~ code", rows)[0].terms == ("Intercept", "code[T.1]", "code[T.2]")


@pytest.mark.parametrize(
    ("suffix", "shown"),
    [("dta", "%td"), ("dta", "%tm"), ("dta", "%tq"), ("dta", "%tdDD/NN/CCYY"), ("dta", "%-tw"), ("sav", "MOYR8"),
     ("sav", "DATE11"), ("xpt", "MONYY7"), ("xpt", "YYMMDD10"), ("xpt", "E8601DA10")],
)  # fmt: skip
def test_a_date_in_any_format_is_called_one(tmp_path, suffix, shown):
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    write(
        ROWS.assign(seen=86400.0 * ROWS.code if suffix == "sav" else 600.0 + ROWS.code),
        path := tmp_path / f"rows.{suffix}",
        variable_format={"seen": shown},
    )
    complaint(fs.FedstanError, "'seen' holds dates", coded, "y ~ age + seen", path)
    assert coded("y ~ age + strata(seen)", path, "ordered")[1].strata.max() == 2


def test_dates_as_objects_or_text_are_called_dates():
    days = [datetime.date(2015, 1, 1 + at % 9) for at in range(N)]
    for seen in (
        days,
        list(map(str, days)),
        [f"{day:%d/%m/%Y} 10:30" for day in days],
        [f"{day:%d%b%Y}" for day in days],
    ):
        complaint(fs.FedstanError, "'seen' holds dates", coded, "y ~ seen", ROWS.assign(seen=seen))


@pytest.mark.parametrize(
    "last", ['7.5,"1', '7.5,"1\n', '7.5,"1"0\n', '"7.5"1,"10"\n', '7.5,"10"', '7.5,"10" \n', '7.5,"10"\r\n']
)
def test_both_readers_accept_the_same_files(tmp_path, monkeypatch, last):
    (path := tmp_path / "rows.csv").write_text(
        '"y","x"\n' + "".join(f'{at}.5,"{at % 12}"\n' for at in range(300)) + last
    )

    def last_value():
        try:
            return coded("y ~ x", path)[1].x[-1, 1]
        except fs.FedstanError as error:
            return str(error)

    by_line = last_value()
    monkeypatch.setattr(delimited, "_COLUMNAR_SIZES", range(10**6))
    assert last_value() == by_line
    assert by_line == 10 if last.startswith('7.5,"10"') else "Line 302" in by_line
