"""Each command gives what Python gives, and a mistake gives a message."""

import csv
import inspect
import os
import shlex
from dataclasses import fields

import pandas as pd
import pytest
import typer
from exchange_helpers import FORMULA, message, people, study
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app
from fedstan.cli.disclosure import DisclosureOptions
from fedstan.cli.options import ModelOptions, SamplingOptions, TableOptions
from fedstan.cli.writing import write_table

MODEL = f"--model quantile --tau 0.4 --formula '{FORMULA}' --seed 1 --sampler metropolis"
TARGET = f"target boston.csv {MODEL} --site Boston"
RUN = f"run pooled.csv {MODEL} --site-column site"


def fedstan(line, status=0):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def read(path, keys=1):
    table = pd.read_csv(path, index_col=list(range(keys)))
    if table.columns[-1] == "interval":
        (table.columns.name,) = set(table["interval"])
    return table.drop(columns="interval", errors="ignore")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FEDSTAN_QUIET", raising=False)
    tables = {"Boston": people(1), "Leeds": people(2), "Oslo": people(3, 600)}
    for name, table in tables.items():
        table.to_csv(f"{name.lower()}.csv", index=False)
    pd.concat(tables, names=["site", "row"]).to_csv("pooled.csv")
    record = message("quantile", "fit")
    for name, item in zip(
        ("fit", "b", "leeds", "oslo"), (record, record.broadcast, *record.replies), strict=True
    ):
        item.save(f"{name}.json")
    return tmp_path


def test_the_steps_give_pythons_files():
    printed = fedstan(f"{TARGET} --out b2.json --fit own.json --diagnostics").stdout
    assert all(text in printed for text in ("sex[T.Male]", "r_hat", "fedstan inspect b2.json"))
    assert fs.load("b2.json") == fs.load("b.json")
    printed = fedstan("respond b2.json leeds.csv --site Leeds --out reply.json").stdout
    assert all(text in printed for text in ("300 of 300 rows", "fedstan inspect reply.json"))
    assert fedstan("inspect reply.json").stdout == fs.load("leeds.json").describe() + "\n"
    result = fedstan("combine own.json reply.json oslo.json --out fit2.json")
    assert fs.load("fit2.json")._record == study("quantile")._record
    assert result.stdout == f"{study('quantile')}\n".replace("borrow='partial'", "--borrow partial")
    assert "Wrote fit2.json" in result.stderr


def test_a_site_names_its_own_terms_and_leaves_out_a_small_cell():
    rows = people(2).assign(batch=["first", "second"] * 150, sex=["Female"] * 298 + ["Male"] * 2)
    rows.to_csv("own.csv", index=False)
    line = "respond b.json own.csv --site Leeds --out reply.json --adjust-for batch"
    assert "--small-cells drop" in fedstan(line, 2).stderr
    fedstan(f"{line} --small-cells drop")
    assert fs.load("reply.json") == fs.respond(
        fs.load("b.json"), fs.Table(rows[:-2], adjust_for=["batch"]), site="Leeds"
    )


def test_a_site_states_its_export_rules_and_keeps_a_ledger():
    line = "respond b.json {} --site Leeds --out reply.json --policy opensafely --ledger kept.jsonl --no-describe"
    people(2)[:-1].to_csv("fewer.csv", index=False)
    fedstan(line.format("fewer.csv"))
    rules = fs.Disclosure(policy="opensafely", describe=False)
    assert fs.load("reply.json") == fs.respond(fs.load("b.json"), "fewer.csv", site="Leeds", disclosure=rules)
    fedstan("inspect reply.json --table checklist.csv")
    checklist = pd.read_csv("checklist.csv")
    assert list(checklist) == ["site", "model", "item", "value", "people", "rule"]
    assert "300" in checklist.to_string()
    assert "299" not in checklist.to_string()
    assert "kept.jsonl" in fedstan(line.format("leeds.csv"), 2).stderr


def test_run_gives_federate():
    printed = fedstan(f"{RUN} --target boston --table t.csv --meta-analyse 0.05").stdout
    assert_frame_equal(read("t.csv"), study("quantile").summary())
    assert "Meta-analysis" in printed


