"""The search for combinations that a few people carry, and what a site does about one."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readers_back import FAST
from simulated import absolute

import fedstan as fs
from fedstan.common.dominance import dominant
from fedstan.privacy.leverage import carried_by_few

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")
quickly = settings(max_examples=60)
TWENTY, DROPPING = fs.Disclosure(min_cell=20), fs.Disclosure(min_cell=20, small_cells="drop")


def ward(seed, without_diabetes, n=600):
    """Simulated patients, of whom the first few take insulin without diabetes."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.normal(55, 12, n), "bmi": rng.normal(27, 4, n)}).round(1)
    rows["diabetes"] = (rng.random(n) < 0.35).astype(int)
    rows["insulin"] = rows["diabetes"] * (rng.random(n) < 0.5)
    rows.loc[: without_diabetes - 1, ["diabetes", "insulin"]] = 0, 1
    rows["sbp"] = 90 + 0.5 * rows["age"] + 0.5 * rows["bmi"] + rng.normal(0, 8, n)
    return rows.assign(
        high=(rows["sbp"] > 133) * 1, days=rng.exponential(np.exp(-rows["age"] / 12)) * 1e4, died=1
    )


@quickly
@given(st.integers(0, 10**6))
def test_the_search_agrees_with_trying_every_pair(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_t(rng.choice([1, 2, 30]), (int(rng.integers(12, 30)), int(rng.integers(1, 5))))
    q = np.linalg.qr(np.column_stack([np.ones(len(x)), x]))[0]
    most = max(np.linalg.norm(q[list(pair)], 2) ** 2 for pair in itertools.combinations(range(len(x)), 2))
    assert bool(list(carried_by_few([x], None, None, 3))) == (most >= 0.9)


@quickly
@given(st.integers(0, 10**6), st.integers(2, 25), st.booleans(), st.booleans())
def test_a_hidden_group_is_found_whole_and_one_of_min_cell_is_not(seed, least, weighted, visits):
    rng = np.random.default_rng(seed)
    n, p, size = (
        int(rng.integers(12 * least + 100, 900)),
        int(rng.integers(2, 12)),
        int(rng.integers(1, least)),
    )
    person = np.arange(n).repeat(1 + 2 * visits)
    weights = rng.uniform(0.7, 1.4, len(person)) if weighted else None
    mix, others = (
        rng.normal(size=(p, p)) * 10.0 ** rng.integers(-3, 4, p),
        rng.normal(size=(len(person), p - 1)),
    )

    def found(members):
        x = np.column_stack([person < members, others]) @ mix + 100
        return [one.rows.tolist() for one in carried_by_few([x], weights, person if visits else None, least)]

    assert found(size) == [np.flatnonzero(person < size).tolist()]
    assert found(least) == []


def test_columns_that_differ_only_in_their_late_digits_are_told_apart():
    age = np.random.default_rng(0).normal(50, 10, 500)
    x = np.column_stack([age, age + 1e-5 * (np.arange(500) == 7), 2 * age])
    assert [one.rows.tolist() for one in carried_by_few([x], None, None, 3)] == [[7]]


def test_dominance_needs_nine_tenths_and_for_a_larger_group_a_gap():
    def found(held, least):
        chosen = dominant(np.array(held, float), sum(held), least)
        return None if chosen is None else sorted(chosen.tolist())

    assert found([1, 95, 1, 3], 3) == [1]
    assert found([11, 89], 2) is None
    assert found([1] * 19 + [0.01] * 50, 20) == list(range(19))
    assert found([1] * 20 + [0] * 50, 20) is None


TERMS = "age + bmi + diabetes * insulin"
MODELS = {
    "quantile": (fs.Quantile(f"sbp ~ {TERMS}"), {}),
    "rank": (fs.Rank(f"high ~ {TERMS}"), {}),
    "censored": (fs.Rank(f"Surv(days, died) ~ {TERMS}"), {}),
    "custom": (fs.Custom(f"sbp ~ {TERMS}", absolute, name="median"), {}),
    "paper": (fs.Quantile(f"sbp ~ {TERMS}"), {"settings": fs.Settings.paper(B=2000)}),
}


@pytest.mark.parametrize("kind", MODELS)
def test_one_patient_is_refused_by_name_everywhere_and_dropping_her_leaves_no_trace(kind):
    (model, more), rows = MODELS[kind], ward(2, 1)
    options, own = FAST | more, {"model": model} if kind == "custom" else {}
    said = r"insulin = 1 and diabetes = 0, which insulin less diabetes:insulin sets apart \(1\).*small_cells='drop'"
    sent = fs.fit_target(model, ward(1, 60), **options).broadcast
    with pytest.raises(fs.FedstanError, match=said):
        fs.fit_target(model, rows, **options)
    with pytest.raises(fs.FedstanError, match=said):
        fs.respond(sent, rows, site="s", **own)
    assert fs.check(sent, rows)["message"].str.contains(said).any()
    declined = fs.respond(sent, rows, site="s", decline=True, **own)
    assert declined.declined == "The site's disclosure rules do not allow this model."
    own |= {"site": "s", "disclosure": DROPPING, "decline": True}
    with pytest.warns(fs.FedstanWarning, match="insulin less diabetes:insulin"):
        mended = fs.respond(sent, rows, **own)
    assert mended == fs.respond(sent, rows[1:], **own)
    # Without her two terms are collinear, which only the default algorithm for a built-in model can take.
    assert (mended.summary is None) == (kind in ("custom", "paper"))


@pytest.fixture(scope="module")
def sent():
    return fs.fit_target(fs.Quantile("sbp ~ age + diabetes"), ward(1, 60), **FAST).broadcast


def test_a_sites_own_terms_count_with_the_shared_ones(sent):
    rows = ward(2, 0).assign(registered=lambda d: d["diabetes"].mask(d.index < 2, 1 - d["diabetes"]))
    with pytest.raises(fs.FedstanError, match="diabetes less registered in adjust_for"):
        fs.respond(sent, fs.Table(rows, adjust_for=["registered"]), site="s")


def test_a_rare_levels_incomplete_row_goes_with_it():
    def wards(rows, secure):
        return rows.assign(
            ward=np.where(rows.index < secure, "secure", np.where(rows.index % 2, "east", "west"))
        )

    broadcast = fs.fit_target(fs.Quantile("sbp ~ age + ward"), wards(ward(1, 0), 60), **FAST).broadcast
    rows = wards(ward(2, 0), 3)
    rows.loc[[0, *range(100, 140)], "age"] = np.nan
    with_them, without = (
        fs.respond(broadcast, one, site="s", disclosure=DROPPING) for one in (rows, rows[3:])
    )
    assert with_them == without
    assert with_them.summary.rows.dropped == {"age": 40}


def test_a_broadcast_does_not_name_a_rare_level():
    rows = ward(1, 0).assign(
        ward=lambda d: np.where(d.index < 1, "secure", np.where(d.index % 2, "east", "west"))
    )
    model = fs.Quantile("sbp ~ age + ward")
    with pytest.raises(fs.FedstanError, match=r"ward = secure \(1\)"):
        fs.fit_target(model, rows, **FAST)
    assert "secure" not in fs.fit_target(model, rows, disclosure=DROPPING, **FAST).broadcast.model_dump_json()


@pytest.mark.parametrize(
    ("model", "change", "said"),
    [
        (
            fs.Rank("Surv(days, died) ~ age + bmi", horizon=30),
            lambda d: d.assign(days=d["days"].where(d.index < 0, 31 + d["days"]).mask(d.index < 4, 5)),
            r"whose events count \(4\)",
        ),
        (
            fs.Rank("high ~ age + bmi + strata(centre)"),
            lambda d: d.assign(
                centre=np.where(d.index < 10, 2, d["high"]), high=d["high"].mask(d.index < 10, d.index % 2)
            ),
            r"outrank someone in their stratum \(5\)",
        ),
        (
            fs.Rank("grade ~ age + bmi"),
            lambda d: d.assign(grade=d["grade"].mask(d.index < 1, 9)),
            r"grade = 9 \(1\)",
        ),
    ],
    ids=["events before the horizon", "all the pairs", "an ordinal class"],
)
def test_a_few_people_cannot_make_all_of_a_rank_models_pairs_or_a_class(model, change, said):
    def rows(seed):
        return ward(seed, 0).assign(
            centre=lambda d: d.index % 3, grade=lambda d: np.digitize(d["sbp"], [125, 132, 139])
        )

    broadcast = fs.fit_target(model, rows(1), **FAST).broadcast
    assert fs.respond(broadcast, rows(2), site="s", disclosure=TWENTY).summary
    with pytest.raises(fs.FedstanError, match=said):
        fs.respond(broadcast, change(rows(2)), site="s", disclosure=DROPPING)


def test_a_combination_is_also_sought_within_strata():
    def rows(seed, movers):
        """A centre's own feature, which differs within a centre only in a few people."""
        table = ward(seed, 0).assign(centre=lambda d: d.index % 6)
        return table.assign(urban=(table["centre"] % 2 + (table.index < movers)) % 2)

    broadcast = fs.fit_target(fs.Rank("high ~ age + urban + strata(centre)"), rows(1, 150), **FAST).broadcast
    with pytest.raises(fs.FedstanError, match=r"urban.* among those that are compared \(2\)"):
        fs.respond(broadcast, rows(2, 2), site="s")


def test_a_persons_visits_are_one_person_and_a_surveys_units_are_not(sent):
    visits = ward(2, 0).assign(patient=lambda d: np.where(d.index < 30, -1, d.index // 3))
    visits["diabetes"] = (visits["patient"] < 0) * 1
    assert fs.respond(sent, visits, site="s", disclosure=TWENTY).summary
    with pytest.raises(fs.FedstanError, match=r"diabetes = 1 \(1\).*A cluster counts as one person"):
        fs.respond(sent, fs.Table(visits, cluster_by="patient"), site="s")

    rng = np.random.default_rng(0)
    survey = pd.DataFrame(rng.normal(size=(3000, 13))).add_prefix("x")
    model = fs.Quantile("x0 ~ " + " + ".join(survey.columns[1:]))
    survey = survey.assign(w=rng.uniform(1, 2, 3000), stratum=survey.index % 15, psu=survey.index % 2)
    table = fs.Table(survey, weights="w", cluster_by="psu", stratify_by="stratum")
    assert fs.fit_target(model, table, disclosure=TWENTY, **FAST).broadcast.summary.drawn.clusters == 30


def test_dropping_stops_at_a_tenth_of_the_rows():
    rows = ward(1, 0).assign(code=lambda d: np.minimum(d.index // 10, 12))
    with pytest.raises(fs.FedstanError, match="over a tenth of the rows"):
        fs.fit_target(fs.Quantile("sbp ~ C(code)"), rows, disclosure=DROPPING, **FAST)
