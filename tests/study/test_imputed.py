"""Completed copies of a site's rows, pooled by Rubin's rules."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from incomplete import EXACT, FAST, MEDIAN, SCORE, TRUTH, answer, completed, lacking, like, site
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
SAMPLES = Path(__file__).parents[1] / "samples"


def imputed(rows, **options):
    return fs.Table(rows, imputed_by=".imp", **options)


def copies(long):
    return [one.drop(columns=".imp") for at, one in long.groupby(".imp") if at]


@pytest.fixture(scope="module")
def sent():
    return fs.fit_target(MEDIAN, site(np.random.default_rng(0)), **FAST).broadcast


@pytest.fixture
def long():
    rng = np.random.default_rng(1)
    return completed(rng, lacking(rng, site(rng)))


def test_a_reply_is_what_mice_makes_of_the_replies_of_its_copies(sent, long, run_r, tmp_path):
    each = [answer(sent, one, disclosure=EXACT) for one in copies(long)]
    np.savetxt(tmp_path / "each.txt", [[*estimate, *covariance.diagonal()] for estimate, covariance in each])
    run_r("""
        each <- read.table("each.txt")
        pooled <- sapply(1:4, \\(j) unlist(mice::pool.scalar(each[[j]], each[[j + 4]], 600, 4)[c("qbar", "t", "df")]))
        write.table(pooled, "pooled.txt", row.names = FALSE, col.names = FALSE)
    """)
    means, variances, freedoms = np.loadtxt(tmp_path / "pooled.txt")
    estimate, covariance = answer(sent, imputed(long), disclosure=EXACT)
    assert estimate == pytest.approx(means)
    assert covariance.diagonal() == pytest.approx(variances)
    summary = fs.respond(sent, imputed(long), site="s", disclosure=EXACT).summary
    assert summary.drawn.freedom == float(f"{freedoms.min():.2g}")
    assert (summary.rows.read, summary.rows.used, summary.copies) == (600, 600, 5)


@pytest.mark.parametrize("design", [{}, {"weights": "w", "cluster_by": "family", "adjust_for": ["c"]}])
def test_imputing_removes_the_bias_and_its_errors_are_not_too_small(sent, design):
    rng, count = np.random.default_rng(2), 40
    found = [answer(sent, imputed(completed(rng, lacking(rng, site(rng))), **design)) for _ in range(count)]
    z = np.array([(estimate - TRUTH) / np.sqrt(covariance.diagonal()) for estimate, covariance in found])
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert z.std(axis=0).max() < 1 + 3 / np.sqrt(2 * count)


@pytest.mark.parametrize(("model", "sampler"), [(MEDIAN, "stan"), (SCORE, "metropolis")])
def test_the_target_pools_its_fits_to_the_copies(long, model, sampler, tmp_path):
    options = {"seed": 1, "sampler": sampler, "disclosure": EXACT}
    each = [fs.fit_target(model, one, **options) for one in copies(long)]
    estimates = np.array([one.params for one in each])
    errors = np.sqrt(
        np.mean([np.diag(one.cov) for one in each], axis=0) + 1.2 * estimates.var(axis=0, ddof=1)
    )
    own = fs.fit_target(model, imputed(long), **options)
    assert (np.abs(own.params - estimates.mean(axis=0)) <= 0.15 * errors).all()
    assert own.summary()["std_error"].to_numpy() == pytest.approx(errors, rel=0.1)
    assert (np.abs(own.draws.mean() - own.params) <= 0.3 * errors).all()
    rng = np.random.default_rng(3)
    reply = fs.respond(own.broadcast, imputed(completed(rng, lacking(rng, site(rng)))), site="s")
    fs.combine(own, [reply], borrow="partial").save(tmp_path / "fit.json")
    assert "each site pooled 5 imputed copies" in " ".join(repr(fs.load(tmp_path / "fit.json")).split())


@pytest.mark.parametrize("model", [MEDIAN, SCORE])
def test_with_no_value_missing_nothing_changes(model):
    rng = np.random.default_rng(4)
    rows = site(rng)
    long = completed(rng, lacking(rng, rows, "c"), column="c")
    first, second = (fs.fit_target(model, one, **FAST).broadcast for one in (rows, imputed(long)))
    assert first == second
    assert fs.respond(first, rows, site="s") == fs.respond(first, imputed(long), site="s")


@settings(max_examples=6)
@given(seed=st.integers(0, 2**32), original=st.booleans(), by_id=st.booleans())
def test_the_layout_of_the_copies_does_not_count(sent, seed, original, by_id):
    rng = np.random.default_rng(seed)
    long = completed(rng, lacking(rng, site(rng)), 3)
    mixed = long[original | (long[".imp"] > 0)].sample(frac=1, random_state=rng)
    table = imputed(mixed.rename(columns={".id": "who"}), id="who") if by_id else imputed(mixed)
    for first, second in zip(answer(sent, imputed(long)), answer(sent, table), strict=True):
        assert first == pytest.approx(second, abs=1e-6)


def changed(long, column, value, row=-1):
    return long.assign(**{column: long[column].mask(long.index == long.index[row], value)})


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda d: d[:-1], "Copy 5 has 599 rows"),
        (lambda d: changed(d, ".id", 10**6), "Copy 5 holds other people"),
        (lambda d: changed(d, ".id", 1, row=0), "missing or repeated"),
        (lambda d: changed(d, "a", 0.123), "1 observed values of 'a'"),
        (lambda d: changed(d[600:], "a", np.nan), "missing for different people"),
        (lambda d: changed(d[600:], "w", 2), "how the rows were drawn"),
        (lambda d: changed(d, ".imp", np.nan), "number of its copy"),
        (lambda d: d[d[".imp"] < 2], "fewer than two completed copies"),
        (lambda d: d[600:].drop(columns=".id").sample(frac=1, random_state=0), "Nearly every row differs"),
        (lambda d: d.drop(columns=".imp"), r"\.imp"),
    ],
)
def test_copies_that_do_not_match_are_refused(sent, long, spoil, said):
    with pytest.raises(fs.FedstanError, match=said):
        answer(sent, imputed(spoil(long), weights="w"))
    assert fs.check(sent, imputed(spoil(long), weights="w"))["message"].str.contains(said).any()


def test_stacked_copies_never_pass_as_independent_rows(sent, long):
    for step in (lambda d: answer(sent, d), lambda d: fs.fit_target(MEDIAN, d, **FAST)):
        with pytest.raises(fs.FedstanError, match=r"imputed_by='\.imp'"):
            step(long)
    for rows in (long, long.sort_values([".id", ".imp"], kind="stable")):
        with pytest.warns(fs.FedstanWarning, match="same people several times"):
            answer(sent, rows.drop(columns=[".imp", ".id"]))
    assert not fs.respond(sent, long[long[".imp"] == 1], site="s").warnings
    with pytest.raises(fs.FedstanError, match="one row for each person"):
        fs.combine(sent, []).performance(imputed(long))


def test_a_dot_leaves_out_the_numbers_of_copies_and_people(long):
    own = fs.fit_target(fs.Quantile("y ~ ."), imputed(long[["y", "b", ".imp", ".id"]]), **FAST)
    assert own.params.index.tolist() == ["Intercept", "b"]


def test_a_scan_links_its_taus_with_the_pooled_errors(long):
    models = fs.scan.over_taus(MEDIAN, [0.3, 0.7])
    sent = fs.scan.fit_target(models, site(np.random.default_rng(5)), workers=1, **FAST).broadcast
    reply = fs.scan.respond(sent, imputed(long), site="s", disclosure=EXACT, workers=1)
    own = reply.models[0].reply.summary.quadratic().covariance
    assert np.array(reply.links[0].covariance)[:4, :4] == pytest.approx(own, abs=1e-4)


@pytest.mark.parametrize("name", ["v1/quantile", "v2/rank"])
def test_an_earlier_release_can_read_the_reply(name):
    sent, rng = fs.load(SAMPLES / f"{name}-broadcast.json"), np.random.default_rng(6)
    rows = like(sent, rng)
    column = rows.iloc[:, 1:].select_dtypes(float).columns[0]
    rows.loc[:149, column] = None
    reply = fs.respond(
        sent, imputed(completed(rng, rows, column=column, using=rows.columns[:1])), site="late"
    )
    assert reply.version <= sent.version
    assert any("Rubin's rules" in line for line in reply.warnings)


def test_the_shell_splits_a_pooled_table_of_copies(long, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long.assign(place=np.where(long[".id"] < 300, "A", "B")).to_csv("rows.csv", index=False)
    line = "run rows.csv --model quantile --formula y~a+b --site-column place --target A --sampler metropolis"
    done = CliRunner().invoke(app, f"{line} --imputed-by .imp --borrow all --seed 1".split())
    assert done.exit_code == 0, done.output
    assert "300 of 300 rows used (5 imputed copies)" in done.output
