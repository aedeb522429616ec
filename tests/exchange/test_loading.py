"""What `load` accepts, and what it refuses."""

import copy
import json
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exchange_helpers import KINDS, change, document, message, people, reload, resealed, study, times
from hypothesis import given, settings
from hypothesis import strategies as st

import fedstan as fs
from fedstan.exchange.answerable import check_answerable
from fedstan.exchange.file import sealed
from fedstan.exchange.loading import load_message
from fedstan.exchange.messages import Broadcast, Sampling
from fedstan.exchange.summary import Summary
from fedstan.formulas.design import RowCount
from fedstan.formulas.encode import code_target

every_file = pytest.mark.parametrize("which", ["broadcast", "reply", "fit"])


@every_file
@pytest.mark.parametrize("kind", KINDS)
def test_a_message_survives_saving_and_pickling(kind, which, tmp_path):
    original = message(kind, which)
    study(kind).summary()
    original.save(tmp_path / "file.json")
    assert load_message(tmp_path / "file.json") == original == pickle.loads(pickle.dumps(original))
    assert original != message("rank" if kind == "quantile" else "quantile", which)
    assert len(repr(original)) < 80


@settings(max_examples=40)
@given(st.lists(st.floats(-1e60, 1e60), min_size=4, max_size=4))
def test_numbers_come_back_bit_for_bit(tmp_path_factory, score):
    reply, path = message("quantile", "reply"), tmp_path_factory.getbasetemp() / "numbers.json"
    reply.model_copy(update={"summary": Summary(**{**dict(reply.summary), "score": score})}).save(path)
    assert np.array(fs.load(path).summary.score).tobytes() == np.array(score).tobytes()


def test_a_matrix_row_is_a_line(tmp_path):
    broadcast = message("quantile", "broadcast")
    broadcast.save(tmp_path / "file.json")
    lines = [line.strip(" ,") for line in (tmp_path / "file.json").read_text().splitlines()]
    assert all(json.dumps(row).replace(" ", "") in lines for row in broadcast.offsets)


def test_the_id_survives_another_layout(tmp_path):
    signed = resealed(change(document("quantile", "broadcast"), "offsets.0.0", -0.0))
    # As JavaScript would write it: 1 for 1.0 and 0 for -0.0.
    plain = json.loads(json.dumps(signed), parse_float=lambda s: float(s) if float(s) % 1 else int(float(s)))
    text = json.dumps(plain, indent=8, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "file.json").write_bytes(text.encode("utf-8-sig"))
    assert fs.load(tmp_path / "file.json").id == signed["id"]


@pytest.mark.parametrize(("path", "new"), [("site", "Bostom"), ("centre.0", lambda x: np.nextafter(x, 9))])
def test_the_least_change_breaks_the_id(path, new, tmp_path):
    with pytest.raises(fs.FedstanError, match="changed after its id"):
        reload(tmp_path, change(document("quantile", "broadcast"), path, new))


@pytest.mark.parametrize(
    ("kind", "path", "new", "cause"),
    [
        ("quantile", "version", 4, "pip install --upgrade fedstan"),
        ("quantile", "version", True, "whole number"),
        ("quantile", "version", 1.0, "whole number"),
        ("quantile", "format", "fedstan.future", "unknown format"),
        ("quantile", "format", "other", "not a fedstan file"),
        ("quantile", "note", "hello", "note: Extra"),
        ("quantile", "settings.note", 1, "settings.note"),
        ("quantile", "settings.perturbations", 10**9, "perturbations"),
        ("quantile", "settings.chains", "4", "settings.chains"),
        ("quantile", "model.tau", "0.4", "tau"),
        ("quantile", "hemisphere", 0, "hemisphere"),
        ("quantile", "hemisphere", True, "literal rank"),
        ("rank", "hemisphere", True, "literal rank"),
        ("literal", "hemisphere", False, "literal rank"),
        ("quantile", "site", "Bos\x1b[2Jton", "control characters"),
        ("quantile", "site", "Boston\u202e", "control characters"),
        ("quantile", "warnings", ["one\ntwo"], "control characters"),
        ("quantile", "centre", lambda old: old[1:], "centre must have 4"),
        ("quantile", "centre.0", float("nan"), "NaN is not a finite"),
        ("quantile", "basis.0", [None] * 20_001, "list of more than 20,000"),
        ("quantile", "centre.0", 1e200, "centre.0"),
        ("quantile", "basis.1", [1.0], "basis must be 4 by 4"),
        ("quantile", "offsets.7", [1.0], "offsets must be"),
        ("quantile", "offsets", [[0.5] * 4] * 20_001, "at most 20000"),
        ("quantile", "sampling.ess", [], "sampling.ess"),
        ("quantile", "sampling.seed", -1, "seed"),
        ("quantile", "summary.rows.used", "300", "rows.used"),
        ("quantile", "summary.rows.used", 0, "rows.used"),
        ("quantile", "summary.rows.dropped", {"age": 5}, "more rows than"),
        ("quantile", "summary.curvature.0.1", 1.0, "not symmetric"),
        ("quantile", "summary.curvature", times(-1), "not positive definite"),
        ("quantile", "summary.curvature", times(1e-140), "too large"),
        ("quantile", "summary.score_variance", times(0), "not positive definite"),
        ("quantile", "summary.score_variance", times(-1), "semi-definite"),
        ("quantile", "site_specific", ["height"], "site_specific"),
        ("quantile", "site_specific", ["age", "age"], "site_specific"),
        ("quantile", "site_specific", ["Intercept", "age", "bmi", "sex[T.Male]"], "too many"),
        ("literal", "site_specific", ["age"], "too many"),
        ("quantile", "coding.formula", "y ~ __import__('os').getcwd()", "coding"),
        ("rank", "model", {"kind": "quantile", "tau": 0.5}, "does not agree"),
        ("rank", "model.anchor", 7, "does not agree"),
        ("rank", "centre", times(0), "undefined"),
    ],
)
def test_a_faulty_broadcast_is_refused_even_with_a_fresh_id(kind, path, new, cause, tmp_path):
    with pytest.raises(fs.FedstanError, match=cause):
        reload(tmp_path, resealed(change(document(kind, "broadcast"), path, new)))


