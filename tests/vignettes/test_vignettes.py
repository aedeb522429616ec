"""Each vignette runs cleanly, and its results bear out what its prose says."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from render_vignettes import FIGURE, VIGNETTES, run_vignette, vignette_names

import fedstan as fs


def run(name, folder, **then):
    """Run a vignette, and check that the committed page has output wherever the fresh one does."""
    for page, fresh in run_vignette(name, folder, then=then).items():
        blanked = [re.sub(r"(?ms)^```output\n.*?^```$", "OUTPUT", text) for text in (fresh, page.read_text())]
        assert blanked[0] == blanked[1], "Run make vignettes."


def with_status(fit, status):
    return set(fit.sites.index[fit.sites["status"] == status])


def holds(table, value):
    return (table["conf_low"] <= value) & (value <= table["conf_high"])


def signs(table):
    """1 or -1 for each interval that excludes zero, and otherwise 0."""
    return (np.sign(table["estimate"]) * ~holds(table, 0)).tolist()


def by_the_lasso(fit):
    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        return fs.combine(fit.target, fit._record.replies, borrow="adaptive")


def intervals(fit):
    """Target-only, partial, Wald and robust."""
    return fit.target.summary(), fit.summary(), fit.summary(interval="wald"), fit.summary(interval="robust")


def test_every_vignette_is_tested_and_indexed_and_its_links_lead_somewhere():
    assert vignette_names() == [
        "biobank-python",
        "biobank-r",
        "custom-objective",
        "genome-scan",
        "getting-started",
        "risk-model",
        "study",
        "survival-and-surveys",
    ]
    pages = {page.name: page.read_text() for page in VIGNETTES.glob("*.md")}
    assert all(f"({name})" in pages["README.md"] for name in pages.keys() - {"README.md"})
    text = "\n".join(pages.values())
    assert [link for link in re.findall(r"\]\(([\w./-]+)[#)]", text) if not (VIGNETTES / link).exists()] == []
    assert set(FIGURE.findall(text)) == {figure.name for figure in (VIGNETTES / "figures").iterdir()}


def test_getting_started(tmp_path):
    run("getting-started", tmp_path, python="pressure.save('pressure.json')")
    pressure = fs.load(tmp_path / "pressure.json")
    own, partial, wald, robust = intervals(pressure)
    assert pressure.heterogeneity["relative"].min() > 0.8
    assert pressure.sites["weight"].sum() < 0.5
    assert (partial["std_error"] / own["std_error"]).between(0.7, 1).all()
    assert signs(own) == signs(partial) == signs(wald) == signs(robust) == [1, 1, 1, 1]

    diabetes = fs.load(tmp_path / "diabetes.json")
    tables = intervals(diabetes)
    assert len(with_status(by_the_lasso(diabetes), "borrowed")) == 5
    for table in tables:
        assert table["estimate"].abs().idxmax() == "age"
        assert signs(table.drop("waist")) == [1, -1, 0]
    own, partial = (table.loc["waist"] for table in tables[:2])
    assert round((partial["estimate"] - own["estimate"]) / own["std_error"]) == 1
    assert 0 < partial["conf_low"] < own["estimate"]
    assert abs(diabetes.performance().loc["difference", "estimate"]) < 0.005
    quoted = re.search(r"its weight is (.*)", (VIGNETTES.parent / "README.md").read_text())[1]
    figures = [one[name] for one in (own, partial) for name in ("estimate", "conf_low", "conf_high")]
    assert list(map(float, re.findall(r"-?0\.\d+", quoted))) == pytest.approx(figures, abs=0.015)


def test_the_biobank_study_and_that_r_gives_the_same_numbers(tmp_path):
    python, r = tmp_path / "python", tmp_path / "r"
    python.mkdir()
    r.mkdir()
    save = "fit.save('fit.json'); print(logistic_auc, file=open('logistic', 'w'))"
    run("biobank-python", python, python=save)
    fit = fs.load(python / "fit.json")
    own, partial = fit.target.summary(), fit.summary()
    assert sorted(fit.sites["n"]) == [595, 1_585, 5_926, 6_057, 9_584, 204_186, 255_060]
    assert (fit.sites["same_kind"].round() == fit.sites.index.str.endswith("_B")).all()
    assert fit.target.broadcast.summary.drawn.clusters < 442 / 2
    assert holds(partial, pd.read_csv(python / "biobanks/truth.csv", index_col="term")["truth"]).all()
    assert (partial.eval("conf_high - conf_low") < own.eval("conf_high - conf_low")).all()
    assert (holds(own, 0)["snp2_T"], holds(partial, 0)["snp2_T"]) == (True, False)
    found = fit.performance(fs.Table(python / "biobanks/new.csv", cluster_by="FID"))
    logistic = float((python / "logistic").read_text())
    assert found["estimate"][:2].tolist() == pytest.approx([logistic] * 2, abs=0.01)

    export = """
    tables <- list(own = tidy(target), partial = tidy(fit), sites = fit$sites)
    for (name in names(tables)) write.csv(tables[[name]], paste0(name, ".csv"), row.names = FALSE)
    cat(pROC::auc(new$diabetes, predict(glm(formula(fit), binomial, own), new), quiet = TRUE), file = "logistic")
    """
    run("biobank-r", r, r=export)
    assert float((r / "logistic").read_text()) == pytest.approx(logistic, abs=1e-4)
    for name, table in {"own": own, "partial": partial, "sites": fit.sites}.items():
        theirs = pd.read_csv(r / f"{name}.csv").rename(columns=lambda column: column.replace(".", "_"))
        numbers = table.select_dtypes("number")
        np.testing.assert_allclose(theirs[numbers.columns], numbers, rtol=1e-9, err_msg=name)


def test_survival_times_and_surveys(tmp_path):
    save = "write_fedstan(score, 'score.json'); write_fedstan(schools, 'schools.json'); cat(everyone, file = 'all')"
    run("survival-and-surveys", tmp_path, r=save)
    assert signs(fs.load(tmp_path / "score.json").summary()) == [1, -1, 0, -1]
    assert holds(fs.load(tmp_path / "schools.json").summary(), np.loadtxt(tmp_path / "all")).all()


def test_a_risk_model_for_a_paper(tmp_path):
    run("risk-model", tmp_path)
    assert "No difference is beyond chance" in " ".join(repr(fs.load(tmp_path / "score.json")).split())
    assert (fs.load(tmp_path / "rotterdam.json").summary().loc["auc", "conf_low"] > 0.5).all()
    assert "Germany (apparent)" in (tmp_path / "report.html").read_text()


def test_the_study_between_institutions_and_the_guide_for_a_source(tmp_path):
    run("study", tmp_path)
    fit = fs.load(tmp_path / "hospital-a" / "fit.json")
    own, partial, wald, robust = intervals(fit)
    assert with_status(by_the_lasso(fit), "excluded") == {"Hospital D"}
    assert 0 < fit.sites.loc["Hospital D", "weight"] < fit.sites.loc["Hospital C", "weight"]
    table = pd.read_csv(tmp_path / "hospital-a" / "table.csv", index_col="term")
    assert set(table.pop("interval")) == {"partial pooling"}
    np.testing.assert_allclose(table, partial)
    assert signs(table) == [1, 1, 1, 1]
    emergency = "admission[T.emergency]"
    assert own.loc[emergency, "estimate"] + 2 * own.loc[emergency, "std_error"] < 20
    assert [holds(table, 20)[emergency] for table in (own, partial, wald, robust)] == [
        False,
        True,
        True,
        False,
    ]
    by_guide, by_study = (
        fs.load(tmp_path / "hospital-b" / name) for name in ("our-reply.json", "reply.json")
    )
    assert by_guide == by_study


def test_writing_your_own_objective(tmp_path):
    save = "assay.save('assay.json'); clinics.save('clinics.json'); naive.params.to_csv('naive.csv')"
    run("custom-objective", tmp_path, python=save)
    assay, clinics = fs.load(tmp_path / "assay.json"), fs.load(tmp_path / "clinics.json")
    assert assay.sites["status"].to_dict() == {"alike": "borrowed", "unlike": "excluded"}
    assert with_status(clinics, "borrowed") == {"Large clinic"}
    naive = pd.read_csv(tmp_path / "naive.csv", index_col="term").squeeze()
    slopes = pd.Series({"dose": 1, "weight": -0.5})
    assert (naive[slopes.index] / slopes).max() < 0.8
    for fit in (assay, clinics):
        assert holds(fit.summary(level=0.999).loc[slopes.index], slopes).all()


def test_a_variant_that_changes_only_the_spread(tmp_path):
    run("genome-scan", tmp_path, python="fit.save('fit.parquet'); exact.save('exact.json')")
    for site in ("Boston", "Leeds", "Oslo", "Tartu"):
        assert (
            pd.read_csv(tmp_path / f"{site}.ldl.glm.linear", sep="\t", index_col="ID")["P"]["snp456"] > 1e-4
        )
    fit = fs.load(tmp_path / "fit.parquet")
    ends = fit.summary(variants="snp456").iloc[[0, -1]]
    assert ends["p_any_site"].iloc[0] < 5e-8 < ends["target_p_across_taus"].iloc[0]
    assert signs(ends) == [-1, 1]
    assert (ends["std_error"] < 0.8 * ends["target_std_error"]).all()
    assert fit.sites["unknown_strand"].gt(0).tolist() == [False, False, True]
    assert holds(fs.load(tmp_path / "exact.json").summary(level=0.999), 0.09)["snp456_A"]
