"""What CmdStan and the Metropolis sampler sample, against brute force."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

from fedstan.models.objective import Chart
from fedstan.models.quantile_objective import CheckLoss
from fedstan.models.rank_objective import Discordance
from fedstan.sampling.calibration import calibrate, literal_version
from fedstan.sampling.cmdstan import run_chains
from fedstan.sampling.posterior import Chains
from fedstan.sampling.samplers import SAMPLERS, Round


def check_loss_case(n, p=3, tau=0.3, digits=1):
    rng = np.random.default_rng(0)
    x = np.asfortranarray(np.column_stack([np.ones(n), rng.normal(size=(n, p - 1)).round(digits)]))
    y = (x.sum(axis=1) + rng.normal(size=n)).round(digits)

    def total(beta):
        residual = y - x @ beta
        return np.sum(np.maximum(tau * residual, (tau - 1) * residual))

    return CheckLoss(x, y, tau), total


def rank_case(levels, n=150):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n // 3, 3)) * [1, 100, 0.01]
    x = np.asfortranarray(np.repeat(x, 3, axis=0))  # equal rows, so scores tie at every point
    latent = x @ [1, 0.01, -50] + rng.normal(size=n)
    y = np.digitize(latent, np.quantile(latent, np.linspace(0, 1, levels + 1)[1:-1] ** 2)).astype(float)

    def total(beta):
        score = (x * beta).sum(axis=1)
        return np.sum((y[:, None] > y) & (score[:, None] <= score)) / (n - 1)

    return Discordance(x, y), total


CASES = {
    "quantile": lambda: check_loss_case(200),
    "quantile, folded": lambda: check_loss_case(20_000, digits=3),
    "binary": lambda: rank_case(2),
    "binary, many blocks": lambda: rank_case(2, n=1200),
    "counts": lambda: rank_case(6),
    "continuous": lambda: rank_case(150),
}


def stan_log_density_errors(objective, total, chart, temperature):
    program, data = objective.density(chart, temperature).stan()
    starts = np.zeros((2, chart.dimension))
    options = {"draws": 60, "warmup": 10, "step_size": 0.5, "max_depth": 2, "seed": 1}
    draws, log_density, _ = run_chains(
        program, {**data, "radius": 10, "stiffness": 1.2}, inits=starts, **options
    )
    exact = [-total(beta) / temperature for beta in chart.coefficients(draws.reshape(120, -1))]
    assert np.std(exact) > 0.1
    return log_density.ravel() - exact


@pytest.mark.parametrize("case", CASES)
def test_stan_log_density_is_the_exact_objective(case):
    objective, total = CASES[case]()
    chart, temperature = calibrate(objective, [], 1.0, np.random.default_rng(0))
    assert np.ptp(stan_log_density_errors(objective, total, chart, temperature)) < 1e-6


def test_stan_log_density_on_the_hemisphere():
    rng = np.random.default_rng(0)
    x = np.asfortranarray(rng.normal(size=(150, 3)))
    y = (x.sum(axis=1) + rng.normal(size=150) > 0).astype(float)
    objective = Discordance(x, y)
    chart = literal_version(objective, calibrate(objective, [], 1.0, rng)[0])

    def total(beta):
        assert np.linalg.norm(beta) == pytest.approx(1)
        return np.sum((y[:, None] > y) & ((x @ beta)[:, None] <= x @ beta)) / 149

    assert np.ptp(stan_log_density_errors(objective, total, chart, 0.5)) < 1e-6


@pytest.mark.parametrize(("sampler", "caution"), [("stan", -1), ("stan", 0), ("stan", 1), ("metropolis", 0)])
@pytest.mark.parametrize(
    "case", [lambda: check_loss_case(60, p=2), lambda: rank_case(2)], ids=["quantile", "rank"]
)
def test_draws_have_the_moments_that_quadrature_gives(case, sampler, caution):
    """Both samplers match one integral, and so each other, within four Monte Carlo errors."""
    objective, total = case()
    rng = np.random.default_rng(0)
    chart, temperature = calibrate(objective, [], 1.0, rng)
    axis = np.linspace(-5, 5, 141)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = grid[np.linalg.norm(grid, axis=1) <= 5]
    energy = np.array([total(beta) for beta in chart.coefficients(grid)]) / temperature

    def features(z):
        return np.array([z[..., 0], z[..., 1], z[..., 0] ** 2, z[..., 1] ** 2, z[..., 0] * z[..., 1]])

    expected = np.average(features(grid), axis=1, weights=np.exp(energy.min() - energy))
    draws, _ = SAMPLERS[sampler](
        objective.density(chart, temperature), Round(np.zeros((4, 2)), 4000, 5.0, caution), rng
    )
    errors = array_stats.mcse(features(draws))
    assert errors.max() < 0.05
    assert np.all(np.abs(features(draws).mean(axis=(1, 2)) - expected) < 4 * errors)


def test_a_draw_that_flips_a_folded_row_is_caught_and_sampled_again():
    objective, _ = check_loss_case(20_000, digits=3)
    rng = np.random.default_rng(0)
    chart, temperature = calibrate(objective, [], 1.0, rng)
    density = objective.density(chart, temperature)
    assert density.stan()[1]["n"] < 5000
    assert density.exact_at(rng.normal(size=(100, 3)))
    assert not density.exact_at(np.array([[12.0, 0, 0]]))

    narrow = Chart(chart.centre, chart.basis / 4)
    chains = Chains(objective, narrow, temperature, "metropolis", 50.0, rng)
    chains.begin(4, 400, stay_local=True)
    assert not chains.shortcuts
    spread = chains.chart.coefficients(chains.draws).reshape(-1, 3).std(axis=0)
    np.testing.assert_allclose(spread, np.linalg.norm(chart.basis, axis=1), rtol=0.25)
