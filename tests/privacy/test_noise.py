"""What the noise costs, and that asking again or in other coordinates gains nothing."""

import numpy as np
import pandas as pd
import pytest
from exchange_helpers import reload, resealed
from simulated import QUANTILE, RANK, both_models, site

import fedstan as fs
from fedstan.exchange import chart_of

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
FAST = {"seed": 1, "sampler": "metropolis"}
EXACT, POLICY = fs.Disclosure(min_cell=1), fs.Disclosure(policy="all-of-us")


def own(broadcast, reply):
    """A source's coefficients, their covariance and its information, whatever the coordinates."""
    found, chart = reply.summary.quadratic(), chart_of(broadcast)
    back = np.linalg.inv(chart.basis)
    estimate = chart.coefficients(-np.linalg.solve(found.curvature, found.score))
    return estimate, chart.basis @ found.covariance @ chart.basis.T, back.T @ found.information @ back


@pytest.mark.parametrize(**both_models)
@pytest.mark.parametrize(
    ("rules", "most"), [(fs.Disclosure(), 0.1), (POLICY, 0.25)], ids=["default", "policy"]
)
def test_estimates_and_widths_barely_move(model, rules, most):
    rng = np.random.default_rng(0)
    for _ in range(4):
        target, sources = site(model, rng, 437), {name: site(model, rng, 811) for name in "abc"}
        exact, blurred = (
            fs.federate(model, target, sources, disclosure=one, borrow="all", **FAST)
            for one in (EXACT, rules)
        )
        for before, after in (
            (exact.summary(), blurred.summary()),
            (exact.target.summary(), blurred.target.summary()),
        ):
            moves = (after["estimate"] - before["estimate"]).abs() / before["std_error"]
            assert 1e-4 < moves.max() < most
            np.testing.assert_allclose(after["std_error"], before["std_error"], rtol=0.03)


def test_the_same_rows_give_the_same_noise_in_any_order_and_coordinates(tmp_path):
    rng = np.random.default_rng(0)
    rows = site(QUANTILE, rng, 500)
    first, second = (fs.fit_target(QUANTILE, site(QUANTILE, rng, 300), **FAST).broadcast for _ in range(2))
    turned = first.model_dump(mode="json")
    turned["basis"] = (first.basis @ np.linalg.qr(rng.normal(size=(4, 4)))[0]).tolist()
    expected = own(first, fs.respond(first, rows, site="s"))
    assert fs.respond(first, rows, site="s") == fs.respond(first, rows, site="s")
    for broadcast, data in (first, rows[::-1]), (second, rows), (reload(tmp_path, resealed(turned)), rows):
        for again, before in zip(
            own(broadcast, fs.respond(broadcast, data, site="s")), expected, strict=True
        ):
            np.testing.assert_allclose(again, before, atol=1e-6 * np.abs(before).max())


def test_a_change_too_small_to_alter_the_key_is_hidden_too():
    rng = np.random.default_rng(0)
    rows, broadcast = (
        site(QUANTILE, rng, 500),
        fs.fit_target(QUANTILE, site(QUANTILE, rng, 300), **FAST).broadcast,
    )
    nudged = rows.assign(a=rows["a"] + 1e-10 * (rows.index == 0))
    before, after = (own(broadcast, fs.respond(broadcast, one, site="s"))[2] for one in (rows, nudged))
    assert np.abs(after - before).max() / before[0, 0] > 100 * 1e-10 / 500


def test_a_broadcasts_basis_and_scales_are_not_exact():
    rows = site(RANK, np.random.default_rng(0), 500)
    model, x = fs.Rank("y ~ a + b + c"), rows[["a", "b", "c"]]
    exact, blurred = (fs.fit_target(model, rows, disclosure=one, **FAST).broadcast for one in (EXACT, None))
    np.testing.assert_allclose(exact.model.spread, x.std())
    assert 1e-5 < np.abs(blurred.model.spread / x.std() - 1).max() < 0.01
    # The exact plane is at right angles to the predictors' covariance with the score.
    normals = pd.DataFrame([np.cross(*np.transpose(one.basis)) for one in (exact, blurred)])
    normals = normals.div(normals[0], axis=0)
    assert 1e-4 < np.abs(normals.loc[1] - normals.loc[0]).max() < 0.1
    np.testing.assert_allclose(blurred.summary.quadratic().covariance, np.eye(2), atol=1e-9)


def test_a_polynomials_constants_do_not_depend_on_the_extremes():
    rows = site(QUANTILE, np.random.default_rng(0), 400)
    further = rows.assign(a=rows["a"].mask(rows["a"] == rows["a"].max(), rows["a"].max() + 0.6))

    def change(rules):
        fits = (
            fs.fit_target(fs.Quantile("y ~ poly(a, 3)"), one, disclosure=rules, **FAST)
            for one in (rows, further)
        )
        first, second = (fit.broadcast.coding.polynomials[0].centers[-1] for fit in fits)
        return abs(first - second)

    assert change(fs.Disclosure(min_cell=10)) < 0.04 < change(EXACT)
