"""Genotype files, against the counts that were written and against plink2's own conversions."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from bgen import BgenWriter
from simulated_genotypes import draw, write_bed
from typer.testing import CliRunner

import fedstan as fs
from fedstan.cli import app
from fedstan.formulas import code_source, code_target
from fedstan.formulas.preload import split_sites
from fedstan.tables.extract import fetch
from fedstan.tables.genotypes import file as genotype_file
from fedstan.tables.genotypes import plink

N, SIZE = 203, 12
IDS = [f"p{at}" for at in range(N)]
RNG = np.random.default_rng(0)
COUNTS = np.where(RNG.random((SIZE, N)) < 0.05, np.nan, draw(RNG, np.linspace(0.1, 0.9, SIZE), N))
PEOPLE = pd.DataFrame({"IID": IDS, "y": RNG.normal(size=N), "age": RNG.normal(size=N)})
KINDS = ["bed", "pgen", "bgen"]


def plink2(*arguments):
    subprocess.run(["plink2", "--memory", "640", *map(str, arguments)], check=True, capture_output=True)


def column(genotypes, name, people=PEOPLE, **options):
    return fetch(fs.Table(people, genotypes=genotypes, **options), lambda _: [name]).column(name).values


def from_vcf(prefix, field, records, *options):
    header = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT".replace(" ", "\t")
    lines = [
        "##fileformat=VCFv4.3",
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">',
        "\t".join([header, *IDS]),
    ]
    for at, (alleles, cells) in enumerate(records, 1):
        lines.append("\t".join(["chr2", str(at), f"rs{at}", "G", alleles, ".", ".", "A=1,2", field, *cells]))
    prefix.with_suffix(".vcf").write_text("\n".join(lines) + "\n")
    plink2("--vcf", prefix.with_suffix(".vcf"), *options, "--make-pgen", "--out", prefix)
    return prefix.with_suffix(".pgen")


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("genotypes") / "set"
    write_bed(prefix, COUNTS, chromosome=np.repeat(["1", "2"], SIZE // 2))
    plink2("--bfile", prefix, "--make-pgen", "--export", "bgen-1.2", "--out", prefix)
    return prefix


@pytest.fixture
def files(converted, tmp_path):
    shutil.copytree(converted.parent, tmp_path, dirs_exist_ok=True)
    return lambda suffix: tmp_path / f"set.{suffix}"


@pytest.mark.parametrize("kind", KINDS)
def test_people_are_matched_by_id_and_alleles_by_letter(files, kind):
    order = np.random.default_rng(1).permutation(N)[:150]
    people = pd.concat([PEOPLE.iloc[order], PEOPLE[:1].assign(IID="stranger")])
    for at in 0, 9, SIZE - 1:
        expected = np.append(COUNTS[at, order], np.nan)
        np.testing.assert_array_equal(column(files(kind), f"rs{at + 1}_A", people), expected)
        np.testing.assert_array_equal(column(files(kind), f"rs{at + 1}_G", people), 2 - expected)


@pytest.mark.parametrize("kind", KINDS)
def test_any_division_into_blocks_reads_every_variant_once(files, kind, monkeypatch):
    monkeypatch.setattr(plink, "_TEXT_AT_ONCE", 50)
    monkeypatch.setattr(genotype_file, "BYTES_AT_ONCE", 110)
    (file,) = fetch(fs.Table(PEOPLE, genotypes=files(kind)), lambda _: []).genotypes.files
    for size in 1, 5, 12, 100:
        pieces = [piece for span in file.blocks(size) for piece in file.read(span)]
        assert all(len(set(piece.variants.chromosome)) == 1 for piece in pieces)
        names = [name for piece in pieces for name in piece.variants.variant]
        assert names == [f"rs{at + 1}" for at in range(SIZE)]
        read = [
            piece.calls.counts(at) if allele == "A" else 2 - piece.calls.counts(at)
            for piece in pieces
            for at, allele in enumerate(piece.variants.effect_allele)
        ]
        np.testing.assert_array_equal(read, COUNTS)


def test_dosages_are_kept(tmp_path):
    dosages = np.random.default_rng(2).uniform(0, 2, N).round(3)
    pgen = from_vcf(tmp_path / "d", "DS", [("T", [".", *map(str, dosages[1:])])], "dosage=DS")
    plink2("--pfile", tmp_path / "d", "--export", "bgen-1.3", "bits=16", "--out", tmp_path / "d")
    for path in pgen, tmp_path / "d.bgen":
        np.testing.assert_allclose(column(path, "rs1_T"), [np.nan, *dosages[1:]], atol=1e-4)


def test_a_variant_with_three_alleles_is_refused_and_spoils_no_other(tmp_path):
    many, plain = np.resize(["0/2", "1/2", "0/0", "0|1"], N), np.resize(["0|1", "1|1", "0|0"], N)
    path = from_vcf(tmp_path / "m", "GT", [("T,C", many), ("T", plain)])
    np.testing.assert_array_equal(column(path, "rs2_T"), np.resize([1, 2, 0], N))
    with pytest.raises(fs.FedstanError, match="more than two alleles"):
        column(path, "rs1_T")


def test_a_males_one_copy_counts_twice_and_cannot_be_heterozygous(tmp_path):
    male = np.arange(N) < 100
    diploid = draw(np.random.default_rng(3), [0.4, 0.4], N).astype(float)
    counts = np.array([np.where(male, 2 * (diploid[0] > 0), diploid[0]), diploid[1]])
    counts[0, 0] = 1
    bed = write_bed(tmp_path / "x", counts, chromosome="23", sex=2 - male)
    np.testing.assert_array_equal(column(bed, "rs1_A"), [np.nan, *counts[0, 1:]])
    np.testing.assert_array_equal(column(bed, "rs2_A"), counts[1])  # pseudoautosomal
    counts[0, 0] = 0
    chances = np.eye(3)[np.where(male, counts[0] / 2, counts[0]).astype(int)]
    chances[male, 2] = np.nan
    with BgenWriter(tmp_path / "h.bgen", N, samples=IDS) as writer:
        writer.add_variant("v", "rs1", "X", 1, ["G", "A"], chances, ploidy=(2 - male).astype(np.uint8))
    np.testing.assert_array_equal(column(tmp_path / "h.bgen", "rs1_A"), counts[0])


def test_a_model_names_variants_of_several_files_as_it_would_columns(files, tmp_path):
    fewer = write_bed(tmp_path / "z", COUNTS[3:4, :1:-1], IDS[:1:-1], variant=["3:9:A:G"], chromosome="3")
    table = fs.Table(PEOPLE.assign(centre=np.arange(N) % 2), genotypes=[files("pgen"), fewer])
    formula = "y ~ age * rs2_G + `3:9:A:G_A`"
    coding, design = code_target(formula, table, outcome="numeric")
    exported = PEOPLE.assign(**{"rs2_G": 2 - COUNTS[1], "3:9:A:G_A": COUNTS[3]})[2:]
    np.testing.assert_array_equal(design.x, code_source(coding, exported).x)
    assert design.rows.dropped["unmatched ID"] == 2
    odd = split_sites(table, "centre", formula)["1"]
    np.testing.assert_array_equal(code_source(coding, odd).x, code_source(coding, exported[1::2]).x)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("rs1", "as rs1_A or rs1_G"),
        ("rs99_A", "no variant 'rs99'"),
        ("s1_A", "no variant 's1'"),
        ("rs1_T", "other strand, pass rename={'rs1_A': 'rs1_T'}"),
        ("rs1_AT", "its alleles are A and G. Check"),
    ],
)
def test_a_name_that_fits_no_allele_is_explained(files, name, said):
    with pytest.raises(fs.FedstanError, match=said):
        column(files("bed"), name)


def test_a_site_can_rename_a_variant(files):
    np.testing.assert_array_equal(column(files("bed"), "rs1_T", rename={"rs1_A": "rs1_T"}), COUNTS[0])
    with pytest.raises(fs.FedstanError, match="names 'agee', which is not a column"):
        column(files("bed"), "rs1_A", rename={"agee": "years"})


def without_lines(count):
    return lambda content: b"".join(content.splitlines(keepends=True)[:-count])


@pytest.mark.parametrize(
    ("kind", "suffix", "change", "said"),
    [
        ("bed", "bed", lambda content: content[:-7], "'set.bed' is cut short"),
        ("bed", "bed", lambda content: b"PK" + content[2:], "does not start as"),
        ("bed", "bim", without_lines(2), "holds 12 variants, but 'set.bim' lists 10"),
        ("bed", "bim", lambda content: content[:-4], "Record 12 of 'set.bim' has 4 fields"),
        ("bed", "bim", lambda content: content.replace(b"12000", b"1e4"), "not a whole number"),
        ("bed", "fam", without_lines(10), "about 204 people, but 'set.fam' lists 193"),
        ("bed", "fam", lambda content: content.replace(b"p5 p5", b"p5 p6"), "duplicate IDs: 'p6'"),
        ("bed", "fam", lambda content: content.replace(b" p", b" q"), "No ID in 'set.fam'"),
        ("bed", "fam", lambda content: content.replace(b" p1", b" q1"), "Only 92 IDs"),
        ("bed", "fam", lambda content: b"", "'set.fam' is empty"),
        ("pgen", "pgen", lambda content: content[:-7], "'set.pgen' is cut short"),
        ("pgen", "pvar", without_lines(1), "holds 12 variants, but 'set.pvar' lists 11"),
        ("pgen", "psam", without_lines(1), "holds 203 people, but 'set.psam' lists 202"),
        ("bgen", "bgen", lambda content: content[:-7], "after 11 of its 12 variants"),
        ("bgen", "sample", without_lines(1), "holds 203 people, but 'set.sample' lists 202"),
    ],
)
def test_a_damaged_set_names_the_cause(files, kind, suffix, change, said):
    files(suffix).write_bytes(change(files(suffix).read_bytes()))
    with pytest.raises(fs.FedstanError, match=said):
        column(files(kind), "rs12_A")


def test_a_wrong_path_or_option_names_the_mend(files, monkeypatch):
    files("fam").rename(files("kept"))
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    for genotypes, people, said in [
        (files("bed"), PEOPLE, "needs 'set.fam' in the same folder"),
        (files("bed").with_suffix(""), PEOPLE, "Did you mean 'set.bed'"),
        (files("bed").with_name("other.bed"), PEOPLE, "does not exist"),
        ([files("bgen")] * 2, PEOPLE, "twice"),
        (files("bgen"), PEOPLE.rename(columns={"IID": "eid"}), "Name it with id="),
        (files("pgen"), PEOPLE, "fedstan's 'genome' extra"),
        (PEOPLE, PEOPLE, "A frame goes in join="),
        ((), files("bed"), "Give it as genotypes="),
    ]:
        with pytest.raises(fs.FedstanError, match=said):
            column(genotypes, "rs1_A", people)


def test_the_shell_takes_genotypes_and_will_not_write_over_them(files, tmp_path):
    PEOPLE.to_csv(traits := tmp_path / "traits.csv", index=False)
    given = ["target", traits, "--genotypes", files("bed"), "--model", "quantile", "--formula", "y ~ rs5_G"]
    given += ["--sampler", "metropolis", "--site", "Boston", "--fit", tmp_path / "fit.json", "--out"]
    assert CliRunner().invoke(app, list(map(str, [*given, tmp_path / "sent.json"]))).exit_code == 0
    assert fs.load(tmp_path / "sent.json").coding.terms == ("Intercept", "rs5_G")
    before, refused = (
        files("bim").read_bytes(),
        CliRunner().invoke(app, list(map(str, [*given, files("bim")]))),
    )
    assert (refused.exit_code, files("bim").read_bytes()) == (2, before)
