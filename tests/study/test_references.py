"""Estimates and standard errors against quantreg, metafor and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest
from simulated import QUANTILE, RANK, TRUTH, ask_r, both_models, site, study

import fedstan as fs
from fedstan.datasets import nhanes


def engel():
    """Engel's 1857 household budgets, as Koenker and Bassett published them and quantreg ships them."""
    return pd.DataFrame(ask_r('data(engel, package = "quantreg"); as.list(engel)'))


def mexican_americans():
    return nhanes().query("group == 'Mexican American'")[["sbp", "age", "bmi", "sex"]].dropna()


@pytest.mark.parametrize("tau", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(
    ("load", "formula"), [(engel, "foodexp ~ income"), (mexican_americans, "sbp ~ age + bmi + sex")]
)
def test_the_target_agrees_with_quantreg(load, formula, tau):
    """A mean and a minimiser differ by order n^-1/4 standard errors, 0.2 to 0.26 here: allow three times that.

    Each standard error is itself uncertain by about that share, so their ratio may be off by half again.
    """
    data = load()
    reference = np.array(
        ask_r(
            f"set.seed(1); fit <- quantreg::rq({formula}, tau = tau, data = data);"
            'unname(summary(fit, se = "boot", R = 2000)$coefficients[, 1:2])',
            data=data,
            tau=tau,
        )
    )
    ours = fs.fit_target(fs.Quantile(formula, tau=tau), data, seed=1).summary()
    assert np.all(np.abs(ours["estimate"] - reference[:, 0]) < 3 * len(data) ** -0.25 * reference[:, 1])
    assert np.all(np.abs(np.log(ours["std_error"] / reference[:, 1])) < np.log(1.5))


@pytest.mark.parametrize(**both_models)
def test_coverage_spread_and_the_law_of_the_statistic(model):
    """With 200 replications, halving a variance gives coverage 0.83, and doubling it a spread of 0.71."""
    rng = np.random.default_rng(0)
    scores, statistics = [], []
    for seed in range(200):
        sources = {"one": site(model, rng, 600), "two": site(model, rng, 1200)}
        fit = fs.federate(model, site(model, rng, 600), sources, seed=seed, sampler="metropolis")
        tables = (fit.target.summary(), fit.summary())
        scores.append([(table["estimate"] - TRUTH[model]) / table["std_error"] for table in tables])
        statistics.append(fit.sites["statistic"].iloc[seed % 2])
    scores = np.array(scores)
    coverage, spread = np.mean(np.abs(scores) < 1.96, axis=(0, 2)), np.sqrt(np.mean(scores**2, axis=(0, 2)))
    assert np.all((coverage > 0.92) & (coverage < 0.985))
    assert np.all((spread > 0.85) & (spread < 1.15))
    assert kstest(statistics, "chi2", [4 if model is QUANTILE else 2]).pvalue > 0.001


def test_the_two_step_alternative_pools_as_metafor_does():
    (data, sources), no_noise = study(QUANTILE), fs.Disclosure(min_cell=1)
    target = fs.fit_target(QUANTILE, data, seed=1, sampler="metropolis")
    pooled = fs.meta_analyse(target, sources, alpha=0.001)
    assert pooled.sites["pooled"].to_dict() == {"like": True, "large": True, "unlike": False}
    own = {
        name: fs.fit_target(QUANTILE, frame, seed=1 + len(frame), sampler="metropolis", disclosure=no_noise)
        for name, frame in sources.items()
    }
    code = """
        blocks <- lapply(seq_len(dim(v)[1]), function(k) v[k, , ])
        term <- factor(rep(seq_len(ncol(b)), nrow(b)))
        fit <- metafor::rma.mv(as.vector(t(b)), metafor::bldiag(blocks), mods = ~ term - 1, method = "FE")
        list(estimate = as.vector(fit$beta), cov = unname(fit$vb), q = fit$QE)
    """

    def metafor(*fits):
        return ask_r(code, b=[fit.params for fit in fits], v=[fit.cov for fit in fits])

    reference = metafor(target, own["like"], own["large"])
    np.testing.assert_allclose(pooled.params, reference["estimate"], rtol=1e-7)
    np.testing.assert_allclose(pooled.cov, reference["cov"], rtol=1e-6)
    assert pooled.sites.loc["unlike", "statistic"] == pytest.approx(metafor(target, own["unlike"])["q"][0])


def test_the_two_step_alternative_agrees_with_one_round_for_the_rank_model():
    data, sources = study(RANK, n=1500)
    sources["opposite"] = sources["like"].assign(y=1 - sources["like"]["y"])
    target = fs.fit_target(RANK, data, seed=1, sampler="metropolis")
    pooled = fs.meta_analyse(target, sources, alpha=0.001)
    assert pooled.sites["pooled"].tolist() == [True, True, False, False]
    one_round = fs.federate(
        RANK, data, sources, seed=1, sampler="metropolis", borrow=["like", "large"]
    ).summary()
    assert np.all(np.abs(pooled.params - one_round["estimate"]) < 0.5 * one_round["std_error"])
    np.testing.assert_allclose(pooled.summary()["std_error"], one_round["std_error"], rtol=0.25)