def test_every_output_comes_from_a_saved_fit(folder):
    fit = study("quantile")
    expected = {
        "summary": fit.summary(0.9, "robust"),
        "target": fit.target.summary(0.9),
        "sites": fit.sites,
        "heterogeneity": fit.heterogeneity,
        "cov": fit.cov.rename_axis(columns=None),
        "diagnostics": fit.target.diagnostics,
        "draws": fit.target.draws.rename_axis(columns=None),
        "leave-one-out": fit.leave_one_out(level=0.9, interval="robust"),
        "sensitivity": fit.sensitivity({"age": 0.1}, units="coefficient", level=0.9),
        "transform": fit.transform(lambda b: {"10*age/`sex[T.Male]`": 10 * b["age"] / b.iloc[3]}, level=0.9),
        "predict": fit.predict(people(2), level=0.9).set_axis(pd.Index(range(1, 301), name="row")),
    }
    people(2).rename(columns={"sex": "gender"}).to_csv("new.csv")
    printed = fedstan(
        "combine fit.json --level 0.9 --interval robust --leave-one-out --sensitivity age=0.1 --units coefficient "
        "--transform '10*age/`sex[T.Male]`' --predict new.csv --rename gender=sex --report r.html --plot f.png "
        "--plot trace=t.svg " + " ".join(f"--table {kind}={kind}.csv" for kind in expected)
    ).stdout
    for kind, table in expected.items():
        assert_frame_equal(read(f"{kind}.csv", table.index.nlevels), table, check_index_type=False)
    assert all(
        text in printed for text in ("90% robust", "Without each site", "tipping_point", "Transformed")
    )
    assert (folder / "f.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (folder / "t.svg").read_text()
    assert "Leeds" in (folder / "r.html").read_text()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--borrow all", {"borrow": "all"}),
        ("--borrow partial --prior-scale 0.2", {"borrow": "partial", "prior_scale": 0.2}),
        ("--borrow Oslo", {"borrow": ["Oslo"]}),
        (
            "--penalty lasso --penalty-level 0,0.1,0.01,0",
            {"penalty": "lasso", "penalty_level": [0, 0.1, 0.01, 0]},
        ),
    ],
)
@pytest.mark.parametrize("files", ["b.json leeds.json oslo.json", "fit.json"])
def test_borrowing_options(files, flags, options):
    fedstan(f"combine {files} {flags} --table t.csv")
    record = message("quantile", "fit")
    assert_frame_equal(read("t.csv"), fs.combine(record.broadcast, record.replies, **options).summary())


def test_replacing_a_saved_fits_replies_is_said():
    assert "Warning: The saved fit's replies from ['Oslo']" in fedstan("combine fit.json leeds.json").stderr


def test_a_messy_export_gives_the_clean_reply():
    table = people(2).assign(who=range(300))
    table.loc[300] = [1.0, 0, -9.0, 2.0, "Male", 300]
    table[["who", "y", "age"]].to_csv("a.csv", sep=";", decimal=",", index=False)
    others = table[["who", "bmi"]].assign(**{"s=x": table["sex"].str[0]})
    others[::-1].to_csv("b.csv", sep=";", decimal=",", index=False)
    fedstan(
        "respond b.json a.csv --site Leeds --out r.json --join b.csv --id who --missing age=-9 --decimal , "
        """--rename "{'s=x': 'sex'}" --levels sex:M=Male --levels sex:F=Female"""
    )
    summary = fs.load("r.json").summary
    assert (summary.score, summary.rows.dropped) == (fs.load("leeds.json").summary.score, {})


def test_the_flags_that_messages_suggest_mend_the_fault():
    table = people(2).replace({"Male": "Males"}).rename(columns={"bmi": "BMI value"})
    table.to_csv("odd.csv", index=False)
    line = "respond b.json odd.csv --site Leeds --out r.json"
    for mend in (" --rename 'BMI value=bmi'", " --levels sex:Males=Male"):
        assert mend in fedstan(line, 2).stderr
        line += mend
    fedstan(line)
    assert fs.load("r.json") == fs.load("leeds.json")


def test_every_python_option_has_a_flag():
    def options(*functions):
        return {name for function in functions for name in inspect.signature(function).parameters}

    assert options(TableOptions) == options(fs.Table) - {"source"}
    assert options(ModelOptions) == options(fs.Quantile, fs.Rank) | {"model"}
    assert options(DisclosureOptions) == options(fs.Disclosure)
    for settings in (fs.Settings.paper(R=5, C1=9), fs.Settings(dispersion=2, penalty_level=(0.1, 0.2))):
        texts = [f"{f.name}={str(getattr(settings, f.name)).strip('()')}" for f in fields(settings)]
        assert SamplingOptions(assignments=texts).settings() == settings
    chosen = SamplingOptions(paper=True, assignments=["B1=80", "Q=none"])
    assert chosen.settings() == fs.Settings.paper(B1=80, Q=None)


def test_a_site_may_decline_and_a_warning_is_one_line():
    result = fedstan("respond b.json leeds.csv --site Leeds --out r.json --min-cell 200 --decline")
    (line,) = [line for line in result.stderr.splitlines() if "..." not in line]
    assert line.startswith("Warning: At 'Leeds': The disclosure rule --min-cell")
    assert fs.load("r.json").summary is None


@pytest.mark.parametrize(
    ("option", "holds"),
    [("--table t.xlsx", "plain text"), ("--out f.rds", "plain text"), ("--report r.pdf", "HTML")],
)
def test_a_name_that_promises_another_format_warns(option, holds):
    assert f"will be {holds}" in fedstan(f"combine fit.json {option}").stderr


