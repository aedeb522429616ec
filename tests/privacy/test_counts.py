"""Counts under the default rules and under each policy, Table 1, and the table for an output checker."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exchange_helpers import people
from hypothesis import given, settings
from hypothesis import strategies as st
from readers_back import FAST

import fedstan as fs
from fedstan.display.characteristics import table_one
from fedstan.exchange.checklist import items
from fedstan.exchange.file import parts_of
from fedstan.exchange.policies import POLICIES
from fedstan.exchange.summary import Summary
from fedstan.formulas import code_target
from fedstan.privacy.characteristics import characteristics

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
SAMPLES = Path(__file__).parents[1] / "samples"
MODEL = fs.Quantile("y ~ age + bmi + sex")


@pytest.fixture(scope="module")
def sent():
    return fs.fit_target(MODEL, people(1), site="Boston", **FAST).broadcast


def counts_in(summary):
    rows, levels = (
        summary.rows,
        [one.counts for one in (summary.characteristics or {}).values() if one.counts],
    )
    found = [rows.read, rows.used, *rows.dropped.values(), *(n for one in levels for n in one.values() if n)]
    found += [summary.drawn.clusters] if summary.drawn else []
    return [*found, round(summary.performance.below[0] * rows.used, 6)]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(list(POLICIES)), st.booleans())
def test_under_a_policy_every_count_is_rounded_and_none_is_small(sent, seed, name, families):
    rng, policy = np.random.default_rng(seed), POLICIES[name]
    rows = people(seed, int(rng.integers(400, 700)))
    for column in "age", "bmi":
        rows.loc[rng.choice(len(rows), rng.integers(0, 45)), column] = np.nan
    table = fs.Table(rows.assign(family=np.maximum(rows.index, 3)), cluster_by="family" if families else None)
    summary = fs.respond(sent, table, site="s", disclosure=fs.Disclosure(policy=name)).summary
    counts = counts_in(summary)
    assert all(count % policy.step == 0 and count >= policy.min_cell for count in counts)
    assert abs(summary.rows.used - len(rows.dropna())) <= policy.step / 2
    if name == "all-of-us":
        assert not any(1 <= abs(a - b) <= 20 for a, b in itertools.combinations(counts, 2))
    exact = fs.respond(sent, table, site="s", disclosure=fs.Disclosure(min_cell=1)).summary
    ratios = np.diag(summary.quadratic().covariance) / np.diag(exact.quadratic().covariance)
    np.testing.assert_allclose(ratios, 1, atol=0.04)


def test_a_targets_exact_size_is_nowhere_under_a_policy():
    def sizes(n):
        model, rules = fs.Quantile("y ~ poly(age, 2) + sex"), fs.Disclosure(policy="all-of-us")
        broadcast = fs.fit_target(
            model, people(1, n), seed=1, sampler="metropolis", disclosure=rules
        ).broadcast
        assert abs(broadcast.coding.polynomials[0].norms[0] ** 2 - n) > 1e-6
        return broadcast.summary.rows.read, broadcast.summary.rows.used, broadcast.sampling.draws

    assert sizes(551) == sizes(553) == (550, 550, 750)


def test_a_policy_can_be_tightened_and_not_loosened():
    assert fs.Disclosure(policy="opensafely").min_cell == 8
    assert fs.Disclosure(policy="opensafely", min_cell=30).min_cell == 30
    with pytest.raises(fs.FedstanError, match="min_cell is 5, but policy='opensafely' needs 8"):
        fs.Disclosure(policy="opensafely", min_cell=5)
    with pytest.raises(fs.FedstanError, match="'all-of-us'"):
        fs.Disclosure(policy="allofus")
    with pytest.raises(fs.FedstanError, match="describe is 'no'"):
        fs.Disclosure(describe="no")


def test_a_few_incomplete_rows_are_counted_on_the_screen_alone(sent, capsys, monkeypatch):
    monkeypatch.delenv("FEDSTAN_QUIET", raising=False)
    rows = people(2)
    rows.loc[:1, "bmi"] = np.nan
    assert fs.respond(sent, rows, site="s") == fs.respond(sent, rows[2:], site="s")
    assert "Used 298 of 300 rows (left out for bmi: 2)" in capsys.readouterr().err
    rows.loc[[10, 11], "age"] = np.nan
    assert fs.respond(sent, rows, site="s").summary.rows.dropped == {"other reasons": 4}


def test_one_persons_visits_are_a_small_count_and_so_is_a_lone_family(sent):
    rows = people(2, 600).assign(patient=lambda d: np.where(d.index < 30, -1, d.index // 2))
    rows.loc[:29, "sex"] = "Intersex"
    stated = fs.respond(sent, fs.Table(rows, unseen="drop", cluster_by="patient"), site="s").summary.rows
    assert (stated.read, stated.dropped) == (570, {})
    twins = fs.Table(people(2).assign(family=lambda d: np.maximum(d.index, 1)), cluster_by="family")
    summary = fs.respond(sent, twins, site="s", disclosure=fs.Disclosure(min_cell=20)).summary
    assert summary.rows.used - summary.drawn.clusters >= 20
    assert summary.drawn.freedom < summary.drawn.clusters


def test_shares_below_two_quantiles_do_not_differ_by_a_few():
    sent = fs.scan.fit_target(
        fs.scan.over_taus(MODEL, [0.5, 0.51, 0.53]), people(1), workers=1, **FAST
    ).broadcast
    reply = fs.scan.respond(sent, people(2), site="s", disclosure=fs.Disclosure(min_cell=20), workers=1)
    below = np.array([one.reply.summary.performance.below[0] * 300 for one in reply.models])
    np.testing.assert_allclose(below / 20, np.round(below / 20))


def test_nothing_of_a_sites_own_column_leaves_but_its_name(sent):
    rows = people(2).assign(
        ward=lambda d: np.where(d.index % 3, "General", "Secure unit"), dose=lambda d: d.index % 7
    )
    rows.loc[:9, "ward"], rows.loc[20:59, "dose"] = None, 999
    reply = fs.respond(sent, fs.Table(rows, adjust_for=['I(ward == "Secure unit")', "log1p(dose)"]), site="s")
    assert reply.summary.adjusted_for == ("ward", "log1p(dose)")
    assert reply.summary.rows.dropped == {"other reasons": 10}
    assert reply.warnings == ()
    assert "Secure" not in reply.model_dump_json()


def test_a_refusal_holds_no_count_and_no_bound_below_min_cell():
    broadcast = fs.fit_target(fs.Quantile("y ~ age", tau=0.99), people(1), **FAST).broadcast
    assert (
        fs.respond(broadcast, people(2, 17), site="s", decline=True).declined
        == "Too few rows for this quantile."
    )
    strict = fs.respond(
        broadcast, people(2, 9), site="s", decline=True, disclosure=fs.Disclosure(min_cell=20)
    )
    assert strict.declined == "The site's disclosure rules do not allow this model."
    assert not any(character.isdigit() for text in broadcast.warnings for character in text)


@pytest.mark.parametrize(
    "path",
    [SAMPLES / "v1/rank-broadcast.json", SAMPLES / "v2/rank-broadcast.json"],
    ids=lambda path: path.parent.name,
)
def test_a_reply_to_an_earlier_broadcast_keeps_its_version_and_the_rules(path):
    broadcast, rows = fs.load(path), fs.datasets.nhanes()[:1003]
    rows = rows.assign(heavy=(rows["bmi"] > 40) * 1)
    reply = fs.respond(broadcast, rows, site="s", disclosure=fs.Disclosure(policy="all-of-us"))
    assert reply.version == broadcast.version
    assert reply.summary.rows.used % 25 == 0
    assert "at least 21; rounded to 25" in reply.describe()
    assert "one person's values can be worked out" in " ".join(broadcast.describe().split())


def test_table_one_has_each_sites_figures_and_its_difference_from_the_target(sent):
    rows = people(2, 900).assign(age=lambda d: d["age"] + 0.5)
    rows.loc[:39, "bmi"] = np.nan
    quiet = fs.respond(sent, people(3), site="Oslo", disclosure=fs.Disclosure(describe=False))
    table, used = table_one(sent, [fs.respond(sent, rows, site="Leeds"), quiet]), rows.dropna()
    assert table.columns.tolist() == ["Boston", "Leeds", "Oslo"]
    leeds, own = table["Leeds"], people(1)
    assert (leeds["Rows", "used"], leeds["bmi", "missing"]) == (860, 40)
    assert leeds["age", "mean"] == pytest.approx(used["age"].mean(), abs=0.015)
    assert leeds["y", "sd"] == pytest.approx(used["y"].std(), abs=0.015)
    assert leeds["sex = Male", "count"] == pytest.approx((used["sex"] == "Male").sum(), abs=5)
    pooled = np.sqrt((used["age"].var() + own["age"].var()) / 2)
    expected = (used["age"].mean() - own["age"].mean()) / pooled
    assert leeds["age", "standardised difference"] == pytest.approx(expected, abs=0.04)
    assert quiet.summary.characteristics is None
    assert table["Oslo"].drop("Rows", level="characteristic").isna().all()


def test_table_one_has_events_and_follow_up():
    rng, rows = np.random.default_rng(0), people(1, 600)
    rows = rows.assign(days=rng.exponential(1e5 * np.exp(-rows["age"])), died=rng.random(600) < 0.4)
    own = table_one(fs.fit_target(fs.Rank("Surv(days, died) ~ age + bmi"), rows, **FAST).broadcast, [])[
        "target"
    ]
    assert own["died: events", "count"] == pytest.approx(rows["died"].sum(), abs=5)
    assert own["days", "median"] == pytest.approx(rows["days"].median(), rel=0.05)
    assert own["days", "median"] not in rows["days"].to_numpy()


def test_a_small_level_is_withheld_from_table_one_with_another():
    def counts(few):
        rows = people(2).assign(ward=lambda d: np.where(d.index < few, "c", np.where(d.index % 3, "a", "b")))
        design = code_target("y ~ age + ward", rows, outcome="numeric")[1]
        return characteristics(design, fs.Disclosure(min_cell=10), ranked=False)["ward"].counts

    assert counts(3) == {"a": 200, "b": None, "c": None}
    assert counts(30) == {"a": 180, "b": 90, "c": 30}


def test_the_checkers_table_has_a_line_for_every_field_that_comes_from_the_data():
    rows = people(1).assign(
        w=lambda d: 1 + d.index % 3, rare=lambda d: (d.index < 8) * 1, own=lambda d: d.index % 5
    )
    rows.loc[100:109, "bmi"] = np.nan
    table = fs.Table(rows, weights="w", adjust_for=["own"])
    broadcast = fs.fit_target(fs.Quantile("y ~ bmi + rare"), table, **FAST).broadcast
    treated = broadcast.summary.model_copy(update={"reweighted": True, "copies": 5, "lacking": ("bmi",)})
    lines = pd.DataFrame(items(parts_of(broadcast)[0]._replace(summary=treated)))
    starts = {
        "rows": "Rows left out: bmi", "score": "Estimate", "curvature": "Curvature", "score_variance": "Score variance",
        "explained": "Fit of", "information": "Information", "rises": "Tests of infinite", "drawn": "Clusters",
        "uninformed": "Terms lacking", "adjusted_for": "Terms lacking", "performance": "Performance",
        "characteristics": "Table 1: bmi", "reweighted": "Weighted for missing", "copies": "Imputed copies",
        "lacking": "Optional columns",
    }  # fmt: skip
    assert starts.keys() == Summary.model_fields.keys() - {"repaired", "unidentified", "ties_spread", "rules"}
    assert [start for start in starts.values() if not lines["item"].str.startswith(start).any()] == []
    assert lines.set_index("item").loc["Curvature", ["people", "rule"]].tolist() == [
        "290",
        "at least 3 in any combination; noise",
    ]


def test_inspect_claims_no_protection_that_a_file_lacks(sent):
    def claims(message):
        return "no row and no identifier. No combination" in " ".join(message.describe().split())

    assert claims(fs.respond(sent, people(2), site="s"))
    assert not claims(fs.respond(sent, people(2), site="s", disclosure=fs.Disclosure(min_cell=1)))
    assert not claims(fs.load(SAMPLES / "v2" / "rank-reply.json"))
