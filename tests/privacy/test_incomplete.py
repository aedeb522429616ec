"""People who lack a value are protected as those who have it are."""

import numpy as np
import pytest
import readers_back as back
from hypothesis import given, settings
from hypothesis import strategies as st
from incomplete import FAST, MEDIAN, completed, lacking, site

import fedstan as fs
from fedstan.privacy import release, screening
from fedstan.privacy.blur import Blur
from fedstan.study.source import source_rows

pytestmark = pytest.mark.filterwarnings("ignore::fedstan.FedstanWarning")

# Each reader, and how to switch off the guard that stops it.
GUARDS = {
    back.by_the_weights: (screening, "set_apart", lambda features, *_, least: np.zeros(len(features), bool)),
    back.by_the_fits_without_a_column: (Blur, "wobble", lambda _, __, shape: np.zeros(shape)),
    back.by_their_copies: (screening, "small_groups", lambda *_, **__: []),
    back.by_saying_that_values_were_imputed: (
        release,
        "stated_copies",
        lambda _, m, __: m if m > 1 else None,
    ),
}


def is_read_back(reader, seed):
    rng = np.random.default_rng(seed)
    least = int(rng.choice([3, 10, 20]))
    return reader(rng, int(rng.integers(1, least)), fs.Disclosure(min_cell=least))


@pytest.fixture(scope="module")
def sent():
    return fs.fit_target(MEDIAN, site(np.random.default_rng(0)), **FAST).broadcast


@pytest.mark.parametrize("reader", GUARDS, ids=lambda reader: reader.__name__)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32))
def test_planted_people_cannot_be_read_back(reader, seed):
    assert not is_read_back(reader, seed)


@pytest.mark.parametrize("reader", GUARDS, ids=lambda reader: reader.__name__)
def test_they_can_without_the_guard(reader, monkeypatch):
    monkeypatch.setattr(*GUARDS[reader])
    assert any(is_read_back(reader, seed) for seed in range(30))


def test_the_only_incomplete_person_of_a_level_is_not_weighted_for(sent):
    rows = site(np.random.default_rng(1))
    alone, others = rows.index[rows["u"] == 1][0], rows.index[rows["u"] == 0][:100]
    rows.loc[[alone, *others], "b"] = np.nan
    with pytest.warns(fs.FedstanWarning, match="1 of the rows that lack a value were dropped"):
        design = source_rows(sent, fs.Table(rows, incomplete="weight"), fs.Disclosure()).design
    assert set(rows.index) - set(design.described) == {alone}


def test_the_ledger_and_the_noise_know_of_the_incomplete_rows(sent, tmp_path):
    rng = np.random.default_rng(2)
    rows = lacking(rng, site(rng))
    tables = [fs.Table(one, incomplete="weight") for one in (rows, rows.drop(rows["b"].isna().idxmax()))]
    rules = fs.Disclosure(ledger=tmp_path / "answered.jsonl")
    assert "Weighted for missing values" in fs.respond(sent, tables[0], site="s", disclosure=rules).describe()
    with pytest.raises(fs.FedstanError, match="differ from those by about 1"):
        fs.respond(sent, tables[1], site="s", disclosure=rules)
    first, second = (Blur.of(source_rows(sent, one, rules).design, sent.model, rules) for one in tables)
    assert first.noise != second.noise


def test_a_small_group_of_one_copy_leaves_them_all(sent):
    rng = np.random.default_rng(3)
    long = completed(rng, lacking(rng, site(rng)), 3)
    person = long["b"].isna().idxmax()
    long.loc[(long[".id"] == person) & (long[".imp"] == 3), "b"] = 500
    rules = fs.Disclosure(small_cells="drop")
    first, second = (
        fs.respond(sent, fs.Table(rows, imputed_by=".imp"), site="s", disclosure=rules)
        for rows in (long, long[long[".id"] != person])
    )
    assert first == second
    assert "Imputed copies" in first.describe()


def test_imputing_again_does_not_hide_a_person_from_the_ledger(sent, tmp_path):
    rng = np.random.default_rng(4)
    rows, rules = lacking(rng, site(rng)), fs.Disclosure(ledger=tmp_path / "answered.jsonl")

    def respond(rows):
        return fs.respond(sent, fs.Table(completed(rng, rows), imputed_by=".imp"), site="s", disclosure=rules)

    assert respond(rows).summary.rows.used == respond(rows).summary.rows.used == len(rows)
    with pytest.raises(fs.FedstanError, match="differ from those by about 1"):
        respond(rows[1:])