@pytest.mark.parametrize(
    ("which", "path", "new", "cause"),
    [
        ("reply", "summary", None, "one of summary and declined"),
        ("reply", "declined", "No.", "one of summary and declined"),
        ("reply", "summary.score", times(1e140), "too large"),
        ("reply", "summary.explained", 1.5, "explained"),
        ("fit", "replies.0.version", 4, "upgrade"),
        ("fit", "broadcast.site", "Paris", "changed after its id"),
        ("fit", "replies.0.broadcast", "0" * 64, "another broadcast"),
        ("fit", "replies", lambda old: old[:1], "verdicts must follow"),
        ("fit", "verdicts.0.status", "excluded", "status of 'Leeds'"),
        ("fit", "verdicts.0.weights", lambda old: old[1:], "weights must be"),
        ("fit", "estimate.0", 5.0, "estimate does not follow"),
        ("fit", "covariance", times(0.5), "covariance does not follow"),
        ("fit", "draws.0", lambda old: old[1:], "chain of draws"),
        ("fit", "penalty_level", -1.0, "penalty_level"),
    ],
)
def test_a_faulty_reply_or_fit_is_refused(which, path, new, cause, tmp_path):
    with pytest.raises(fs.FedstanError, match=cause):
        reload(tmp_path, change(document("quantile", which), path, new))


@pytest.mark.parametrize(
    ("tail", "cause"),
    [
        ('"site": "A", "site": "B"}', "'site' appears twice"),
        ('"site": ' + "[" * 4000 + "]" * 4000 + "}", "nested too deeply|recursion"),
        ('"site": ' + "9" * 1_000_000 + "}", "1,000,000 digits"),
        ('"site": "\\ud800"}', "damaged"),
        ('"site": "A', "damaged"),
        ('"site": "A"}', "broadcast is missing"),
    ],
    ids=["duplicate", "deep", "long number", "surrogate", "cut short", "incomplete"],
)
def test_faulty_json_is_refused(tail, cause, tmp_path):
    with pytest.raises(fs.FedstanError, match=cause):
        reload(tmp_path, '{"format": "fedstan.reply", "version": 1, ' + tail)


@pytest.mark.parametrize(
    ("name", "filling", "count"),
    [
        ("reply", " ", 30_000_000),
        ("broadcast", "0,", 10_000_000),
        ("broadcast", "[],", 200_000),
        ("fit", "[", 20_000_000),
        ("fit", "0,", 9_000_000),
    ],
)
def test_a_file_past_the_limits_is_refused_unparsed(name, filling, count, tmp_path):
    path = tmp_path / "large.json"
    path.write_text(f'{{"format": "fedstan.{name}", "version": 1, "x": [{filling * count}0]}}')
    tracemalloc.start()
    try:
        with pytest.raises(fs.FedstanError, match="too large"):
            fs.load(path)
        assert tracemalloc.get_traced_memory()[1] < 6_000_000
    finally:
        tracemalloc.stop()
        path.unlink()


def test_the_largest_broadcast_loads(tmp_path):
    rng, d = np.random.default_rng(0), 60
    frame = pd.DataFrame(rng.normal(size=(400, d))).add_prefix("x")
    coding, design = code_target("x0 ~ .", frame, outcome="numeric")
    small, eye, ones = message("quantile", "broadcast"), np.eye(d).tolist(), [1.0] * d
    fields = {
        "coding": coding,
        "settings": replace(fs.Settings.paper(), points=20_000),
        "sampling": Sampling(**{**dict(small.sampling), "r_hat": ones, "ess": ones, "mc_error": ones}),
        "summary": Summary(
            rows=design.rows,
            score=[0.0] * d,
            curvature=eye,
            score_variance=eye,
            explained=1.0,
            repaired=False,
        ),
        "centre": ones,
        "basis": eye,
        "offsets": rng.normal(scale=1e-5, size=(20_000, d)).tolist(),
    }
    largest = sealed(Broadcast, **{**dict(small), **fields})
    largest.save(tmp_path / "file.json")
    assert fs.load(tmp_path / "file.json").id == largest.id


