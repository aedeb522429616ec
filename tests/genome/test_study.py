"""A genome scan from end to end: its steps, its files, its results and its commands."""

import gc
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from jsonschema import Draft202012Validator
from schemas import schema
from simulated_biobanks import MODEL, TAUS, biobanks, held
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app

SAMPLES = Path(__file__).parents[1] / "samples" / "v3"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def tables(folder):
    return biobanks(folder)


@pytest.fixture(scope="module")
def own(tables):
    return fs.genome.fit_target(MODEL, tables["Boston"], taus=TAUS, site="Boston")


@pytest.fixture(scope="module")
def replies(own, tables):
    return [fs.genome.respond(own.broadcast, tables[name], site=name) for name in ("Oslo", "Leeds")]


@pytest.fixture(scope="module")
def fit(own, replies):
    return fs.genome.combine(own, replies)


def test_borrowing_from_all_is_the_meta_analysis_of_the_replies(own, replies, tmp_path):
    found = fs.genome.combine(own, replies, borrow="all").summary().query("tau == 0.9")
    sent = [held(reply, tmp_path) for reply in replies]
    estimates = np.array([found["target_estimate"], *(one["estimate_0.9"] for one in sent)])
    weights = np.array([found["target_std_error"], *(one["std_error_0.9"] for one in sent)]) ** -2
    np.testing.assert_allclose(found["estimate"], np.average(estimates, 0, weights), atol=1e-6)
    np.testing.assert_allclose(found["std_error"], weights.sum(axis=0) ** -0.5, rtol=1e-5)


def test_a_fit_names_its_result_and_keeps_the_targets_own(own, fit):
    assert [fit.summary(interval=one).columns.name for one in (None, "wald", "target")] == [
        "partial pooling",
        "Wald",
        "target only",
    ]
    pd.testing.assert_frame_equal(fit.target.summary(), own.summary())
    np.testing.assert_array_equal(fit.summary()["target_p_value"], own.summary()["p_value"])
    pd.testing.assert_frame_equal(fit.summary(below=1e-8), fit.summary(variants="rs7"))
    assert fit.summary(below=1e-290).empty
    assert fit.hits()["variant"].tolist() == ["rs7"]
    assert "Which p-value is evidence about the target" in repr(fit)
    assert "rs7" not in own.broadcast.model_dump_json()


def test_a_hit_is_refitted_in_stan_with_only_the_variant_shared(fit, tables):
    exact = fit.refit("rs7", tables["Boston"], {"Oslo": tables["Oslo"]}, tau=0.5, seed=1)
    assert exact.target.broadcast.sampling.sampler == "stan"
    assert exact.target.broadcast.site_specific == ("Intercept", "age")
    found, scanned = exact.target.summary().loc["rs7_A"], fit.target.summary(variants="rs7").iloc[1]
    assert abs(found["estimate"] - scanned["estimate"]) < 0.5 * found["std_error"]
    assert abs(exact.params["rs7_A"] - 0.7) < 3 * found["std_error"]


def test_federate_goes_on_without_a_source_that_is_too_small(tables, folder):
    few = fs.Table(pd.read_csv(folder / "Leeds.csv")[:100], genotypes=folder / "Leeds.bed")
    with pytest.warns(fs.FedstanWarning, match="'Leeds' takes no part"):
        fit = fs.genome.federate(MODEL, tables["Boston"], {"Oslo": tables["Oslo"], "Leeds": few}, taus=TAUS)
    assert fit.sites.index.tolist() == ["Oslo"]


def test_mistakes_are_named(own, replies, fit, tables):
    other = fs.genome.fit_target(MODEL, tables["Boston"], taus=0.5)
    for call, message in [
        (lambda: fs.genome.combine(own.broadcast, replies), "holds the target's own variants"),
        (lambda: fs.genome.combine(other, replies), "'Oslo' answers another broadcast"),
        (lambda: fs.genome.combine(own, replies * 2), "distinct names"),
        (lambda: fs.genome.respond(own.broadcast, tables["Oslo"], site="boston"), "is the target"),
        (lambda: fs.genome.fit_target(fs.Rank("trait ~ age"), tables["Boston"]), "needs fs.Quantile"),
        (lambda: fs.genome.fit_target(MODEL, tables["Boston"], taus=[0.5, 1]), "between 0 and 1"),
        (lambda: fit.summary(variants="rs0"), "no result for 'rs0'"),
        (lambda: fit.export("never.tsv", tau=0.2), "was scanned: 0.1, 0.5, 0.9"),
    ]:
        with pytest.raises(fs.FedstanError, match=re.escape(message)):
            call()


