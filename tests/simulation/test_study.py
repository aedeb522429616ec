import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import fedstan as fs
from fedstan.simulation import Design, Study, run_study
from fedstan.simulation.replication import Plan

METHODS = ("target", "adaptive", "all", "oracle", "robust", "meta")
OPTIONS = {"sizes": [150], "replications": 4, "seed": 3, "workers": 1}


def small_design(far=3.0, hook=lambda target: target):
    """Built from closures, which workers must be able to receive."""

    def site(rng, n, slope):
        x = rng.normal(size=n)
        return pd.DataFrame({"x": x, "y": slope * x + rng.normal(size=n)})

    def generate(rng, n):
        return hook(site(rng, n, 1)), {"same": site(rng, n, 1), "far": site(rng, n, far)}

    return Design("small", fs.Quantile("y ~ x"), generate, {"x": 1, "Intercept": 0}, ["same"])


def assert_same(first, second):
    for name in ("estimates", "statistics", "failures", "warnings"):
        assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


@pytest.fixture(scope="module")
def study():
    return run_study(small_design(), **OPTIONS)


def test_each_method_is_the_public_function_on_the_same_data():
    design = small_design()
    study = run_study(design, **OPTIONS | {"replications": 1}, methods=METHODS, level=0.9)
    rng, seed = Plan({}, 3, (), "metropolis", fs.Settings(), 0.9).randomness(("small", 150, 1))
    data, sources = design.generate(rng, 150)
    target = fs.fit_target(design.model, data, seed=seed, sampler="metropolis")
    replies = [fs.respond(target.broadcast, frame, site=name) for name, frame in sources.items()]
    fit = fs.combine(target, replies)
    with pytest.warns(fs.FedstanWarning):
        everything = fs.combine(target, replies, borrow="all")
    expected = {
        "target": target.summary(0.9),
        "adaptive": fit.summary(0.9),
        "all": everything.summary(0.9),
        "oracle": fs.combine(target, replies, borrow=["same"]).summary(0.9),
        "robust": fit.summary(0.9, "robust"),
        "meta": fs.meta_analyse(target, sources).summary(0.9),
    }
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    for method, table in expected.items():
        found = study.estimates[study.estimates["method"] == method].set_index("term")
        np.testing.assert_allclose(found.loc[table.index, columns], table[columns], rtol=1e-8)
    columns = ["statistic", "p_value", "weight"]
    np.testing.assert_allclose(study.statistics[columns], fit.sites[columns], rtol=1e-6)
    assert study.statistics["eligible"].tolist() == [True, False]
    assert "'far'" in study.warnings.query("step == 'all'")["message"].item()


def test_two_workers_give_the_same_numbers(study):
    assert_same(run_study(small_design(), **OPTIONS | {"workers": 2}), study)


def test_a_dask_cluster_gives_the_same_numbers(study):
    from distributed import LocalCluster

    # Even with no dashboard a scheduler serves status pages, by default on a fixed port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        found = run_study(small_design(), **OPTIONS | {"workers": None}, cluster=cluster.scheduler_address)
    assert_same(found, study)


def test_a_replication_depends_only_on_seed_design_size_and_number(study):
    designs = [replace(small_design(), name="other"), small_design()]
    larger = run_study(
        designs, sizes=[120, 150], replications=2, seed=3, methods="target", workers=1
    ).estimates
    part = larger.query("design == 'small' and n == 150").reset_index(drop=True)
    assert_frame_equal(
        part, study.estimates.query("method == 'target' and replication < 3").reset_index(drop=True)
    )
    assert larger["estimate"].is_unique
    reseeded = run_study(small_design(), **OPTIONS | {"seed": 4}, methods="target")
    assert not set(reseeded.estimates["estimate"]) & set(study.estimates["estimate"])