def test_an_option_given_twice_warns_unless_it_is_repeatable():
    said = fedstan(f"{TARGET} --tau 0.6 --missing age=-9 --missing age=-8 --out o.json").stderr
    assert [line for line in said.splitlines() if "Warning" in line] == [
        "Warning: --tau takes one value, so only the last of 2 is used."
    ]
    assert fs.load("o.json").model.tau == 0.6


def test_a_written_table_is_announced_with_its_kind_of_interval():
    said = fedstan("combine fit.json --interval robust --level 0.9 --table t.csv --table sites=s.csv").stderr
    assert "Wrote t.csv, with 90% robust intervals\n" in said
    assert "Wrote s.csv\n" in said
    assert "Warning" not in said


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("respond b.json leeds.csv --site Leeds --out r.json --min-cell 200", "pass --decline"),
        (f"{TARGET} --out boston.csv", "also an input"),
        (f"{TARGET} --out link.csv", "also an input"),
        (f"{TARGET} --out o.json --fit ./o.json", "another output"),
        (f"{TARGET} --out absent/o.json --set chains=0", "folder does not exist"),
        (f"{TARGET} --out .", "folder"),
        (f"{TARGET} --out o.json --scale unit", "--scale does not apply"),
        (f"{TARGET} --out o.json --tau 2", "between 0 and 1"),
        (f"{TARGET} --out o.json --model linear", "'quantile', 'rank'"),
        (f"{TARGET} --out o.json --set draw=500", "Try draws"),
        (f"{TARGET} --out o.json --set B=500", "Add --paper"),
        (f"{TARGET} --out o.json --missing age=9,5", "Repeat the flag"),
        (f"{TARGET} --out o.json --rename age", "--rename gender=sex"),
        (f"{TARGET} --out o.json --rename '{{1'", "dictionary"),
        (TARGET, "--out"),
        (f"{RUN} --target Paris", "Choose from 'Boston'"),
        (f"{RUN} --target Boston --plot f.gif", ".png"),
        (f"{RUN} --target Boston --table pooled.csv", "also an input"),
        ("respond leeds.csv b.json --site Leeds --out o.json", "not a fedstan file"),
        ("respond fit.json leeds.csv --site Leeds --out o.json", "is a fit, not a broadcast"),
        ("respond b.json absent.csv --site Leeds --out oslo.json", "absent.csv"),
        ("respond b.json leeds.csv --site Leeds --out oslo.json --min-cell 200", "--min-cell"),
        ("combine leeds.json b.json", "is a reply, not a broadcast or fit"),
        ("combine b.json leeds.json leeds.json", "two replies"),
        ("combine b.json leeds.json --out leeds.json", "also an input"),
        ("combine b.json --plot trace=t.png", "--fit FILE"),
        ("combine fit.json --level 95", "--level"),
        ("combine fit.json --table predict=p.csv", "needs --predict"),
        ("combine fit.json --transform 'open(age)'", "--transform"),
        ("combine fit.json --transform height", "height"),
        ("combine fit.json --rename a=b", "only to --predict"),
        ("inspect absent.json", "No such file"),
        ("setup --route existing --archive a.tar.gz", "does not use an archive"),
    ],
)
def test_a_mistake_exits_2_and_changes_no_file(line, cause, folder):
    os.symlink("boston.csv", "link.csv")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert cause in fedstan(line, 2).stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_names_stay_text_in_a_table_and_numbers_stay_numbers(folder):
    names = ["=1+1", "+a", "-b", "@c", "a;=d", 'plain, "quoted"']
    write_table(folder / "t.csv", pd.DataFrame({"=x": -1.5, "p": float("nan")}, pd.Index(names, name="site")))
    with open("t.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["site", "'=x", "p"]
    assert rows == [[name, "-1.5", ""] for name in ("'=1+1", "'+a", "'-b", "'@c", "a;'=d", names[-1])]
    fedstan("respond b.json leeds.csv --site '=HYPERLINK(1)' --out r.json")
    fedstan("combine b.json r.json --table sites=s.csv")
    assert read("s.csv").index.tolist() == ["'=HYPERLINK(1)"]


@pytest.mark.parametrize(
    "name", ["demo", "setup", "doctor", "target", "respond", "combine", "run", "inspect"]
)
def test_help_shows_examples_that_parse(name):
    text = fedstan(f"{name} --help").stdout.replace("\\\n", " ")
    examples = [shlex.split(line)[2:] for line in text.splitlines() if line.startswith(f"    fedstan {name}")]
    assert examples
    for words in examples:
        typer.main.get_command(app).commands[name].make_context(name, words)


def test_version_and_doctor():
    assert fedstan("--version").stdout == f"fedstan {fs.__version__}\n"
    assert "source site:" in fedstan("doctor").stdout