def test_files_and_pickles_hold_the_whole_fit(fit, replies, tmp_path):
    fit.save(path := tmp_path / "fit.parquet")
    for again in (fs.load(path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.summary(), fit.summary())
    header = json.loads(pq.read_metadata(path).metadata[b"fedstan"])
    Draft202012Validator(schema(header["format"])).validate(header)
    temporary, opened = again._store.path, fs.load(path)
    del again
    gc.collect()
    assert not temporary.exists()
    replies[0].save(path)
    assert all(f"- {name}: " in replies[0].describe() for name in pq.read_schema(path).names)
    with pytest.raises(fs.FedstanError, match="has changed or gone since it was opened"):
        opened.summary()


def test_the_samples_open_with_their_numbers():
    fit, reply = (fs.load(SAMPLES / f"genome-{name}.parquet") for name in ("fit", "reply"))
    assert fit.broadcast == fs.load(SAMPLES / "genome-broadcast.json")
    expected = pd.read_csv(SAMPLES / "genome-summary.csv")
    np.testing.assert_allclose(fit.summary(variants="rs7")[expected.columns], expected)
    assert fs.genome.combine(fit, [reply]).sites.loc["Oslo", "matched"] == 60


def replaced(table, name, value):
    column = pa.array([value, *table[name].to_pylist()[1:]], table[name].type)
    return table.set_column(table.column_names.index(name), table.field(name), column)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.append_column("IID", table["variant"]), "columns are not those of its header"),
        (lambda table: table.slice(1), "lost or gained variants"),
        (lambda table: replaced(table, "std_error_0.5", 0.0), "std_error_0.5 holds a number"),
        (lambda table: replaced(table, "estimate_0.1", np.nan), "estimate_0.1 holds a number"),
        (lambda table: replaced(table, "variant", "rs\x1b[2J"), "variant holds a blank or a control"),
    ],
)
def test_an_altered_reply_is_refused(change, message, tmp_path):
    table = change(pq.read_table(SAMPLES / "genome-reply.parquet"))
    with pq.ParquetWriter(path := tmp_path / "reply.parquet", table.schema, store_schema=False) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(pq.read_metadata(SAMPLES / "genome-reply.parquet").metadata)
    with pytest.raises(fs.FedstanError, match=message):
        fs.load(path)


