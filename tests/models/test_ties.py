"""What the quantile model does with an outcome's ties."""

import numpy as np
import pandas as pd
import pytest

import fedstan as fs
from fedstan.cli.options import ModelOptions
from fedstan.models.quantile.heaps import spread_ties
from fedstan.models.quantile.model import QuantileFamily

FAST = {"seed": 1, "sampler": "metropolis"}


def scores(n=800):
    rng = np.random.default_rng(0)
    treated = rng.integers(0, 2, n)
    return pd.DataFrame(
        {
            "treated": treated,
            "score": np.minimum(rng.normal(90 + 7 * treated, 12).round(), 100),
            "w": rng.lognormal(0, 0.7, n),
            "home": rng.choice([f"h{at}" for at in range(200)], n),
        }
    )


def objective(model, data):
    family, _, design = QuantileFamily.freeze(model, data, 1)
    return family.objective(design, None, sampled=True)


@pytest.mark.parametrize(("sign", "tau", "end"), [(1, 0.9, "ceiling"), (-1, 0.1, "floor")])
def test_a_quantile_on_a_limit_is_that_limit(sign, tau, end):
    rows = scores().assign(score=lambda rows: sign * rows.score)
    with pytest.warns(fs.FedstanWarning, match=f"at its {end}, and this quantile lies on it"):
        fit = fs.fit_target(fs.Quantile("score ~ treated", tau=tau), rows, **FAST)
    np.testing.assert_allclose(fit.params, [100 * sign, 0], atol=0.01)


def test_a_ceiling_stays_beside_a_stray_value_and_no_heap_passes_the_ends():
    y = np.repeat([0.0, 1, 10, 20, 30, 31], [30, 100, 100, 100, 100, 2])
    x = np.ones((len(y), 1))
    spread = spread_ties(y, x, x.T @ x)
    np.testing.assert_array_equal(spread[y >= 30], y[y >= 30])
    assert spread.min() == 0
    assert len(set(spread[y == 10])) == 100


@pytest.mark.filterwarnings("ignore:The outcome has heavy ties")
def test_the_objective_says_whether_ties_were_spread():
    rows, model = scores(), fs.Quantile("score ~ treated + offset(w)")
    assert objective(model, rows).ties_spread
    assert not objective(model, rows.assign(score=rows.score + rows.w)).ties_spread
    as_it_is = objective(fs.Quantile("score ~ treated", spread_ties=False), rows)
    assert not as_it_is.ties_spread
    np.testing.assert_array_equal(as_it_is.y, rows.score)


def test_without_spreading_the_fit_is_quantregs(run_r, tmp_path):
    rows = fs.datasets.nhanes()[:1500]
    rows.to_csv(tmp_path / "rows.csv")
    run_r("write(coef(quantreg::rq(sbp ~ age + bmi, 0.75, read.csv('rows.csv'))), 'rq.txt')")
    fit = fs.fit_target(fs.Quantile("sbp ~ age + bmi", tau=0.75, spread_ties=False), rows, **FAST)
    assert not fit.broadcast.model.spread_ties
    assert np.abs((fit.params - np.loadtxt(tmp_path / "rq.txt")) / fit.summary()["std_error"]).max() < 0.5


@pytest.mark.filterwarnings("ignore:The outcome has heavy ties")
@pytest.mark.parametrize("drawn", [{"weights": "w"}, {"cluster_by": "home"}])
def test_the_order_of_rows_does_not_move_the_fit(drawn):
    model, rows = fs.Quantile("score ~ treated", tau=0.3), scores()
    first, second = (
        fs.fit_target(model, fs.Table(table, **drawn), **FAST).summary()[["estimate", "std_error"]]
        for table in (rows, rows.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-6)


def test_the_option_is_checked_and_reaches_the_shell():
    with pytest.raises(fs.FedstanError, match="spread_ties is 'no'"):
        fs.Quantile("y ~ x", spread_ties="no")
    assert not ModelOptions(model="quantile", formula="y ~ x", spread_ties=False).stated().spread_ties
    with pytest.raises(fs.FedstanError, match="--no-spread-ties does not apply to the rank model"):
        ModelOptions(model="rank", formula="y ~ x + z", spread_ties=False).stated()
