"""What docs/mathematics/ adds to the sites' weights and intervals, where the truth is known: with each, and without."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import fedstan as fs
from fedstan.approximation import Chart, Quadratic
from fedstan.errors import UnsuitableDataError
from fedstan.inference import calibrated, carrying, intervals, pilot
from fedstan.inference.combination import Evidence, dissimilarity, unpenalised
from fedstan.inference.partial import partially, with_steady_floor
from fedstan.models.quantile.model import QuantileFamily
from fedstan.models.quantile.objective import CheckLoss
from fedstan.results import estimate


def at_zero(covariance, n=1, **others):
    return Quadratic(n, np.zeros(len(covariance)), np.eye(len(covariance)), n * covariance, **others)


def turned_source(angle):
    """It is as precise as the target, and its score is turned from the first of three terms to the second."""
    target, own = (
        Chart(np.array([np.cos(a), np.sin(a), 0]), 0.1 * np.array([[-np.sin(a), 0], [np.cos(a), 0], [0, 1]]))
        for a in (0, angle)
    )
    return Evidence.of(carrying.seen_from(target, own, at_zero(np.eye(2)), np.eye(3))[0], 0)


def test_a_score_at_eighty_degrees_is_told_apart_only_if_its_errors_are_not_stretched(monkeypatch):
    def p_value():
        source = turned_source(1.4)
        return source.p_value(dissimilarity(at_zero(np.eye(2)), source))

    assert p_value() < 1e-6
    monkeypatch.setattr(carrying, "STRETCHED", 1e-9)
    assert p_value() > 0.05


def test_a_source_that_is_turned_further_never_looks_more_like_the_target():
    statistics = [dissimilarity(at_zero(np.eye(2)), turned_source(np.radians(angle))) for angle in range(85)]
    assert (np.diff(statistics) > 0).all()


def test_a_score_at_a_right_angle_would_claim_a_false_precision_if_it_could_be_borrowed_from(monkeypatch):
    assert turned_source(np.radians(89)) is None
    monkeypatch.setattr(carrying, "OPPOSED", 0.0)
    assert turned_source(np.radians(89)).covariance[1, 1] < 0.01


@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_chains_mix_in_a_rare_groups_flat_direction_only_with_the_priors_least_share(monkeypatch):
    def effective_share():
        rng, shares = np.random.default_rng(0), []
        for _ in range(15):
            table = pd.DataFrame(rng.normal(size=(800, 2)), columns=["a", "b"]).assign(
                g=1 * (np.arange(800) < 16)
            )
            table["y"] = 1 * (rng.random(800) < expit(table @ [0.8, 0.4, 1.5] - 1.5))
            try:
                chains = fs.fit_target(
                    fs.Rank("y ~ ."), table, seed=1, sampler="metropolis"
                ).broadcast.sampling
                shares.append(min(chains.ess) / (4 * chains.draws))
            except UnsuitableDataError:
                shares.append(0)
        return np.mean(shares)

    assert effective_share() > 0.45
    monkeypatch.setattr(pilot, "_LEAST_PRIOR", 0.01)
    assert effective_share() < 0.45


def test_weights_whose_size_is_a_models_do_not_favour_the_sites_that_erred_one_way():
    """A site's sandwich grows with its estimate, as it does for a skewed predictor."""
    errors = np.random.default_rng(0).normal(size=400)

    def bias(sized):
        sites = (at_zero(np.exp([[0.6 * one]]), sized=sized).informed(np.eye(1)) for one in errors)
        sources = [
            Evidence(np.array([one]), site.covariance, np.eye(1), np.linalg.inv(site.information))
            for one, site in zip(errors, sites, strict=True)
        ]
        return abs(unpenalised(at_zero(np.eye(1)), sources, 1).z.item())

    assert bias(True) < 0.15 < bias(False)


def test_pooling_covers_when_the_targets_sandwich_is_too_small_only_with_its_floor():
    """All sites have a standard error of 1, and the target's sandwich says 0.4."""
    rng, eye, covered = np.random.default_rng(0), np.eye(2), []
    target = at_zero(0.16 * eye, 700, information=eye)
    for own in rng.normal(size=(30, 2)):
        sources = [Evidence(one - own, eye, eye, eye) for one in rng.normal(size=(6, 2))]
        found = (
            partially(one, sources, eye, None, True)
            for one in (with_steady_floor(target, sources, 2), target)
        )
        covered.append([
            np.abs(own + one.combination.z) < 1.96 * np.sqrt(np.diag(one.combination.covariance)) for one in found
        ])  # fmt: skip
    floored, plain = np.mean(covered, axis=(0, 2))
    assert floored > 0.85 > plain


def test_the_floor_leaves_out_a_source_that_is_plainly_unlike():
    eye = np.eye(2)
    target, far = at_zero(eye, information=eye), Evidence(np.full(2, 30.0), 9 * eye, eye, eye)
    np.testing.assert_allclose(with_steady_floor(target, [far], 2).covariance, eye)


