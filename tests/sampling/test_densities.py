"""What CmdStan and the Metropolis sampler sample, against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from brute_force import CASES, calibrate, check_loss_case, rank_case, rank_objective

from fedstan.approximation.chart import Chart
from fedstan.errors import FedstanError
from fedstan.inference.literal import coordinates
from fedstan.sampling.posterior import Chains
from fedstan.sampling.samplers import SAMPLERS, Round
from fedstan.toolchain.chains import run_chains
from fedstan.toolchain.programs import program_source


def stan_log_density_errors(objective, total, chart, temperature, pull):
    program = objective.density(chart, temperature).stan()
    starts = np.zeros((2, chart.dimension))
    options = {"draws": 60, "warmup": 10, "step_size": 0.5, "max_depth": 2, "seed": 1}
    draws, log_density, _ = run_chains(
        program_source(program.name),
        {**program.data, "radius": 10, "stiffness": 1.2, "pull": pull},
        inits=starts,
        **options,
    )
    exact = [-total(beta) / temperature for beta in chart.coefficients(draws.reshape(120, -1))]
    assert np.std(exact) > 0.1
    return (log_density + np.sum(draws @ pull * draws, axis=-1) / 2).ravel() - exact


@pytest.mark.parametrize("case", CASES)
def test_stan_log_density_is_the_exact_objective(case):
    objective, total = CASES[case]()
    chart, temperature, pull = calibrate(objective)
    assert np.ptp(stan_log_density_errors(objective, total, chart, temperature, pull)) < 1e-6


@pytest.mark.parametrize("levels", [2, 6, 1200])
def test_the_large_rank_program_draws_what_the_plain_one_does(levels):
    objective, _ = rank_case(levels, n=1200)
    chart, temperature, pull = calibrate(objective)
    fast, plain = (objective.density(chart, temperature, shortcuts=shortcuts) for shortcuts in (True, False))
    assert (fast.stan().name, plain.stan().name) == ("rank_large", "rank")
    plan = Round(np.zeros((2, 2)), 200, 10.0, pull)
    draws = [SAMPLERS["stan"](density, plan, np.random.default_rng(1))[0] for density in (fast, plain)]
    assert draws[0].std() > 0.5
    np.testing.assert_allclose(*draws, atol=1e-9)


@pytest.mark.parametrize("case", ["binary", "binary, large"])
def test_a_rank_program_that_counts_wrongly_is_an_error(case):
    objective, _ = CASES[case]()
    chart, temperature, pull = calibrate(objective)
    density = objective.density(chart, temperature)
    wrong = replace(density, stan=objective.density(chart.moved(np.ones(2), np.eye(2)), temperature).stan)
    with pytest.raises(FedstanError, match=r"Stan's count.*metropolis"):
        SAMPLERS["stan"](wrong, Round(np.zeros((2, 2)), 100, 10.0, pull), np.random.default_rng(1))


def test_stan_log_density_on_the_hemisphere():
    rng = np.random.default_rng(0)
    x = np.asfortranarray(rng.normal(size=(150, 3)))
    y = (x.sum(axis=1) + rng.normal(size=150) > 0).astype(float)
    objective = rank_objective(x, y)
    chart = coordinates(calibrate(objective)[0])

    def total(beta):
        assert np.linalg.norm(beta) == pytest.approx(1)
        return np.sum((y[:, None] > y) & ((x @ beta)[:, None] <= x @ beta)) / 149

    assert np.ptp(stan_log_density_errors(objective, total, chart, 0.5, np.zeros((2, 2)))) < 1e-6


@pytest.mark.parametrize(("sampler", "caution"), [("stan", -1), ("stan", 0), ("stan", 1), ("metropolis", 0)])
@pytest.mark.parametrize(
    "case", [lambda: check_loss_case(60, p=2), lambda: rank_case(2)], ids=["quantile", "rank"]
)
def test_draws_have_the_moments_that_quadrature_gives(case, sampler, caution):
    """Both samplers match one integral, and so each other, within four Monte Carlo errors."""
    objective, total = case()
    rng = np.random.default_rng(0)
    chart, temperature, pull = calibrate(objective)
    axis = np.linspace(-5, 5, 141)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = grid[np.linalg.norm(grid, axis=1) <= 5]
    energy = np.array([total(beta) for beta in chart.coefficients(grid)]) / temperature
    energy += np.sum(grid @ pull * grid, axis=1) / 2

    def features(z):
        return np.array([z[..., 0], z[..., 1], z[..., 0] ** 2, z[..., 1] ** 2, z[..., 0] * z[..., 1]])

    expected = np.average(features(grid), axis=1, weights=np.exp(energy.min() - energy))
    draws, _ = SAMPLERS[sampler](
        objective.density(chart, temperature), Round(np.zeros((4, 2)), 4000, 5.0, pull, caution), rng
    )
    errors = array_stats.mcse(features(draws))
    assert errors.max() < 0.05
    assert np.all(np.abs(features(draws).mean(axis=(1, 2)) - expected) < 4 * errors)


def test_a_draw_that_flips_a_folded_row_is_caught_and_sampled_again():
    objective, _ = check_loss_case(20_000, digits=3)
    rng = np.random.default_rng(0)
    chart, temperature, pull = calibrate(objective)
    density = objective.density(chart, temperature)
    assert density.stan().data["n"] < 5000
    assert density.exact_at(rng.normal(size=(100, 3)))
    assert not density.exact_at(np.array([[12.0, 0, 0]]))

    narrow = Chart(chart.centre, chart.basis / 4)
    chains = Chains(objective, narrow, temperature, "metropolis", 50.0, rng, pull)
    chains.begin(4, 400)
    assert not chains.shortcuts
    spread = chains.chart.coefficients(chains.draws).reshape(-1, 3).std(axis=0)
    np.testing.assert_allclose(spread, np.linalg.norm(chart.basis, axis=1), rtol=0.25)