def test_resume_after_an_interrupt_and_a_torn_line(study, tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def counted(stop):
        def hook(target):
            calls.append(1)
            if len(calls) == stop:
                raise KeyboardInterrupt
            return target

        calls.clear()
        return small_design(hook=hook)

    with pytest.raises(KeyboardInterrupt):
        run_study(counted(4), **OPTIONS, checkpoint=path)  # the first call is for the fingerprint
    before = path.read_bytes()
    path.write_bytes(before + b'{"key": ["small", 150, 3], "estim')
    assert_same(run_study(counted(None), **OPTIONS, checkpoint=path), study)
    assert len(calls) == 1 + 2
    assert path.read_bytes().startswith(before)
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 2 + 4
    extended = run_study(counted(None), **OPTIONS | {"replications": 5}, checkpoint=path)
    assert (len(calls), extended.estimates["replication"].max()) == (1 + 1, 5)


@pytest.mark.parametrize(
    ("design", "change", "message"),
    [
        (small_design(), {"seed": 4}, "seed was 3, not 4"),
        (small_design(), {"level": 0.9}, "level was"),
        (small_design(), {"methods": ["target"]}, "methods was"),
        (small_design(), {"settings": fs.Settings(dispersion=1)}, "dispersion was"),
        (small_design(far=2.5), {}, "simulated data differ"),
        (replace(small_design(), eligible=[]), {}, "eligible was"),
        (replace(small_design(), truth={"x": 2}), {}, "truth was"),
        (replace(small_design(), model=fs.Quantile("y ~ x", tau=0.4)), {}, "model was"),
    ],
)
def test_a_checkpoint_of_another_study_is_refused(design, change, message, tmp_path):
    options = OPTIONS | {"replications": 1, "checkpoint": tmp_path / "study.jsonl"}
    run_study(small_design(), **options)
    before = options["checkpoint"].read_bytes()
    with pytest.raises(fs.FedstanError, match=message):
        run_study(design, **options | change)
    assert options["checkpoint"].read_bytes() == before


def test_other_files_damage_and_a_second_writer_are_refused(tmp_path):
    path = tmp_path / "study.jsonl"
    options = OPTIONS | {"replications": 1, "checkpoint": path}
    path.write_text("notes with no line end")
    with pytest.raises(fs.FedstanError, match="not a checkpoint"):
        run_study(small_design(), **options)
    assert path.read_text() == "notes with no line end"
    path.unlink()
    run_study(small_design(), **options)
    with FileLock(f"{path}.lock"), pytest.raises(fs.FedstanError, match="Another study is writing"):
        run_study(small_design(), **options)
    path.write_text(path.read_text().replace('"oracle": [[', '"oracle": [[1, '))
    with pytest.raises(fs.FedstanError, match=r"Line 3 .* damaged"):
        run_study(small_design(), **options)


def test_fedstan_errors_are_counted_and_others_propagate():
    design = small_design(hook=lambda target: target.assign(x=1.0) if target["x"][0] > 0 else target)
    with pytest.warns(fs.FedstanWarning, match="of 10 replications failed"):
        study = run_study(design, **OPTIONS | {"replications": 10}, methods=["target"])
    failed, finished = set(study.failures["replication"]), set(study.estimates["replication"])
    assert sorted([*failed, *finished]) == list(range(1, 11))
    assert study.summary()[["replications", "failed"]].iloc[0].tolist() == [len(finished), len(failed)]
    assert study.failures["message"].str.contains("'x'").all()
    with pytest.raises(ZeroDivisionError):
        run_study(small_design(hook=lambda _: 1 / 0), **OPTIONS)


@pytest.mark.parametrize(
    ("designs", "change", "message"),
    [
        ("quantile-4", {}, "Choose one of 'quantile-1'"),
        ([], {}, "designs is empty"),
        (["auc-1", "auc-1"], {}, "Two designs"),
        ("auc-1", {"sizes": [2.5]}, "whole number"),
        ("auc-1", {"methods": ["pooled"]}, "Choose one of"),
        ("auc-1", {"methods": ["meta"], "settings": fs.Settings.paper()}, "default algorithm"),
        ("auc-1", {"workers": 0}, "workers is 0"),
        ("auc-1", {"checkpoint": "no/such/folder/study.jsonl"}, "Cannot write"),
        (replace(small_design(), truth={"xx": 1}, term=None), {}, "truth names 'xx'"),
        (replace(small_design(), eligible=["twin"]), {}, "eligible names 'twin'"),
        (replace(small_design(), generate=lambda rng, n: pd.DataFrame()), {}, "generate must return"),
    ],
)
def test_mistakes_stop_the_study(designs, change, message):
    with pytest.raises(fs.FedstanError, match=message):
        run_study(designs, **OPTIONS | change)


def made_up(rows):
    """A study of one term, whose truth is 1, from (estimate, low, high, weight, warning step) or None."""
    design = replace(small_design(), truth={"x": 1})
    outcomes = []
    for number, row in enumerate(rows, start=1):
        outcome = {
            "key": ["small", 50, number],
            "estimates": {},
            "sites": {},
            "warnings": [],
            "failure": "no",
        }
        if row is not None:
            estimate, low, high, weight, step = row
            outcome |= {
                "estimates": {method: [[estimate, 0.1, low, high]] for method in ("target", "adaptive")},
                "sites": {"same": [1.0, 0.5, weight]},
                "warnings": [[step, "Look."]] * 2 if step else [],
                "failure": None,
            }
        outcomes.append(outcome)
    return Study(
        Plan({"small": design}, 0, ("target", "adaptive"), "metropolis", fs.Settings(), 0.95), outcomes
    )


def test_summary_arithmetic():
    rows = [(1.3, 1.1, 1.5, 0.4, "sources"), (0.9, 0.5, 1.3, 0.0, "target"), None]
    study = made_up([*rows, (1.1, 1.0, 1.2, 0.2, None), (1.5, 0.7, 2.1, 0.6, None)])
    table = study.summary().set_index("method")
    # The errors are 0.3, -0.1, 0.1 and 0.5, and only the first interval misses.
    expected = {"bias": 0.2, "rmse": 0.3, "coverage": 0.75, "coverage_mc_error": 3**0.5 / 8, "width": 0.7}
    expected |= {"replications": 4, "failed": 1, "warned": 0.5}
    assert table.loc["adaptive", list(expected)].to_dict() == pytest.approx(expected)
    assert table.loc["target", "warned"] == 0.25
    assert study.sites().iloc[0].tolist() == ["small", 50, "same", True, 0.75, pytest.approx(0.3)]


def test_a_cell_in_which_everything_failed_keeps_its_rows():
    study = made_up([None, None])
    assert study.summary()[["replications", "failed"]].to_numpy().tolist() == [[0, 2], [0, 2]]
    assert study.summary()["coverage"].isna().all()
    assert study.sites().empty
    assert len(study.plot().axes) == 3


@settings(max_examples=25)
@given(st.lists(st.tuples(st.floats(-5, 5), st.floats(0, 5)), min_size=1, max_size=12))
def test_the_summary_follows_from_the_raw_frame(pairs):
    study = made_up([(centre, centre - half, centre + half, 0.0, None) for centre, half in pairs])
    raw, row = study.estimates.query("method == 'target'"), study.summary().iloc[0]
    assert row["rmse"] ** 2 == pytest.approx(row["bias"] ** 2 + raw["estimate"].var(ddof=0))
    assert row["coverage"] == raw["truth"].between(raw["conf_low"], raw["conf_high"]).mean()


def test_the_figure_shows_the_headline_term(study, tmp_path):
    near, whole, width = study.plot(tmp_path / "figure.png").axes
    table = study.summary().query("term == 'x'")
    assert [line.get_ydata()[0] for line in width.lines] == table["width"].tolist()
    assert [line.get_ydata()[0] for line in whole.lines] == [*table["coverage"], 0.95]
    assert len(near.lines) == len(whole.lines) - 1
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert_same(pickle.loads(pickle.dumps(study)), study)
