"""Tests of several terms at once, and of one term across taus."""

import numpy as np
import pandas as pd
import pytest
from simulated import QUANTILE, RANK, ask_r, site, study

import fedstan as fs

TAUS = [0.25, 0.5, 0.75]


def test_a_name_a_list_and_contrasts_give_walds_test():
    people = fs.datasets.nhanes().dropna()
    fit = fs.fit_target(fs.Quantile("waist ~ ns(age, df=3) + group + sex * bmi"), people, seed=1)

    def by_hand(chosen):
        estimate = fit.params[chosen]
        return estimate @ np.linalg.solve(fit.cov.loc[chosen, chosen], estimate)

    groups, spline = (fit.params.index[fit.params.index.str.startswith(stem)] for stem in ("group", "ns("))
    rows = np.eye(len(fit.params))[fit.params.index.isin(groups)]
    for said in (
        "group",
        list(groups),
        rows,
        np.vstack([rows, rows[0] - rows[1]]),
        pd.DataFrame(np.eye(5), columns=groups),
    ):
        assert fit.test(said)[["statistic", "df"]].iloc[0].tolist() == pytest.approx([by_hand(groups), 5])
    for said in ("age", "ns(age, df = 3)"):
        assert fit.test(said)["statistic"].item() == pytest.approx(by_hand(spline))
    assert fit.test("bmi:sex")["p_value"].item() == fit.summary()["p_value"].iloc[-1]
    for said, message in (
        ("grup", "not a term"),
        ([[1, 2]], "a column for each"),
        ({"bmi": 0}, "not all zero"),
    ):
        with pytest.raises(fs.FedstanError, match=message):
            fit.test(said)


def test_a_scores_own_length_cannot_be_tested():
    with pytest.raises(fs.FedstanError, match="Leave a term out"):
        fs.fit_target(RANK, study(RANK)[0], seed=1).test(["a", "b", "c"])


def test_a_change_across_taus_is_tested_as_quantreg_does():
    people = fs.datasets.nhanes()[["waist", "age", "bmi", "hdl"]].dropna()
    scan = fs.scan.fit_target(fs.scan.over_taus(fs.Quantile("waist ~ age + bmi + hdl"), TAUS), people, seed=1)
    theirs = ask_r(
        """fits <- quantreg::rq(waist ~ age + bmi + hdl, c(0.25, 0.5, 0.75), d)
        with(anova(fits, joint = FALSE)$table, Tn * ndf)""",
        d=people,
    )
    ours = [
        scan.test(term).set_index("hypothesis").loc["constant", "statistic"] for term in ("age", "bmi", "hdl")
    ]
    np.testing.assert_allclose(np.sqrt(ours), np.sqrt(theirs), atol=0.3, rtol=0.2)


def correlations(scan):
    (link,) = scan.broadcast.links
    bases = [np.array(entry.broadcast.basis)[1] for entry in scan.broadcast.models]
    slope = np.kron(np.eye(3), np.ones(4)) * np.concatenate(bases)
    covariance = slope @ link.covariance @ slope.T
    np.testing.assert_allclose(
        np.diag(covariance), [scan[name].cov.loc["a", "a"] for name in scan], rtol=1e-4
    )
    return (covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance))))[0, 1:]


def test_the_covariance_across_taus_is_a_bridges_and_rises_with_clustering():
    rng, models = np.random.default_rng(0), fs.scan.over_taus(QUANTILE, TAUS)
    rows = site(QUANTILE, rng, 8000).assign(g=np.arange(8000) // 40)
    np.testing.assert_allclose(
        correlations(fs.scan.fit_target(models, rows, seed=1)), [3**-0.5, 1 / 3], atol=0.04
    )
    own_slopes = rows.assign(y=rows["y"] + rows["a"] * rng.normal(size=200)[rows["g"]])
    assert correlations(fs.scan.fit_target(models, fs.Table(own_slopes, cluster_by="g"), seed=1)).min() > 0.7


@pytest.mark.parametrize("borrow", ["adaptive", "partial"])
def test_a_saved_scan_tells_a_changing_effect_from_a_constant_one(borrow, tmp_path):
    rng = np.random.default_rng(0)

    def draw(n):
        rows = site(QUANTILE, rng, n, slopes=[0, 0.3, 0]).assign(a=rng.uniform(size=n))
        return rows.assign(y=rows["y"] + 2 * rows["a"] * rng.normal(size=n))

    models = fs.scan.over_taus(QUANTILE, TAUS)
    scan = fs.scan.federate(models, draw(800), {"one": draw(4000), "two": draw(2000)}, seed=1, borrow=borrow)
    scan.save(tmp_path / "scan.json")
    found = {term: fs.load(tmp_path / "scan.json").test(term)["p_value"].tolist() for term in "abc"}
    assert max(*found["a"], found["b"][0]) < 1e-4
    assert min(found["b"][1], *found["c"]) > 0.01
    assert scan.performance()["model"].nunique() == 3


def test_a_site_withholds_a_covariance_that_would_describe_a_few_rows():
    rng, models = np.random.default_rng(0), fs.scan.over_taus(QUANTILE, [0.5, 0.52])
    target = fs.scan.fit_target(models, site(QUANTILE, rng, 3000), seed=1)
    reply = fs.scan.respond(target.broadcast, site(QUANTILE, rng, 200), site="small")
    assert (len(target.broadcast.links), len(reply.links)) == (1, 0)
    with pytest.warns(fs.FedstanWarning, match="'small' does not carry a covariance"):
        combined = fs.scan.combine(target, [reply], borrow="all").test("a")
    assert combined["statistic"][0] == pytest.approx(target.test("a")["statistic"][0] * 3200 / 3000, rel=0.1)