def test_a_damaged_or_foreign_file_is_refused(tmp_path):
    raw, path = (SAMPLES / "genome-reply.parquet").read_bytes(), tmp_path / "reply.parquet"
    middle = pq.read_metadata(SAMPLES / "genome-reply.parquet").row_group(0).column(8).data_page_offset + 100
    for damaged in (raw[:-100], raw[:middle] + bytes([raw[middle] ^ 1]) + raw[middle + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(fs.FedstanError, match="is damaged"):
            fs.load(path)
    pd.DataFrame({"age": [1]}).to_parquet(path)
    with pytest.raises(fs.FedstanError, match="fedstan did not write it"):
        fs.load(path)


def test_the_export_is_gwas_ssf_and_plink2_scores_with_it(fit, folder, tmp_path):
    fit.export(path := tmp_path / "upper.tsv.gz", tau=0.9)
    found, expected = pd.read_csv(path, sep="\t", na_values="#NA"), fit.summary().query("tau == 0.9")
    assert found.columns[:4].tolist() == ["chromosome", "base_pair_location", "effect_allele", "other_allele"]
    assert found.columns[4:8].tolist() == ["beta", "standard_error", "effect_allele_frequency", "p_value"]
    np.testing.assert_allclose(
        found[["beta", "standard_error", "p_value"]],
        expected[["estimate", "std_error", "p_value"]],
        rtol=1e-5,
    )
    command = ["plink2", "--bfile", folder / "Oslo", "--memory", "640", "--out", tmp_path / "plink"]
    for more in (["--score", path, "9", "3", "5", "header", "cols=scoresums"], ["--export", "A"]):
        subprocess.run(command + more, check=True, capture_output=True)
    others = pd.read_csv(tmp_path / "plink.raw", sep="\t").filter(regex="_G$").to_numpy()
    scores = pd.read_csv(tmp_path / "plink.sscore", sep="\t")["SCORE1_SUM"]
    np.testing.assert_allclose(scores, (2 - others) @ expected["estimate"], atol=1e-4)


def test_the_plots_show_the_fits_numbers(fit):
    hit = fit.summary(variants="rs7")
    *_, target = fit.plot().axes
    highest = max(line.get_ydata().max() for line in target.lines[:1])
    ticks = [float(label.get_text()) for label in target.get_yticklabels()]
    shown = 2 ** np.interp(highest, target.get_yticks()[1:], np.log2(ticks[1:]))
    assert shown == pytest.approx(-np.log10(hit["target_p_across_taus"][0]), rel=0.03)
    (panel,) = fit.plot("effects").axes
    np.testing.assert_allclose(
        [line.get_ydata() for line in panel.lines[:2]], hit[["target_estimate", "estimate"]].T
    )


def test_the_commands_give_pythons_numbers(fit, tables, folder, monkeypatch):
    def run(line, status=0):
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == status, result.output
        assert "Warning:" not in result.output
        return result.output

    monkeypatch.chdir(folder)
    question = "--formula trait~age --taus 0.1,0.5,0.9"
    run(
        f"genome target Boston.csv --genotypes Boston.bed {question} --site Boston --out b.json --fit own.parquet"
    )
    run("genome respond b.json Leeds.csv --genotypes Leeds.bed --site Leeds --out leeds.parquet")
    # Only a small text file is read through pandas.
    pd.read_csv("Oslo.csv").assign(notes="x" * 200).to_csv("Oslo.csv", index=False)
    line = "-X importtime -m fedstan genome respond b.json Oslo.csv --genotypes Oslo.bed --site Oslo --out oslo.parquet"
    imports = subprocess.run(
        [sys.executable, *line.split()], capture_output=True, text=True, check=True
    ).stderr
    assert re.findall(r"(?m)\| +(pandas|matplotlib|cvxpy|pyarrow\.parquet)$", imports) == ["pyarrow.parquet"]
    assert "30 or more carriers" in run("inspect oslo.parquet --table checklist.csv")
    outputs = "--out fit.parquet --table summary=all.csv --table hits.csv --report report.html"
    assert "rs7" in run(f"genome combine own.parquet oslo.parquet leeds.parquet {outputs}")
    np.testing.assert_allclose(pd.read_csv("all.csv")["target_estimate"], fit.summary()["target_estimate"])
    np.testing.assert_allclose(pd.read_csv("all.csv")["estimate"], fit.summary()["estimate"], atol=0.05)
    assert Path("report.html").read_text().count("<img") == 3
    run("genome export fit.parquet median.tsv --tau 0.5 --interval wald")
    np.testing.assert_allclose(
        pd.read_csv("median.tsv", sep="\t")["beta"],
        fs.load("fit.parquet").summary(interval="wald")["estimate"][1::3],
        rtol=1e-6,
    )
    run(
        "genome refit fit.parquet Boston.csv --genotypes Boston.bed --variant rs7 --sampler metropolis --out exact.json"
    )
    run("respond exact.json Oslo.csv --genotypes Oslo.bed --site Oslo --out exact-oslo.json")
    pd.read_csv("Boston.csv").assign(half=np.arange(1000) % 2).to_csv("both.csv", index=False)
    assert "Sources" in run(
        f"genome run both.csv --genotypes Boston.bed {question} --site-column half --target 0"
    )
    assert "saved with --fit" in run("genome combine b.json oslo.parquet", 2)
    assert "is Parquet" in run("combine own.parquet oslo.parquet", 2)
