import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from display.displayed import (
    LONG_SITE,
    MARKUP_SITE,
    MARKUP_TERM,
    Document,
    alone,
    altered,
    anchored,
    awkward,
    quietly,
    simulated,
)

import fedstan as fs
from fedstan.display.findings import Wording
from fedstan.display.methods import methods_paragraph
from fedstan.display.report import write_report
from fedstan.results.estimate import findings


def report_of(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    assert [path.name for path in folder.iterdir()] == ["report.html"]
    return Document((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return report_of(awkward(), tmp_path_factory.mktemp("report"), level=0.9)


def test_tables_hold_the_fits_numbers(report):
    fit = awkward()
    wald, robust = fit.summary(0.9), fit.summary(0.9, "robust")
    bounded = [fit.sensitivity(bound, level=0.9) for bound in (0.5, 1, 2)]
    refits = fit.leave_one_out()
    for j, term in enumerate(wald.index):
        close = {"abs": 0.05 * wald.at[term, "std_error"]}
        own = report.numbers("Result: Wald, with 90% intervals", term)[2:4]
        beside = report.numbers("For comparison: other 90% intervals", term)[2:4]
        ends = [
            table.at[term, end] for table in (wald, robust, *bounded) for end in ("conf_low", "conf_high")
        ]
        *sensitive, tipping = report.numbers("Sensitivity", term)
        assert [*own, *beside, *sensitive] == pytest.approx(ends, **close)
        assert tipping == pytest.approx(bounded[0].at[term, "tipping_point"], abs=0.005)
        for site in (LONG_SITE, MARKUP_SITE, "Far"):
            without = report.numbers("Leaving out one source", site)[2 * j : 2 * j + 2]
            assert without == pytest.approx(list(refits.loc[(site, term)].iloc[:2]), **close)


def test_dropped_rows_are_not_counted_twice(report):
    *counts, causes = report.row("Rows used and dropped", "Boston (target)")
    assert counts == ["300", "290", "10"]
    assert set(causes.split("; ")) == {"y: 6", "dose: 7"}
    assert report.row("Rows used and dropped", "Tiny")[-1] == "declined"


def test_every_source_has_its_reason(report):
    for site, reason in awkward().sites["reason"].items():
        assert report.row("Sites", site)[-1] == reason


def test_warnings_settings_and_versions(report):
    for expected in (
        f"{MARKUP_SITE}: Check <i>units</i>",
        "'Tiny' takes no part",
        "sampler metropolis",
        "perturbation closed-form",
        f"fedstan 9.9.9, at {MARKUP_SITE}",
        awkward().target.broadcast.id,
        "2505.02356",
        "90% Wald intervals",
    ):
        assert expected in report.text


def test_names_stay_text_in_the_report_and_the_notebook(report):
    notebook = Document(awkward()._repr_html_())
    for document in (report, notebook):
        assert not {"script", "b", "i", "a", "link", "iframe"} & {tag for tag, _ in document.tags}
        assert document.row("Sites", MARKUP_SITE)[0] == "590"
        (result,) = (heading for heading in document.rows if heading.startswith("Result"))
        assert len(document.row(result, MARKUP_TERM)) == 4
    assert "mathjax_ignore" in notebook.tags[0][1]["class"]


def test_the_report_is_self_contained(report):
    assert not re.search(r"https?:|url\(|@import|href=", report.html)
    assert set(report.images) == {"forest", "sites", "heterogeneity", "quadratic", "trace"}
    for kind, address in report.images.items():
        header, content = address.split(",")
        assert header == "data:image/svg+xml;base64"
        words = list(ElementTree.fromstring(base64.b64decode(content)).itertext())
        assert (MARKUP_TERM if kind in ("forest", "trace") else MARKUP_SITE) in words


def test_the_heading_is_plain_and_the_model_follows_it(tmp_path):
    data = fs.datasets.nhanes()
    target = fs.fit_target(fs.Quantile("sbp ~ age", tau=0.9), data, sampler="metropolis", seed=1)
    html = report_of(fs.combine(target, [], borrow="all"), tmp_path).html
    assert (
        "<h1>What goes with the 90th percentile of sbp</h1>\n<p>Quantile regression at tau = 0.9</p>" in html
    )


def test_without_sources_or_draws(tmp_path):
    report = report_of(alone(), tmp_path)
    assert set(report.images) == {"forest", "quadratic"}
    for expected in ("does not carry the draws", "no source to leave out", "No source site contributed"):
        assert expected in report.text


@pytest.mark.filterwarnings("error")
def test_display_names_in_any_script_and_a_fixed_term(tmp_path):
    write_report(
        findings(anchored(), wording=Wording(labels={"sex[T.Male]": "\u6027\u522b"})), tmp_path / "report"
    )
    report = Document((tmp_path / "report").read_text(encoding="utf-8"))
    assert "sex[T.Male]" not in report.text
    assert "We let \u6027\u522b differ by site" in report.text
    assert report.row("Sensitivity", "age (fixed)") == ["-"] * 4


def test_the_methods_follow_the_options():
    fit = awkward()
    replies = fit._record.replies

    def methods(replies=replies, **options):
        return methods_paragraph(findings(quietly(fs.combine, fit.target, replies, **options)))

    default = methods(borrow="adaptive")
    for expected in (
        "group lasso",
        "adaptive Metropolis",
        "calibrated",
        "closed-form",
        "1 source site declined",
    ):
        assert expected in default
    assert "4 source sites with 1,560 rows" in default
    assert "element-wise lasso (lambda = 0.02)" in methods(penalty="lasso", penalty_level=0.02)
    named = methods(borrow=["Far"])
    assert "sources that we named" in named
    assert "borrows from 1 source (290 rows)" in named
    assert "lasso" not in named + methods(borrow="all")
    assert "No source was borrowed from" in methods([replies[2]], borrow="adaptive")
    assert "robust" not in methods([replies[2]], borrow="adaptive")

    pooled = methods(borrow="partial", prior_scale=0.2)
    assert "prior scale 0.2" in pooled
    assert "We report 95% partial pooling intervals" in pooled
    assert not re.search("Wald|lasso|robust", pooled)
    assert "partial pooling" not in default

    sampling = altered(fit._broadcast.sampling, sampler="stan", cmdstan="2.37.0")
    by_stan = fs.Fit(altered(fit._record, broadcast=altered(fit._broadcast, sampling=sampling)))
    assert "No-U-Turn sampler (CmdStan 2.37.0)" in methods_paragraph(findings(by_stan))


def test_the_methods_under_the_papers_settings():
    rng = np.random.default_rng(2)
    target, source = (simulated(rng, 200).eval("dose = dose * 1e6") for _ in range(2))
    options = {"seed": 1, "sampler": "metropolis", "settings": fs.Settings.paper(B=1000)}
    text = methods_paragraph(
        findings(quietly(fs.federate, fs.Quantile("y ~ dose"), target, {"A": source}, **options))
    )
    for expected in ("as published", "fixed temperature of 1 ", "multinomial weights", "element-wise lasso"):
        assert expected in text


def test_a_mistake_leaves_the_old_report(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(fs.FedstanError, match="level"):
        alone().report(path, level=95)
    with pytest.raises(fs.FedstanError, match="name of a file"):
        alone().report(None)
    assert path.read_text() == "old"
