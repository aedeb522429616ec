"""Files as analysts bring them. Each gives the design of the clean table, or a message that names the cause."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedstan as fs
from fedstan.formulas import code_target
from fedstan.tables import delimited

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "age": RNG.integers(20, 80, 90),
        "bmi": RNG.normal(27, 4, 90).round(1),
        "sbp": RNG.normal(130, 9, 90).round(1),
    }
).assign(code=np.arange(90) % 3 + 1.0)


def design(data, formula="sbp ~ age + bmi", outcome="numeric", **options):
    return code_target(formula, fs.Table(data, **options), outcome=outcome)[1]


def assert_clean(data, **options):
    with warnings.catch_warnings(action="error"):
        found = design(data, **options)
    np.testing.assert_array_equal(np.column_stack([found.x[:, 1:], found.y]), CLEAN[["age", "bmi", "sbp"]])


def spss(path, rows, labels, measure):
    pyreadstat.write_sav(
        rows, path / "rows.sav", variable_value_labels={"code": labels}, variable_measure={"code": measure}
    )
    return path / "rows.sav"


LABELS = {1: "never", 2: "current", 3: "former"}


@pytest.mark.parametrize("kind", ["spss", "stata"])
def test_a_stray_code_leaves_a_factor_a_factor_and_is_named(tmp_path, kind):
    rows = CLEAN.assign(code=CLEAN["code"].mask(CLEAN.index == 0, 9))
    path = spss(tmp_path, rows, LABELS, "nominal")
    if kind == "stata":
        pyreadstat.write_dta(
            rows.astype({"code": int}), path := tmp_path / "rows.dta", variable_value_labels={"code": LABELS}
        )
    with pytest.warns(
        fs.FedstanWarning, match=r"holds '9', which its file does not label.*missing=\{'code': \[9\]\}"
    ):
        assert design(path, "sbp ~ code").terms[1:] == ("code[T.current]", "code[T.former]", "code[T.9]")
    assert design(path, "sbp ~ code", missing={"code": [9]}).terms[1:] == (
        "code[T.current]",
        "code[T.former]",
    )


@pytest.mark.parametrize(
    ("labels", "measure", "formula", "width", "message"),
    [
        ({}, "nominal", "sbp ~ code", 3, "as nominal"),
        (LABELS, "scale", "sbp ~ code", 3, "as a scale, but labels each value"),
        (LABELS, "nominal", "sbp ~ log(code)", 2, "uses their codes as numbers"),
        ({3: "Refused"}, "scale", "sbp ~ code", 2, "labels 3 as 'Refused'"),
        ({1: "no", 2: "yes", 3: "yes"}, "nominal", "sbp ~ code", 2, "several codes have the label 'yes'"),
        ({1: "EU", 2: "NA", 3: "SA"}, "nominal", "sbp ~ code", 3, "category 'NA', which was kept"),
    ],
)
def test_labels_that_contradict_the_values_or_the_use_are_said(
    tmp_path, labels, measure, formula, width, message
):
    with pytest.warns(fs.FedstanWarning, match=message):
        assert design(spss(tmp_path, CLEAN, labels, measure), formula).x.shape == (90, width)


def test_a_categoricals_categories_outrank_the_words_for_missing():
    rows = CLEAN.assign(region=pd.Categorical(np.resize(["EU", "NA", "SA"], 90)))
    with pytest.warns(fs.FedstanWarning, match="category 'NA'"):
        assert design(rows, "sbp ~ region").rows.used == 90
    assert design(rows, "sbp ~ region", missing={"region": ["NA"]}).rows.used == 60


@pytest.mark.parametrize(("count", "value"), [(1, 5.4e-79), (4, 5.4e-79), (20, 5.4e-79), (3, 1e60)])
def test_a_few_far_rows_that_decide_a_term_are_said(count, value):
    rows = CLEAN.assign(dose=CLEAN["age"].astype(float).mask(CLEAN.index < count, value))
    with pytest.warns(fs.FedstanWarning, match=r"variance of 'log\(dose\)'"):
        fs.fit_target(
            fs.Quantile("sbp ~ bmi + log(dose)"),
            rows,
            seed=1,
            sampler="metropolis",
            disclosure=fs.Disclosure(min_cell=1),
        )


def test_skewed_and_mostly_zero_terms_are_not_said():
    rows = CLEAN.assign(skewed=np.random.default_rng(0).lognormal(size=90))
    with warnings.catch_warnings(action="error"):
        fs.fit_target(fs.Quantile("sbp ~ skewed + I(bmi * (code == 1))"), rows, seed=1, sampler="metropolis")


@pytest.mark.parametrize("name", ["rows.cov", "rows.txt", "rows.tsv"])
def test_plinks_codes_are_known_by_its_header(tmp_path, name):
    rows = CLEAN.assign(
        PC1=np.where(CLEAN.index < 10, -9, RNG.normal(size=90) / 20),
        centre=np.where(CLEAN.index >= 85, "NONE", np.resize(["None", "north"], 90)),
        CC=CLEAN["code"].astype(int) - 1,
        change=np.arange(90) - 20,
        wide=np.where(CLEAN.index < 2, -9, np.linspace(-12.05, 12, 90)),
        heaped=np.where(CLEAN.index < 7, -9, np.arange(90) - 18),
    )
    rows.rename_axis("#IID").to_csv(path := tmp_path / name, sep="\t")
    assert design(path, "sbp ~ PC1 + centre + CC").rows.dropped == {"PC1": 10, "centre": 5}
    assert design(path, "sbp ~ wide + heaped").rows.dropped == {"wide": 2, "heaped": 8}
    with pytest.warns(fs.FedstanWarning, match="0 missing"):
        status = design(path, "CC ~ age + bmi", "ordered")
    np.testing.assert_array_equal(status.y, rows["CC"][rows["CC"] > 0] - 1)
    assert design(path, "CC ~ age + bmi", "ordered", levels={"CC": {0: 0}}).rows.used == 90
    with pytest.warns(fs.FedstanWarning, match="also numbers near it"):
        assert design(path, "change ~ age").rows.used == 90


@pytest.mark.parametrize("columns", [["bmi", "sbp"], ["age"]])
@pytest.mark.parametrize("form", ["csv", "tsv", "frame"])
def test_ticked_boxes_are_not_decimals(tmp_path, columns, form):
    data = CLEAN[columns].assign(race=np.resize(["1", "2", "3", "1,2", "2,3"], 90))
    if form != "frame":
        data.to_csv(tmp_path / "rows", index=False, sep="," if form == "csv" else "\t")
        data = tmp_path / "rows"
    with pytest.raises(fs.FedstanError, match=r"'race'.* holds '1,2'.*C\(race\)"):
        design(data, f"{columns[0]} ~ race")
    assert design(data, f"{columns[0]} ~ C(race)").x.shape == (90, 5)


def test_a_file_has_one_decimal_mark(tmp_path):
    CLEAN.assign(other=np.resize(["7,25", "6,5"], 90)).to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(fs.FedstanError, match=r"'7,25'.*decimal mark is '\.'"):
        design(tmp_path / "rows.csv", "sbp ~ other")


@pytest.mark.parametrize(
    "options", ["", ", sep = '\\t', quote = FALSE", ", sep = ','", ", sep = ';', dec = ','"]
)
def test_what_r_writes_by_default_is_read(tmp_path, run_r, options):
    CLEAN[["age", "bmi", "sbp"]].to_csv(tmp_path / "clean.csv", index=False)
    run_r(f"write.table(read.csv('clean.csv'), 'rows.txt'{options})")
    assert_clean(tmp_path / "rows.txt")


def test_tabs_and_spaces_together_are_read(tmp_path):
    lines = [f"1 id{at} {row.sbp}\t{row.age}\t{row.bmi}" for at, row in enumerate(CLEAN.itertuples())]
    (tmp_path / "rows.txt").write_text("\n".join(["FID IID sbp\tage\tbmi", *lines]))
    assert_clean(tmp_path / "rows.txt")
    CLEAN.assign(**{"home town": "New York"}).to_csv(tmp_path / "rows.tsv", sep="\t", index=False)
    assert_clean(tmp_path / "rows.tsv")


@pytest.mark.parametrize("form", ["csv", "xlsx", "frame"])
def test_rows_of_descriptions_are_named_and_can_be_skipped(tmp_path, form):
    words = [["Your age?", "Your BMI", "Top pressure", "Smoking"], ["years", "kg/m2", "mmHg", None]]
    data = pd.concat([pd.DataFrame(words, columns=CLEAN.columns), CLEAN])
    if form != "frame":
        getattr(data, "to_csv" if form == "csv" else "to_excel")(
            path := tmp_path / f"rows.{form}", index=False
        )
        data = path
    with pytest.raises(fs.FedstanError, match=r"2 rows under the header.*'Your age\?'.*skip_under=2"):
        design(data)
    assert_clean(data, skip_under=2)


def test_the_encoding_of_unused_columns_does_not_matter(tmp_path, run_r):
    rows = CLEAN.assign(note=np.resize(["здоров", "болен"], 90))
    rows.to_csv(tmp_path / "rows.csv", index=False, encoding="cp1251")
    path = spss(tmp_path, CLEAN, {1: "XXXX", 2: "b", 3: "c"}, "nominal")
    path.write_bytes(path.read_bytes().replace(b"XXXX", b"\xe7\xe4\xee\xf0"))
    CLEAN.to_csv(tmp_path / "clean.csv", index=False)
    run_r(r"""rows <- read.csv('clean.csv'); rows$note <- factor(c('\xe7\xe4', 'b')); rows[['\xe7']] <- 1
        rows$both <- survival::Surv(rows$age, rows$code == 1); saveRDS(rows, 'rows.rds')""")
    for name, illegible in (("rows.csv", "note"), ("rows.sav", "code"), ("rows.rds", "note")):
        assert_clean(tmp_path / name)
        with pytest.raises(fs.FedstanError, match=f"'{illegible}' cannot be read.*encoding="):
            design(tmp_path / name, f"sbp ~ {illegible}")
    assert design(tmp_path / "rows.csv", "sbp ~ note", encoding="cp1251").terms[1] == "note[T.здоров]"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("rows.xlsx", b"", "is empty"),
        ("rows.sav", b"", "is empty"),
        ("rows.xlsx", b"age,sbp\n1,2\n", "no workbook"),
        ("rows.xlsx", b"\xd0\xcf\x11\xe0....", "has a password"),
    ],
)
def test_a_file_that_is_not_what_it_says_is_named_so(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(fs.FedstanError, match=message):
        design(tmp_path / name)


def test_a_portable_spss_file_is_read(tmp_path):
    pyreadstat.write_por(CLEAN, tmp_path / "rows.por")
    np.testing.assert_allclose(design(tmp_path / "rows.por").y, CLEAN["sbp"])


def test_every_message_of_a_study_names_its_site():
    model, coded = fs.Quantile("sbp ~ age"), CLEAN.assign(age=CLEAN["age"].mask(CLEAN.index < 3, 999))
    with pytest.warns(fs.FedstanWarning) as said:
        fs.federate(model, CLEAN[::-1][:80], {"Leeds": coded}, borrow="all", seed=1, sampler="metropolis")
    assert all("'Leeds'" in str(one.message) for one in said)
    with pytest.raises(fs.FedstanError, match="At 'Boston': There is no column"):
        fs.federate(model, CLEAN[["sbp"]], {"Leeds": CLEAN}, site="Boston")


CELLS = [
    "1.5",
    "2",
    "-3e2",
    "",
    "NA",
    ".",
    " 4.5",
    "4.5 ",
    '"5.5"',
    ' "6.5"',
    '"a,b"',
    'a"b',
    '"open',
    "x",
    "sbp",
    "inf",
    "1_0.5",
    "Total",
]
LINES = ["", " ", ",,", "1,2", "1,2,3,4", "age,bmi,sbp", '"two\nlines",1,2', "Total,1,2"]


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from(LINES) | st.lists(st.sampled_from(CELLS), min_size=3, max_size=3).map(",".join),
        max_size=2,
    ),
    st.sampled_from([0, 1, 250, 270]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([[0, 1, 2], [2], [0]]),
    st.booleans(),
)
def test_reading_by_column_gives_what_reading_by_line_does(tmp_path_factory, odd, at, end, positions, closed):
    lines = pd.concat([CLEAN] * 3)[["age", "bmi", "sbp"]].to_csv(index=False, header=False).splitlines()
    path = tmp_path_factory.getbasetemp() / "either.csv"
    path.write_bytes((end.join(["age,bmi,sbp", *lines[:at], *odd, *lines[at:]]) + end * closed).encode())

    def read(sizes):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delimited, "_COLUMNAR_SIZES", sizes)
            try:
                index, columns = delimited.open_delimited(path, "it", ".csv", delimited.Reading()).read(
                    positions, []
                )
                return len(index), [column.numbers("").tobytes() for column in columns]
            except fs.FedstanError as error:
                return str(error)

    assert read(range(10**9)) == read(range(0))


def test_a_reply_from_a_large_text_file_imports_nothing_slow(tmp_path):
    rows = pd.concat([CLEAN] * 200).assign(sbp=RNG.normal(130, 9, 18_000))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    target = fs.fit_target(fs.Quantile("sbp ~ age + bmi + C(code)"), CLEAN, seed=1)
    target.broadcast.save(tmp_path / "broadcast.json")
    command = [
        "-X",
        "importtime",
        "-m",
        "fedstan",
        "respond",
        "broadcast.json",
        "rows.csv",
        "--site",
        "s",
        "--out",
        "reply.json",
    ]
    done = subprocess.run(
        [sys.executable, *command], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pyarrow.csv" in imported
    assert not imported & {"pandas", "scipy", "numba", "matplotlib", "cvxpy", "cmdstanpy"}
    expected = fs.respond(target.broadcast, rows, site="s").summary.score
    np.testing.assert_allclose(fs.load(tmp_path / "reply.json").summary.score, expected, rtol=1e-9)