def test_weights_on_noisy_sandwiches_cover_more_often_when_widened(monkeypatch):
    """Small sites with skewed errors, which send no model-based precision."""
    rng, q, n, studies = np.random.default_rng(0), 4, 200, []
    plan = SimpleNamespace(family=QuantileFamily(tau=0.75))

    def site():
        x = np.column_stack([np.ones(n), rng.normal(size=(n, q - 1))])
        found = CheckLoss(x, rng.exponential(size=n) + np.log(0.25), 0.75).optimum(None)
        return found.chart.centre, found.chart.basis @ found.quadratic().covariance @ found.chart.basis.T

    pool = [site() for _ in range(300)]
    for _ in range(300):
        errors, covariances = zip(*(pool[k] for k in rng.choice(len(pool), 12, replace=False)), strict=True)
        sources = [Evidence(errors[k] - errors[0], covariances[k], np.eye(q)) for k in range(1, 12)]
        sites = [at_zero(one, n) for one in covariances]
        studies.append((errors[0], unpenalised(sites[0], sources, q), sites))

    def coverage():
        found = [(own, calibrated.widened(combined, sites, plan)) for own, combined, sites in studies]
        return np.mean([np.abs(own + one.z) < 1.96 * np.sqrt(np.diag(one.covariance)) for own, one in found])

    widened = coverage()
    monkeypatch.setattr(calibrated, "_WEIGHT_NOISE", 0.0)
    assert widened - coverage() > 0.025


@pytest.mark.parametrize(
    ("part", "value", "sources"),
    [("_LEAST_TAIL", 1e-9, [8.0] * 6), ("_OUTLIER", 1e-30, [8.0])],
    ids=["tail", "outlier"],
)
def test_a_misleading_source_widens_the_robust_interval_less_than_without_a_part(
    part, value, sources, monkeypatch
):
    def width():
        found = intervals.robust_interval(0, 1, np.array(sources), np.full(len(sources), 0.2), 0, 0.95)
        return (found[1] - found[0]) / 3.92

    with_it = width()
    monkeypatch.setattr(intervals, part, value)
    assert with_it < width() - 0.05


@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_a_small_groups_upper_quantile_is_covered_only_with_its_open_end(monkeypatch):
    """A row of the group of eight is 20 higher with a chance of 0.2, so some samples show no such row."""
    rng, model = np.random.default_rng(0), fs.Quantile("y ~ group", tau=0.9)
    group, truth = 1 * (np.arange(300) < 8), 20 - 1.28
    outcomes = (rng.normal(size=300) + 20 * group * (rng.random(300) < 0.2) for _ in range(30))
    tables = (pd.DataFrame({"y": y, "group": group}) for y in outcomes)
    rules = fs.Disclosure(min_cell=1)
    fits = [fs.fit_target(model, table, seed=1, sampler="metropolis", disclosure=rules) for table in tables]

    def coverage():
        return np.mean([fit.summary().eval(f"conf_low < {truth} < conf_high")["group"] for fit in fits])

    assert coverage() > 0.9
    monkeypatch.setattr(estimate, "opened", lambda table, *_: table)
    assert coverage() < 0.9


def test_the_draws_drift_widens_a_rank_interval_more_where_the_objective_is_lopsided(monkeypatch):
    """The outcome is logistic in a normal predictor, which is entered as it is, or as its exponential."""

    def errors(entered):
        rng, found = np.random.default_rng(0), []
        for _ in range(12):
            x = rng.normal(0, [1, 1.5], (700, 2))
            table = pd.DataFrame(entered(x), columns=["a", "b"]).assign(
                y=1 * (rng.random(700) < expit(x @ [0.55, -0.25]))
            )
            found.append(
                fs.fit_target(fs.Rank("y ~ a + b"), table, seed=1, sampler="metropolis").cov.iloc[1, 1]
            )
        return np.sqrt(found)

    with warnings.catch_warnings(action="ignore", category=fs.FedstanWarning):
        counted = [errors(np.asarray), errors(np.exp)]
        monkeypatch.setattr(calibrated, "_DRIFT", 0.0)
        regular, lopsided = np.mean(np.divide(counted, [errors(np.asarray), errors(np.exp)]), axis=1)
    assert regular < 1.05 < lopsided


@pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
def test_an_interval_at_unit_length_holds_the_delta_methods_and_stays_on_the_scale():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 3)), columns=list("abc"))
    table["y"] = 1 * (rng.random(400) < expit(table @ [1.5, 0.3, 0]))
    found = fs.fit_target(fs.Rank("y ~ a + b + c"), table, seed=1, sampler="metropolis").summary()
    low, high = (found["estimate"] + sign * 1.959 * found["std_error"] for sign in (-1, 1))
    assert (found["conf_low"] < low).all()
    assert found["conf_high"].between(high.clip(upper=0.999), 1, inclusive="left").all()
    assert found.loc["a", "conf_low"] < low["a"] - 0.2 * found.loc["a", "std_error"]
