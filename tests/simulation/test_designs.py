"""The paper's settings, with their parameters typed afresh and recovered from generated data."""

import numpy as np
import pytest
from scipy.special import expit

import fedstan as fs
from fedstan.simulation import Design, paper_design

N = 60_000
Q, A = (-1, 1, 0.5, 0, 0), (0.5, -0.5, 0.5, -0.5, 0)
QUANTILE = {
    "quantile-1": [Q, Q, (-1.25, 0.75, 0.25, -0.25, -0.25), (-0.75, 1.25, 0.75, 0.25, 0.25)],
    "quantile-2": [Q, Q, (-0.5, 1, 0.5, 0, 0), (-0.5, 1, 0.5, 0, 0)],
    "quantile-3": [Q, Q, Q, Q, (-0.5, 1, 0.5, 0, 0), (-0.7, 0.7, 0.2, 0.3, -0.3)],
}
AUC = {
    "auc-1": [A, A, (0.5, 0, 0, 0, 0.25), (0.5, 0, 0, 0, -0.25)],
    "auc-2": [A, A, A, A, (0.5, 0.5, 0.5, -0.5, 0), (0.5, 0.25, -0.25, -0.5, 0)],
    "auc-3": [A, A, A, A, (0.5, 0.5, 0.5, -0.5, 0), (0.5, 0.25, -0.25, -0.5, 0)],
}


def sites(name, betas):
    target, sources = paper_design(name).generate(np.random.default_rng(0), N)
    assert list(sources) == [f"site{k}" for k in range(1, len(betas))]
    for k, (frame, beta) in enumerate(zip([target, *sources.values()], betas, strict=True)):
        assert len(frame) == (N // 2 if k == 4 and name in ("quantile-3", "auc-2") else N)
        yield k, frame[["z1", "z2", "z3", "z4", "z5"]].to_numpy(), frame["y"].to_numpy(), np.array(beta)


@pytest.mark.parametrize("name", QUANTILE)
def test_quantile_data_follow_the_paper(name):
    for k, z, y, beta in sites(name, [Q, *QUANTILE[name]]):
        np.testing.assert_allclose(np.cov(z.T), np.eye(5), atol=0.035)
        np.testing.assert_allclose(np.linalg.lstsq(z, y)[0], beta, atol=0.03)
        assert np.std(y - z @ beta) == pytest.approx(1.5 if (name, k) == ("quantile-3", 3) else 1, rel=0.02)


@pytest.mark.parametrize("name", AUC)
def test_auc_data_follow_the_paper(name):
    correlation = [[0.1 ** abs(i - j) for j in range(5)] for i in range(5)]
    for k, z, y, beta in sites(name, [A, *AUC[name]]):
        sigma = 1 if (name, k) == ("auc-2", 3) else 1.5
        np.testing.assert_allclose(np.cov(z.T) / sigma**2, correlation, atol=0.035)
        counts = name == "auc-3" and k in (3, 4)
        assert (y.max() > 1) == counts
        # The generalised linear model's score at the stated coefficients, in standard errors.
        mean = np.exp(z @ beta) if counts else expit(z @ beta)
        variance = mean if counts else mean * (1 - mean)
        assert np.abs(z.T @ (y - mean) / np.sqrt(variance @ z**2)).max() < 4.5


@pytest.mark.parametrize("name", [*QUANTILE, *AUC])
def test_models_truth_and_eligible_sites(name):
    design, formula = paper_design(name), "y ~ z1 + z2 + z3 + z4 + z5"
    if name in QUANTILE:
        expected = (fs.Quantile(formula + " + 0", tau=0.5), Q, "z1")
    else:
        expected = (fs.Rank(formula, scale="unit"), A, "z2")
    assert (design.model, tuple(design.truth.values()), design.term) == expected
    count = 4 if name in ("quantile-3", "auc-2", "auc-3") else 2
    assert design.eligible == tuple(f"site{k + 1}" for k in range(count))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": ""}, "Give the design a name"),
        ({"model": "y ~ x"}, "fs.Quantile"),
        ({"generate": 3}, "function of rng and n"),
        ({"truth": [1.0]}, "by term"),
        ({"truth": {"x": float("nan")}}, "by term"),
        ({"term": "xx"}, "Did you mean 'x'"),
        ({"eligible": [1]}, "list of names"),
    ],
)
def test_a_bad_design_is_refused(change, message):
    good = {"name": "a", "model": fs.Quantile("y ~ x"), "generate": print, "truth": {"x": 1}, "eligible": []}
    with pytest.raises(fs.FedstanError, match=message):
        Design(**good | change)