def test_what_is_not_a_fedstan_file_is_named(tmp_path):
    people(1).to_csv(tmp_path / "data.csv")
    for path, cause in [
        (tmp_path / "data.csv", "not a fedstan file"),
        (tmp_path / "absent.json", "No such file"),
        (tmp_path, "folder"),
        (None, "name of a file"),
    ]:
        with pytest.raises(fs.FedstanError, match=cause):
            fs.load(path)


def test_a_fault_in_our_own_numbers_is_a_fedstan_error():
    broadcast = message("quantile", "broadcast")
    broken = replace(broadcast.summary.quadratic(), score=np.full(4, np.nan))
    with pytest.raises(fs.FedstanError, match=r"Summary that was computed.*score"):
        Summary.of(broken, RowCount(read=9, used=9))
    with pytest.raises(fs.FedstanError, match=r"Broadcast that was computed.*centre"):
        sealed(Broadcast, **{**dict(broadcast), "centre": [np.inf] * 4})


def test_replies_must_belong_to_the_broadcast():
    broadcast, reply = message("quantile", "broadcast"), message("quantile", "reply")
    for replies, cause in [
        ([message("specific", "reply")], "another broadcast"),
        ([reply, reply.model_copy(update={"site": "LEEDS"})], "two replies"),
        ([reply.model_copy(update={"site": "boston"})], "from the target itself"),
        ([reply.model_copy(update={"summary": message("rank", "reply").summary})], "has 2 coordinates"),
    ]:
        with pytest.raises(fs.FedstanError, match=cause):
            fs.combine(broadcast, replies)


@pytest.mark.parametrize("site", ["", "  ", "a\nb", "x" * 201, None, "BOSTON"])
def test_a_source_needs_a_proper_name_of_its_own(site):
    with pytest.raises(fs.FedstanError, match="name"):
        fs.respond(message("quantile", "broadcast"), people(2), site=site)


def on_a_sphere(offsets):
    return (np.array(offsets) * 2 / np.linalg.norm(offsets, axis=1, keepdims=True)).tolist()


@pytest.mark.parametrize(
    ("kind", "path", "new", "cause"),
    [
        ("quantile", "offsets", lambda old: old[:15], "too few"),
        ("quantile", "offsets", lambda old: old[:20] * 7, "degenerate"),
        ("quantile", "offsets", on_a_sphere, "degenerate"),
        ("quantile", "offsets", times(0.01), "not standard normal"),
        ("quantile", "offsets", times([1, 1, 1, 0]), "not standard normal"),
        ("quantile", "offsets.3.0", 50.0, "not standard normal"),
        ("quantile", "basis", lambda old: [old[0], *old[:3]], "basis is degenerate"),
        ("quantile", "basis", times(1e-20), "too small"),
        ("rank", "basis", times([1, 0]), "basis is degenerate"),
        ("literal", "offsets", lambda old: old[:6], "too few"),
        ("literal", "offsets", lambda old: [[a, 2 * a] for a, _ in old], "degenerate"),
        ("literal", "offsets", lambda old: [[a, a * a] for a, _ in old], "degenerate"),
    ],
)
def test_a_dishonest_design_is_refused_before_the_data_are_read(kind, path, new, cause, tmp_path):
    broadcast = reload(tmp_path, resealed(change(document(kind, "broadcast"), path, new)))
    with pytest.raises(fs.FedstanError, match=f"not an honest design.*{cause}"):
        fs.respond(broadcast, tmp_path / "never-read.csv", site="Leeds")


def test_a_broadcast_cannot_ask_for_unbounded_work(tmp_path):
    greedy = copy.deepcopy(document("quantile", "broadcast"))
    greedy["settings"].update(perturbation="multinomial", perturbations=10_000)
    greedy["offsets"] = np.random.default_rng(0).normal(size=(5000, 4)).tolist()
    with pytest.raises(fs.FedstanError, match="more work"):
        fs.respond(reload(tmp_path, resealed(greedy)), people(2), site="Leeds")


@pytest.mark.parametrize("literal", [False, True])
@pytest.mark.parametrize("d", [1, 2, 5, 12])
def test_honest_designs_pass_even_at_the_fewest_points(d, literal):
    from fedstan.approximation.regression import Points

    rng, base = np.random.default_rng(d), message("quantile", "broadcast")
    fields = {"settings": fs.Settings(literal=literal), "centre": [1.0] * d, "basis": np.eye(d).tolist()}
    accepted = 0
    for pairs in [Points.least_pairs(d)] * 150 + [None, 10_000]:
        offsets = Points.draw(d, rng, pairs).offsets
        if literal:  # strongly correlated, in wildly different units
            offsets = (offsets + 100 * offsets[:, :1]) * np.logspace(-8, 6, d)
        accepted += check_answerable(base.model_copy(update={**fields, "offsets": offsets}), "Leeds") is None
    assert accepted == 152
