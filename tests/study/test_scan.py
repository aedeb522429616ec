import json
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import fedstan as fs
from fedstan import scan
from fedstan.results.scan import q_values
from fedstan.study import steps as single
from fedstan.tables import extract

OPTIONS = {"seed": 5, "sampler": "metropolis"}
MEDIAN = fs.Quantile("y ~ x + z")
MODELS = [*scan.over_taus(MEDIAN, [0.25, 0.5, 0.75]), fs.Rank("event ~ x + z", scale="x")]
NAMES = ["y, tau=0.25", "y, tau=0.5", "y, tau=0.75", "event"]
SECRET = "<0.123"


def site(seed, n=400):
    rng = np.random.default_rng(seed)
    x, z, noise, other = rng.normal(size=(4, n))
    return pd.DataFrame({"x": x, "z": z, "y": x + noise, "w": other, "event": 2 * x + z + other > 0})


def spoiled(frame, column):
    return frame.assign(**{column: [SECRET, *frame[column][1:].astype(str)]})


TARGET, SOURCES = site(0), {"Leeds": site(1), "Oslo": site(2)}


@pytest.fixture(scope="module")
def fit():
    return scan.federate(MODELS, TARGET, SOURCES, workers=1, **OPTIONS)


@pytest.fixture(scope="module")
def steps():
    target = scan.fit_target(MODELS, TARGET, workers=1, **OPTIONS)
    return target, [scan.respond(target.broadcast, d, site=name, workers=1) for name, d in SOURCES.items()]


def test_each_result_is_the_single_models(fit):
    assert list(fit) == NAMES
    summary = fit.summary(0.9, "robust")
    assert list(summary)[:4] == ["model", "outcome", "tau", "term"]
    for name, model in zip(NAMES, MODELS, strict=True):
        alone = fs.federate(model, TARGET, SOURCES, **OPTIONS)
        expected, rows = alone.summary(0.9, "robust"), summary[summary["model"] == name].set_index("term")
        assert_frame_equal(rows[expected.columns], expected, rtol=1e-9)
        assert_frame_equal(fit[name].sites, alone.sites, rtol=1e-7)
        np.testing.assert_array_equal(rows["tau"], getattr(model, "tau", np.nan))
        assert set(rows["outcome"]) == {model.formula.split()[0]}


def test_three_steps_through_files(fit, steps, tmp_path):
    def reloaded(message):
        message.save(tmp_path / "file.json")
        return fs.load(tmp_path / "file.json")

    target, replies = steps
    broadcast = reloaded(target.broadcast)
    assert scan.respond(broadcast, SOURCES["Leeds"], site="Leeds", workers=1) == replies[0]
    combined = reloaded(scan.combine(broadcast, map(reloaded, replies)))
    assert_frame_equal(combined.summary(), fit.summary(), check_exact=True)
    assert_frame_equal(scan.combine(target, []).summary(), target.summary())
    assert all(repr(name) in replies[0].describe() and name in repr(combined) for name in NAMES)


def test_two_workers_give_the_same_numbers(steps):
    assert scan.fit_target(MODELS, TARGET, workers=2, **OPTIONS).broadcast == steps[0].broadcast


def test_a_dask_cluster_gives_the_same_numbers(fit):
    from distributed import LocalCluster

    # Even with no dashboard a scheduler serves status pages, by default on a fixed port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        found = scan.federate(MODELS, TARGET, SOURCES, cluster=cluster.scheduler_address, **OPTIONS)
    assert_frame_equal(found.summary(), fit.summary(), check_exact=True)


def test_the_default_sampler_is_stan():
    target = scan.fit_target(MODELS[:1], TARGET, seed=5)
    assert_frame_equal(target[NAMES[0]].summary(), fs.fit_target(MODELS[0], TARGET, seed=5).summary())
    assert target[NAMES[0]].broadcast.sampling.sampler == "stan"


