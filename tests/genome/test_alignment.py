"""A source that holds the target's own people, under other labels, must give the target's own estimates."""

import numpy as np
import pytest
from scipy import stats
from simulated_biobanks import MODEL, traits
from simulated_genotypes import draw, write_bed

import fedstan as fs

SIZE, EXACT = 400, fs.Disclosure(min_cell=1)
COMPLEMENT = np.vectorize(dict(zip("ACGT", "TGCA", strict=True)).get)


class Study:
    def __init__(self, folder):
        rng = np.random.default_rng(1)
        self.folder, self.counts = folder, draw(rng, rng.uniform(0.1, 0.9, SIZE), 600)
        self.people, self.position = traits(rng, self.counts), 1000 * np.arange(1, SIZE + 1)
        self.alleles = np.array([rng.choice(list("ACGT"), 2, replace=False) for _ in range(SIZE)])
        self.names = np.array([f"rs{at + 1}" for at in range(SIZE)])
        self.ambiguous = COMPLEMENT(self.alleles[:, 0]) == self.alleles[:, 1]
        self.own = fs.genome.fit_target(MODEL, self.table(), taus=0.5, disclosure=EXACT, build="GRCh38")

    def table(self, swapped=False, flipped=False, kept=slice(None), **changes):
        swapped, flipped = (np.broadcast_to(one, SIZE)[:, None] for one in (swapped, flipped))
        alleles = np.where(swapped, self.alleles[:, ::-1], self.alleles)
        lists = {
            "alleles": np.where(flipped, COMPLEMENT(alleles), alleles),
            "position": self.position,
            "variant": self.names,
        }
        lists = {name: np.asarray(values)[kept] for name, values in (lists | changes).items()}
        bed = write_bed(self.folder / "site", np.where(swapped, 2 - self.counts, self.counts)[kept], **lists)
        return fs.Table(self.people, genotypes=bed)

    def combined(self, disclosure=EXACT, build=None, **changes):
        reply = fs.genome.respond(
            self.own.broadcast, self.table(**changes), site="B", disclosure=disclosure, build=build
        )
        return fs.genome.combine(self.own, [reply], borrow="all")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("alignment"))


def assert_agrees(fit):
    table = fit.summary()
    np.testing.assert_allclose(table["estimate"], table["target_estimate"], atol=1e-4)
    np.testing.assert_allclose(
        table["target_std_error"] / table["std_error"], np.sqrt(1 + table["sources"]), rtol=1e-3
    )


def test_swapped_alleles_in_another_order_all_match(study, monkeypatch):
    monkeypatch.setattr("fedstan.genome.store.GROUP", 64)
    rng = np.random.default_rng(2)
    fit = study.combined(
        swapped=(swapped := rng.random(SIZE) < 0.5), kept=rng.permutation(SIZE), build="hg38"
    )
    assert fit.sites.loc["B", ["matched", "swapped", "other_strand"]].tolist() == [SIZE, swapped.sum(), 0]
    assert_agrees(fit)


def test_the_same_evidence_twice_is_stouffers(study):
    table = study.combined(swapped=np.arange(SIZE) % 2 == 0).summary()
    expected = np.sqrt(2) * stats.norm.isf(table["target_p_value"] / 2)
    np.testing.assert_allclose(stats.norm.isf(table["p_any_site"] / 2), expected, atol=0.01)


def test_a_source_wholly_on_the_other_strand_matches(study):
    fit = study.combined(flipped=True, swapped=np.arange(SIZE) % 3 == 0)
    assert fit.sites.loc["B", "other_strand"] == SIZE
    assert_agrees(fit)


@pytest.mark.parametrize("only_ambiguous", [False, True])
def test_on_mixed_strands_an_ambiguous_variant_is_settled_by_its_frequency_or_left_out(study, only_ambiguous):
    swapped, flipped = np.random.default_rng(3).random((2, SIZE)) < 0.5
    fit = study.combined(swapped=swapped, flipped=flipped & (study.ambiguous | (not only_ambiguous)))
    assert_agrees(fit)
    lost = np.isin(study.names, fit.unmatched()["variant"])
    assert set(fit.unmatched()["reason"]) == {"unknown_strand"}
    assert study.ambiguous[lost].all()
    assert (np.abs(study.counts.mean(axis=1)[lost] / 2 - 0.5) < 0.1).all()


def test_without_frequencies_ambiguous_variants_match_only_if_no_strand_differs(study):
    rules = fs.Disclosure(min_cell=1, describe=False)
    assert study.combined(rules).sites.loc["B", "matched"] == SIZE
    fit = study.combined(rules, flipped=np.arange(SIZE) % 2 == 0)
    assert fit.unmatched()["variant"].tolist() == study.names[study.ambiguous].tolist()
    assert_agrees(fit)


def test_what_did_not_match_is_reported_and_lends_nothing(study):
    alleles, position = study.alleles.astype(object), study.position.copy()
    alleles[1], alleles[3], position[3] = ("AT", "A"), alleles[2], position[2]
    fit = study.combined(alleles=alleles, position=position, kept=slice(1, None))
    found = fit.unmatched().set_index("variant")["reason"].to_dict()
    assert found == {"rs1": "absent", "rs2": "other_alleles", "rs3": "repeated", "rs4": "absent"}
    assert fit.summary()["sources"].tolist() == [0] * 4 + [1] * (SIZE - 4)
    assert_agrees(fit)


def test_builds_that_disagree_are_refused(study):
    with pytest.raises(fs.FedstanError, match="'target' is on GRCh38 and 'B' is on hg19"):
        study.combined(build="hg19")
    with pytest.raises(fs.FedstanError, match="400 lie at different places, such as rs1 at 1,000 and 1,017"):
        study.combined(position=study.position + 17)
    unnamed = [f"v{at}" for at in range(SIZE)]
    with pytest.raises(fs.FedstanError, match=r"have different alleles\. The genome builds seem to differ"):
        study.combined(position=study.position + 1000, variant=unnamed)
    with pytest.raises(fs.FedstanError, match="share no variant"):
        study.combined(position=study.position + 17, variant=unnamed)
