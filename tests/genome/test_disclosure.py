"""What can be read back from a genome reply about a planted person, and from an exact one for comparison."""

import numpy as np
import pytest
from scipy import stats
from simulated_biobanks import MODEL, TAUS, held, traits
from simulated_genotypes import draw, write_bed

import fedstan as fs

N, EXACT = 1000, fs.Disclosure(min_cell=1)


@pytest.fixture
def reply(tmp_path):
    def answer(people, counts, rules=None, taus=TAUS, model=MODEL):
        table = fs.Table(people, genotypes=write_bed(tmp_path / "site", counts))
        broadcast = fs.genome.fit_target(model, table, taus=taus, disclosure=EXACT).broadcast
        return held(fs.genome.respond(broadcast, table, site="B", disclosure=rules), tmp_path)

    return answer


def carried_by(rng, carriers):
    """A variant for each count of carriers. The first person carries them all."""
    return np.array([np.append(1, rng.permutation(N - 1) < count - 1) for count in carriers], np.int8)


@pytest.mark.parametrize(
    ("rules", "taus", "fewest"),
    [
        (None, [0.5], 20),
        (None, TAUS, 30),
        (fs.Disclosure(policy="all-of-us"), [0.5], 21),
        (fs.Disclosure(min_cell=45), TAUS, 45),
    ],
)
def test_a_variant_with_few_carriers_leaves_no_trace(reply, rules, taus, fewest):
    rng = np.random.default_rng(1)
    counts = carried_by(rng, range(1, 61))
    counts[::2] = 2 - counts[::2]
    assert reply(traits(rng, counts), counts, rules, taus).index.tolist() == [
        f"rs{k}" for k in range(fewest, 61)
    ]


@pytest.mark.filterwarnings("ignore:Column .trait. holds values such as 300")
def test_an_extreme_trait_does_not_show_in_its_carriers_variants(reply):
    rng = np.random.default_rng(2)
    counts = carried_by(rng, np.repeat(np.arange(20, 70), 4))
    counts[:, 0] = 2
    people = traits(rng, counts)
    people.loc[0, "trait"] = 300
    exact, guarded = (reply(people, counts, rules, [0.5, 0.95]) for rules in (EXACT, None))
    assert exact["estimate_0.95"].max() > 10
    assert guarded.filter(regex="^(estimate|std_error)").abs().max().max() < 3


def test_two_variants_that_differ_in_one_person_do_not_give_her_side_of_the_median(reply):
    rng = np.random.default_rng(3)
    counts = np.repeat(carried_by(rng, [40] * 300), 2, axis=0)
    planted = np.array([rng.choice(np.flatnonzero(row == 0)) for row in counts[::2]])
    counts[np.arange(1, 600, 2), planted] = 1
    people = traits(rng, counts)
    residual = people["trait"] - 0.02 * people["age"]
    above = (residual > residual.median()).to_numpy()[planted]

    def guessed(rules):
        sent = reply(people, counts, rules, [0.5])
        test = np.copysign(stats.norm.isf(sent["p_value_0.5"] / 2), sent["estimate_0.5"])
        first, second = (test + sent["estimate_0.5"] / sent["std_error_0.5"]).to_numpy().reshape(-1, 2).T
        alleles = np.diff((2 * sent["n"] * sent["effect_allele_frequency"]).to_numpy().reshape(-1, 2))
        precision = np.diff(sent["std_error_0.5"].to_numpy().reshape(-1, 2) ** -2)
        return np.mean((second > first) == above), np.mean(np.round(alleles) == 1), np.mean(precision > 0)

    assert min(guessed(EXACT)) > 0.85
    side, count, precision = guessed(None)
    assert side < 0.75
    assert count == 0
    assert precision < 0.9


def test_two_replies_that_differ_in_one_person_do_not_give_her_genotypes(reply, tmp_path):
    rng = np.random.default_rng(4)
    counts = draw(rng, np.full(600, 0.3), N)
    people = traits(rng, counts)
    people.loc[0, "trait"] = 6

    def read_back(rules):
        first, second = (reply(rows, counts, rules, [0.5]) for rows in (people, people[1:]))
        changes = [first[name] - second[name] for name in ("effect_allele_frequency", "estimate_0.5")]
        return [np.corrcoef(change, counts[:, 0])[0, 1] ** 2 for change in changes]

    assert min(read_back(EXACT)) > 0.6
    assert max(read_back(None)) < 0.15
    rules = fs.Disclosure(ledger=tmp_path / "ledger.jsonl")
    assert reply(people, counts, rules).equals(reply(people, counts, rules))
    with pytest.raises(fs.FedstanError, match="differ from those by about 1"):
        reply(people[1:], counts, rules)


def test_taus_with_few_people_between_them_are_refused(reply):
    rng = np.random.default_rng(5)
    counts = draw(rng, np.full(10, 0.3), N)
    with pytest.raises(fs.FedstanError, match=r"20 people between each two taus.*about 2\."):
        reply(traits(rng, counts), counts, taus=[0.5, 0.502])


def test_a_variant_that_differs_from_a_covariate_in_a_few_people_is_withheld(reply):
    rng = np.random.default_rng(6)
    counts = carried_by(rng, [40] * 8)
    counts[1] = counts[0]
    counts[1, np.flatnonzero(counts[0] == 0)[:2]] = 1
    people, model = traits(rng, counts).assign(known=counts[0]), fs.Quantile("trait ~ known")
    assert ["rs2" in reply(people, counts, rules, model=model).index for rules in (EXACT, None)] == [
        True,
        False,
    ]


@pytest.mark.parametrize(("rules", "step"), [(fs.Disclosure(), 5), (fs.Disclosure(policy="all-of-us"), 25)])
def test_counts_are_rounded_and_a_few_missing_calls_look_like_none(reply, rules, step):
    rng = np.random.default_rng(7)
    counts, missing = draw(rng, np.full(100, 0.3), N + 3), np.arange(100)
    people = traits(rng, counts)
    counts[np.arange(N + 3) < missing[:, None]] = -1
    sent = reply(people, counts, rules)
    stated = sent["n"].max() - sent["n"].to_numpy()
    assert sent["n"].max() == (N if rules.policy else N + 3)
    assert not stated[: rules.min_cell].any()
    assert not (stated % step).any()
    assert np.abs(stated - missing).max() <= 1.5 * step
    alleles = 2 * sent["n"] * sent["effect_allele_frequency"]
    np.testing.assert_allclose(alleles, np.round(alleles / step) * step, atol=0.01)
    assert np.abs(alleles - np.maximum(counts, 0).sum(axis=1)).max() < 3 * step
    assert not {"n", "effect_allele_frequency"} & set(reply(people, counts, fs.Disclosure(describe=False)))


def test_the_noise_is_counted_in_the_standard_error(reply):
    rng = np.random.default_rng(8)
    counts = carried_by(rng, [60] * 1500)
    people = traits(rng, counts)
    exact, noisy = (reply(people, counts, rules) for rules in (EXACT, fs.Disclosure(min_cell=20)))
    for tau in TAUS:
        added = noisy[f"std_error_{tau}"] ** 2 - exact[f"std_error_{tau}"] ** 2
        assert (
            (noisy[f"estimate_{tau}"] - exact[f"estimate_{tau}"]) / np.sqrt(added)
        ).std() == pytest.approx(1, abs=0.08)