def test_each_table_is_read_once(monkeypatch, tmp_path):
    read, original = [], extract.open_sheet
    monkeypatch.setattr(extract, "open_sheet", lambda path, how: read.append(path) or original(path, how))
    paths = [tmp_path / "target.csv", tmp_path / "source.csv"]
    TARGET.to_csv(paths[0], index=False)
    SOURCES["Leeds"].to_csv(paths[1], index=False)
    assert len(scan.federate(MODELS, paths[0], {"Leeds": paths[1]}, workers=1, **OPTIONS)) == 4
    assert read == paths


def test_failures_are_local_in_full_and_stay_out_of_files(tmp_path):
    models = {name: fs.Quantile(f"{name} ~ x") for name in ("y", "w", "z")}
    target, sources = spoiled(TARGET, "w"), {**SOURCES, "Leeds": spoiled(SOURCES["Leeds"], "z")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = scan.federate(models, target, sources, workers=1, **OPTIONS)
        own = scan.fit_target(models, target, workers=1, **OPTIONS)
        reply = scan.respond(own.broadcast, sources["Leeds"], site="Leeds", workers=1)
    assert sum(SECRET in str(warning.message) for warning in caught) == 4
    assert list(fit) == ["y", "z"]
    assert fit["z"].sites["status"].tolist() == ["declined", "borrowed"]
    assert fit.failures[["model", "site"]].to_numpy().tolist() == [["w", "target"], ["z", "Leeds"]]
    assert fit.failures["reason"].str.contains(SECRET).all()
    with pytest.raises(fs.FedstanError, match=f"'w' failed.*{SECRET}"):
        fit["w"]
    for message in (own.broadcast, reply, fit):
        message.save(tmp_path / "file.json")
        assert SECRET not in (tmp_path / "file.json").read_text()
    assert_frame_equal(fs.load(tmp_path / "file.json").failures.iloc[:, :2], fit.failures.iloc[:, :2])


def test_an_unexpected_error_in_one_model_spares_the_rest(monkeypatch):
    original = single.fit
    monkeypatch.setattr(single, "fit", lambda m, *a, **k: original(m, *a, **k) if m.tau < 0.5 else 1 / 0)
    with pytest.warns(fs.FedstanWarning, match="'y, tau=0.5'.* failed: Unexpected ZeroDivisionError"):
        assert list(scan.fit_target(MODELS[:2], TARGET, workers=1, **OPTIONS)) == NAMES[:1]


def test_a_tiny_source_declines_but_the_wrong_table_is_an_error(steps):
    broadcast = steps[0].broadcast
    with pytest.warns(fs.FedstanWarning, match="failed"):
        reply = scan.respond(broadcast, site(3, n=5), site="Tiny")
    assert all(one.reply.declined for one in reply.models)
    with pytest.raises(fs.FedstanError, match=r"Every model failed at 'Leeds'.*no column 'x'"):
        scan.respond(broadcast, TARGET.drop(columns="x"), site="Leeds")


def test_custom_objectives_come_from_each_site():
    model = fs.Custom("y ~ x", lambda theta, x, y: abs(y - x @ theta), name="absolute")
    target = scan.fit_target([model], TARGET, **OPTIONS)
    with pytest.raises(fs.FedstanError, match="Code never travels"):
        scan.respond(target.broadcast, SOURCES["Oslo"], site="Oslo")
    reply = scan.respond(target.broadcast, SOURCES["Oslo"], site="Oslo", models=[model])
    alone = fs.respond(target["y"].broadcast, SOURCES["Oslo"], site="Oslo", model=model)
    np.testing.assert_allclose(reply.models[0].reply.summary.score, alone.summary.score)


def test_messages_that_do_not_belong_together_are_refused(steps):
    target, replies = steps
    other = scan.fit_target(MODELS[:1], TARGET, **OPTIONS)
    for call, message in [
        (lambda: scan.combine(other, replies), "another scan"),
        (lambda: scan.combine(target, replies[:1] * 2), "two replies"),
        (lambda: scan.combine(target, replies, borrow=["Rome"]), "'Rome'"),
        (lambda: scan.combine(target, [replies[0].models[0].reply]), "fs.scan.respond"),
        (lambda: scan.respond(target.broadcast, TARGET, site="target"), "name of its own"),
        (lambda: scan.federate(MODELS, TARGET, {"Target": TARGET}), "distinct names"),
        (lambda: scan.fit_target([MEDIAN, MEDIAN], TARGET), "2 models would be named"),
        (lambda: scan.fit_target([], TARGET), "models is empty"),
        (lambda: scan.fit_target({1: MEDIAN}, TARGET), "printable text"),
        (lambda: scan.over_taus(MODELS, [0.5]), "Only fs.Quantile"),
        (lambda: target["y, tau=0.50"], "Did you mean 'y, tau=0.5'"),
    ]:
        with pytest.raises(fs.FedstanError, match=message):
            call()


@pytest.mark.parametrize(
    ("which", "change", "message"),
    [
        (0, lambda d: d["models"].pop(), "changed after its id"),
        (0, lambda d: d["models"][0]["broadcast"]["centre"].reverse(), "changed after its id"),
        (0, lambda d: d.update(version=4), "upgrade"),
        (1, lambda d: d["models"][1].update(name=NAMES[0]), "same name"),
        (1, lambda d: d["models"][1]["reply"].update(site="Oslo"), "must come from 'Leeds'"),
        (1, lambda d: d["models"].reverse(), "another broadcast"),
        (1, lambda d: d["models"].pop(), "another scan"),
    ],
)
def test_altered_files_are_refused(which, change, message, steps, tmp_path):
    paths = [tmp_path / "broadcast.json", tmp_path / "reply.json"]
    steps[0].broadcast.save(paths[0])
    steps[1][0].save(paths[1])
    document = json.loads(paths[which].read_text())
    change(document)
    paths[which].write_text(json.dumps(document))
    with pytest.raises(fs.FedstanError, match=message):
        scan.combine(fs.load(paths[0]), [fs.load(paths[1])])


def test_q_values_match_r(fit, tmp_path):
    summary = fit.summary()
    assert summary["p_value"].isna().sum() == 1  # the rank model's anchor
    summary.to_csv(tmp_path / "table.csv")
    code = (
        "t <- read.csv('table.csv'); "
        "write.csv(ave(t$p_value, t$term, FUN = function(p) p.adjust(p, 'BH')), 'adjusted.csv')"
    )
    subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
    np.testing.assert_allclose(summary["q_value"], pd.read_csv(tmp_path / "adjusted.csv")["x"], rtol=1e-10)
    assert (summary["q_value"] > summary["p_value"]).any()


@settings(max_examples=50)
@given(st.lists(st.floats(0, 1) | st.just(np.nan), max_size=15))
def test_q_values_follow_their_definition(values):
    p = np.array(values, float)
    tested = np.count_nonzero(~np.isnan(p))
    expected = [min((tested * t / np.sum(p <= t) for t in p[p >= own]), default=np.nan) for own in p]
    np.testing.assert_allclose(q_values(p), expected, atol=1e-300)


def test_grids_keep_the_rest_of_the_model():
    base = fs.Quantile("log(`a~b`) ~ x + `c~d`", site_specific=["Intercept"])
    models = scan.over_outcomes(scan.over_taus(base, [0.1, 0.9]), ["y", "21001-0.0"])
    assert models == [
        fs.Quantile(f"{left} ~ x + `c~d`", tau=tau, site_specific=["Intercept"])
        for left in ("y", "`21001-0.0`")
        for tau in (0.1, 0.9)
    ]


def test_the_plot_draws_both_curves_against_tau(fit, tmp_path):
    assert len(fit.plot(tmp_path / "taus.png").axes) == 3
    (axes,) = fit.plot(terms="x", level=0.8).axes
    own, combined = axes.lines[:2]
    assert list(combined.get_xdata()) == [0.25, 0.5, 0.75]
    assert list(own.get_ydata()) == [fit[name].target.params["x"] for name in NAMES[:3]]
    assert list(combined.get_ydata()) == [fit[name].params["x"] for name in NAMES[:3]]
    limits = fit.summary(0.8).query("outcome == 'y' and term == 'x'")[["conf_low", "conf_high"]]
    assert set(axes.collections[1].get_paths()[0].vertices[:, 1]) == set(limits.to_numpy().flat)
    with pytest.raises(fs.FedstanError, match="no curve"):
        fit.plot(outcomes=["event"])
