"""One site's scan, against dense algebra, exact laws, quantreg and simulated truth."""

import gzip
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog
from simulated_genotypes import draw, packed, write_bed

import fedstan as fs
from fedstan.formulas import code_target
from fedstan.genome.scoring import Block, across_taus, correlation_of, running, scan_site
from fedstan.genome.scoring.contrasts import contrasts
from fedstan.genome.scoring.ranks import rank_scores
from fedstan.genome.scoring.results import Folder
from fedstan.genome.scoring.sums import Columns
from fedstan.genome.scoring.tails import normal_scores
from fedstan.tables.genotypes import Dosages, HardCalls
from fedstan.tables.table import guarded

TAUS = np.array([0.1, 0.5, 0.9])
QUICK = settings(max_examples=25)


def people(rng, n, effect=0.0, spread=1.0):
    frame = pd.DataFrame({"IID": [f"p{at}" for at in range(n)], "age": rng.normal(size=n)})
    return frame.assign(y=frame.age + effect + spread * rng.normal(size=n))


def design_of(frame, genotypes, formula="y ~ age", **options):
    return code_target(formula, fs.Table(frame, genotypes=genotypes, **options), outcome="numeric")[1]


def scanned(design, taus=TAUS, **options):
    return Block.joined(list(scan_site(design, taus, **{"workers": 1} | options)))


def assert_same(first, second):
    for name, values in vars(first).items():
        np.testing.assert_array_equal(values, getattr(second, name))


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    rng = np.random.default_rng(0)
    counts = draw(rng, rng.uniform(0.1, 0.9, 30), 1500)
    return people(rng, 1500), counts, write_bed(tmp_path_factory.mktemp("cohort") / "set", counts)


@QUICK
@given(st.integers(0, 99), st.integers(5, 2600), st.integers(1, 50), st.sampled_from([0, 0.02, 0.6]))
def test_sums_of_packed_calls_and_of_dosages_are_the_dense_ones(seed, n, width, missing):
    rng = np.random.default_rng(seed)
    places = rng.permutation(n)[: max(3, n * 3 // 4)]
    counts = np.where(rng.random((35, n)) < missing, np.nan, draw(rng, rng.random(35), n))
    counts[:, places[0]] = 1
    columns, weights = rng.normal(size=(width, len(places))), rng.uniform(0.5, 2, len(places))
    columns, weights = columns - columns.mean(axis=1, keepdims=True), weights / weights.mean()
    hard, laid_out = HardCalls.empty(35, n), Columns(list(columns), weights, places, n)
    hard.codes[:, : -(-n // 4)] = packed(counts)
    soft = (counts * 0.8 + 0.4 * rng.random(counts.shape)).astype(np.float32)
    for calls, values in (hard, counts[:, places]), (Dosages(soft), soft[:, places].astype(float)):
        sums, mean = laid_out.sums(calls), np.nanmean(values, axis=1)
        centred = np.nan_to_num(values - mean[:, None])
        np.testing.assert_array_equal(sums.tally, (np.rint(values)[..., None] == np.arange(3)).sum(axis=1))
        np.testing.assert_allclose(sums.products, centred @ columns.T, atol=1e-3)
        np.testing.assert_allclose(sums.squares, (centred**2).sum(axis=1), atol=1e-2)
        np.testing.assert_allclose(sums.weighted_squares, centred**2 @ weights, atol=1e-2)
        unpacked = laid_out.centred(calls, np.arange(35), mean, laid_out.places)
        np.testing.assert_allclose(unpacked, centred, atol=1e-6)


@QUICK
@given(st.integers(0, 99), st.integers(40, 900), st.integers(0, 8), st.sampled_from([0.03, 0.5, 0.8]))
def test_rank_scores_solve_their_linear_programme(seed, n, terms, tau):
    rng = np.random.default_rng(seed)
    others = rng.normal(size=(terms, n))
    x = np.vstack([np.ones(n), others if seed % 2 else (others > 1.5) + np.eye(terms, n)])
    y = np.round(3 * rng.normal(size=n), seed % 3) + 1e-8 * rng.normal(size=n)
    residual, scores = rank_scores(x, y, tau)
    best = -linprog(-y, A_eq=x, b_eq=np.zeros(len(x)), bounds=(tau - 1, tau)).fun
    assert [scores @ y, residual @ (tau - (residual < 0))] == pytest.approx([best, best], abs=1e-4)
    assert np.abs(x @ scores).max() < 1e-7
    assert np.abs(scores - tau + 0.5).max() < 0.5 + 1e-7


@pytest.mark.parametrize(("carriers", "tau"), [(20, 0.1), (20, 0.5), (60, 0.98), (400, 0.1)])
def test_the_saddlepoint_gives_the_exact_mid_p_of_every_count(carriers, tau):
    n, taus = 20_000, np.array([tau])
    law, under = stats.hypergeom(n, round(n * tau), carriers), np.arange(carriers + 1)
    under = under[law.pmf(under) > 1e-12]
    mean, tally = carriers / n, np.tile([n - carriers, carriers, 0.0], (len(under), 1))
    levels = np.tile((np.arange(3) - mean) / np.sqrt(carriers * (1 - mean)), (len(under), 1))
    z = (tau * carriers - under[:, None]) / np.sqrt(carriers * (1 - mean) * tau * (1 - tau))
    found = normal_scores(z, tally, levels, np.ones(z.shape), taus, contrasts(taus))[:, 0]
    exact = np.minimum(law.cdf(under), law.sf(under - 1)) - law.pmf(under) / 2
    np.testing.assert_allclose(np.log(stats.norm.sf(np.abs(found))), np.log(exact), atol=0.4)


def test_tests_and_effects_agree_with_quantreg(cohort, tmp_path):
    frame, counts, bed = cohort
    frame = frame.assign(pc=counts[0] + np.cos(np.arange(len(frame))), y=frame.y + 0.15 * counts[1])
    pd.concat([frame[["y", "age", "pc"]], pd.DataFrame(counts.T)], axis=1).to_csv(
        tmp_path / "rows", index=False
    )
    script = """d <- as.matrix(read.csv(commandArgs(TRUE))); x <- cbind(1, d[, 2:3]); y <- d[, 1]
        for (j in 4:ncol(d)) for (tau in c(0.1, 0.5, 0.9)) cat(
          sqrt(quantreg::rq.test.rank(x, d[, j], y, score = "tau", tau = tau)$Tn),
          quantreg::rq.fit.br(cbind(d[, j], x), y, tau)$coefficients[1], "")"""
    (tmp_path / "fit.R").write_text(script)
    said = subprocess.run(["Rscript", tmp_path / "fit.R", tmp_path / "rows"], capture_output=True, check=True)
    size, estimate = np.array(said.stdout.split(), float).reshape(-1, 3, 2).transpose(2, 0, 1)
    found = scanned(design_of(frame, bed, adjust_for=["pc"]))
    np.testing.assert_allclose(np.abs(found.z), size, atol=0.03, rtol=0.03)
    gaps = np.abs(found.estimate - estimate) / found.std_error
    assert np.median(gaps) < 0.15
    assert np.mean(gaps < 0.3) > 0.85


@pytest.mark.parametrize(
    ("frequency", "shift", "widening"), [(0.3, 1.5, 0), (0.3, 0, 0.8), (0.02, 4, 1), (0.08, 30, 0)]
)
def test_a_large_effect_has_the_right_size_and_error(tmp_path, frequency, shift, widening):
    rng, n = np.random.default_rng(1), 20_000
    (g,) = counts = draw(rng, [frequency], n)
    frame = people(rng, n, shift * g, spread := 1 + widening * g)
    found = scanned(design_of(frame, write_bed(tmp_path / "set", counts)))
    x, quantiles = np.column_stack([np.ones(n), g]), stats.norm.ppf(TAUS)
    bread = np.linalg.inv(x.T / spread @ x)
    error = np.sqrt(TAUS * (1 - TAUS) * (bread @ x.T @ x @ bread)[1, 1]) / stats.norm.pdf(quantiles)
    assert np.all(np.abs(found.estimate[0] - shift - widening * quantiles) < 3.5 * error)
    np.testing.assert_allclose(found.std_error[0], error, rtol=0.3)
    assert found.p_across[0] < 1e-50


def test_an_error_follows_the_spread_of_those_who_carry_the_variant(tmp_path):
    rng, n = np.random.default_rng(2), 20_000
    wide = np.arange(n) % 2
    counts = draw(rng, [0.02, 0.02], n) * [wide, 1 - wide]
    frame = people(rng, n, spread=1 + 2 * wide).assign(wide=wide)
    found = scanned(design_of(frame, write_bed(tmp_path / "set", counts), "y ~ age + wide"), [0.5])
    expected = np.sqrt(np.pi / 2 / found.information) * [3, 1]
    np.testing.assert_allclose(found.std_error[:, 0], expected, rtol=0.15)


def test_clusters_keep_the_level_even_if_only_some_members_are_related(tmp_path):
    rng = np.random.default_rng(3)
    family = np.repeat(np.arange(3200), np.resize([1, 2, 3, 2], 3200))
    bed = write_bed(tmp_path / "set", draw(rng, np.full(1500, 0.3), 3200)[:, family])
    frame = people(rng, len(family), 2 * rng.normal(size=3200)[family]).assign(twins=family, town=family // 9)
    assert scanned(design_of(frame, bed)).z.var() > 1.5
    for name in "twins", "town":
        found = scanned(design_of(frame, bed, cluster_by=name))
        for z in found.z, found.estimate / found.std_error:
            np.testing.assert_allclose(z.var(axis=0), 1, atol=0.12)
        assert np.mean(found.p_across < 0.05) == pytest.approx(0.05, abs=0.025)


def test_carriers_who_all_share_a_ceiling_still_have_an_error(tmp_path):
    counts = (np.arange(2000) < 40)[None].astype(int)
    frame = people(np.random.default_rng(8), 2000)
    frame["y"] = np.where(counts[0], 9, frame.y)
    found = scanned(design_of(frame, write_bed(tmp_path / "set", counts), "y ~ 1"))
    np.testing.assert_allclose(found.estimate[0], 9 - np.quantile(frame.y[40:], TAUS), atol=0.1)
    assert found.std_error.min() > 0.01


def test_a_variant_that_few_people_or_clusters_decide_is_withheld(tmp_path):
    rng, n = np.random.default_rng(4), 600
    counts, (covariate,) = np.zeros((8, n)), draw(rng, [0.3], n)
    counts[0, :60:3] = counts[1, :57:3] = counts[2, :20] = 1  # 20 people; 19; and 20 in 7 clusters
    counts[3, :45:3] = 2  # 30 alleles of 15 people
    counts[4], counts[4, :9] = 1, 2  # nearly all are heterozygous
    counts[5], counts[6], counts[7] = np.nan, covariate, 2 - counts[0]
    frame = people(rng, n).assign(family=np.arange(n) // 3, twin=covariate + np.eye(n)[0])
    design = design_of(frame, write_bed(tmp_path / "set", counts), "y ~ age + twin", cluster_by="family")
    scan = scan_site(design, [0.5], least_clusters=8, workers=1)
    (found,) = scan
    assert (scan.read, scan.kept, list(found.variant), list(found.carriers)) == (
        8,
        2,
        ["rs1", "rs8"],
        [20, 20],
    )
    assert found.estimate[0] == pytest.approx(-found.estimate[1], rel=1e-3)
    assert "rs3" in scanned(design, [0.5], least_clusters=7).variant
    assert len(scanned(design, [0.5], least_count=500)) == 0


def test_formats_agree_with_plink2s_counts_on_x_and_with_missing_calls(tmp_path):
    rng, n = np.random.default_rng(5), 500
    male, counts = np.arange(n) % 3 == 0, draw(rng, np.full(6, 0.3), n).astype(float)
    counts[2:4, male] = 2 * (counts[2:4, male] > 0)
    counts[rng.random(counts.shape) < 0.1] = np.nan
    bed = write_bed(
        prefix := tmp_path / "set", counts, chromosome=np.repeat(["7", "X", "XY"], 2), sex=2 - male
    )
    wanted = ["--freq", "--missing", "--make-pgen", "--export", "bgen-1.2", "ref-first"]
    subprocess.run(["plink2", "--bfile", prefix, *wanted, "--out", prefix], check=True, capture_output=True)
    frame = people(rng, n).sample(frac=1, random_state=0)
    found = scanned(design_of(frame, bed), [0.5])
    assert list(found.chromosome) == ["7", "7", "X", "X", "X", "X"]
    np.testing.assert_allclose(found.frequency, pd.read_table(f"{prefix}.afreq").ALT_FREQS, atol=1e-5)
    np.testing.assert_array_equal(found.n, n - pd.read_table(f"{prefix}.vmiss").MISSING_CT)
    for suffix in ".pgen", ".bgen":
        other = scanned(design_of(frame, prefix.with_suffix(suffix)), [0.5])
        for name in "n", "frequency", "estimate", "std_error", "z":
            np.testing.assert_allclose(getattr(other, name), getattr(found, name), atol=1e-4)


def test_the_test_across_taus_keeps_its_level_and_finds_a_change_in_spread():
    taus = np.arange(1, 10) / 10
    z = np.random.default_rng(6).multivariate_normal(
        np.zeros(9), correlation_of(taus), 100_000, method="cholesky"
    )
    assert np.mean(across_taus(z, taus) < 0.002) == pytest.approx(0.002, rel=0.35)
    widening = 3 * stats.norm.ppf(taus) / stats.norm.ppf(0.9)
    assert across_taus(widening[None], taus)[0] < stats.norm.sf(3) / 10


def write_predictions(path, ids, lines):
    rows = [
        ["FID_IID", *(f"{one}_{one}" for one in ids)],
        *([name, *values] for name, values in lines.items()),
    ]
    text = "".join(" ".join(map(str, row)) + " \n" for row in rows).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    return path


def test_each_chromosome_is_adjusted_for_its_own_prediction(cohort, tmp_path):
    frame, counts, _ = cohort
    bed = write_bed(tmp_path / "set", counts[:4], chromosome=["1", "1", "X", "X"])
    first, second = np.random.default_rng(7).normal(size=(2, len(frame))).round(3)
    frame = frame.assign(y=frame.y + 3 * first + second, first=first, second=second)
    ids, lines = frame.IID[::-1], {1: first[::-1], 23: second[::-1]}
    write_predictions(tmp_path / "fit_2.loco.gz", ids, lines)
    (tmp_path / "fit_pred.list").write_text("height /moved/fit_1.loco\ny /moved/fit_2.loco.gz\n")
    found = scanned(design := design_of(frame, bed), predictions=tmp_path / "fit_pred.list")
    for name, rows in ("first", slice(2)), ("second", slice(2, 4)):
        expected = scanned(design_of(frame, bed, f"y ~ age + {name}"))
        np.testing.assert_allclose(found.z[rows], expected.z[rows], atol=1e-3)
    for bad, said in [
        ({1: ["NA", *first[1:]]}, "no prediction for 1 of the 1,500"),
        ({1: first}, "no line for chromosome X"),
        ({1: first[1:]}, "cut short"),
        ({0: first}, "leaves no chromosome out"),
    ]:
        with pytest.raises(fs.FedstanError, match=said):
            scanned(design, predictions=write_predictions(tmp_path / "bad.loco", ids, bad))


def test_what_a_scan_cannot_honour_is_refused(cohort):
    frame, _, bed = cohort
    frame = frame.assign(w=1 + np.arange(len(frame)) % 2, floored=frame.y.clip(lower=0))
    copies = pd.concat([frame.assign(copy=1), frame.assign(copy=2, age=frame.age.where(frame.index > 9, 0))])
    copies = guarded(fs.Table(copies, genotypes=bed, imputed_by="copy"))
    for design, said in [
        (design_of(frame, ()), "needs genotype files"),
        (design_of(frame, bed, weights="w"), "cannot honour weights="),
        (design_of(frame, bed, stratify_by="w"), "cannot honour stratify_by="),
        (design_of(frame, bed, incomplete="weight"), "cannot honour incomplete="),
        (code_target("y ~ age", copies, outcome="numeric")[1], "cannot honour imputed_by="),
        (design_of(frame, bed, "y ~ 0 + age"), "needs an intercept"),
    ]:
        with pytest.raises(fs.FedstanError, match=said):
            scanned(design)
    with pytest.raises(fs.FedstanError, match="different numbers"):
        scanned(design_of(frame, bed), [0.5, 0.5])
    with (
        pytest.warns(fs.FedstanWarning, match="heavy ties"),
        pytest.raises(fs.FedstanError, match=r"At tau = 0\.1"),
    ):
        scanned(design_of(frame, bed, "floored ~ w"))


def test_a_killed_scan_resumes_and_other_inputs_are_refused(cohort, tmp_path, monkeypatch):
    frame, counts, bed = cohort
    monkeypatch.setattr(running, "VARIANTS_IN_A_BLOCK", 7)
    design, checkpoint, put, written = design_of(frame, bed), tmp_path / "so far", Folder.put, []
    expected = scanned(design)

    def dying(folder, number, block):
        written.append(number)
        if len(written) == 3:
            raise KeyboardInterrupt
        put(folder, number, block)

    monkeypatch.setattr(Folder, "put", dying)
    with pytest.raises(KeyboardInterrupt):
        scanned(design, checkpoint=checkpoint)
    copy = write_bed(tmp_path / "copy", counts)
    assert_same(scanned(design_of(frame, copy), checkpoint=checkpoint), expected)
    assert written == [0, 1, 2, 2, 3, 4]
    changed = write_bed(tmp_path / "changed", counts[::-1])
    for other, options in [
        (design_of(frame, changed), {}),
        (design_of(frame.assign(y=-frame.y), bed), {}),
        (design, {"taus": [0.5]}),
        (design, {"least_count": 21}),
    ]:
        with pytest.raises(fs.FedstanError, match="a scan of other rows"):
            scanned(other, checkpoint=checkpoint, **options)
    with pytest.raises(fs.FedstanError, match="files of another kind"):
        scanned(design, checkpoint=tmp_path)
    (checkpoint / "block-000001.npz").write_bytes(b"PK")
    with pytest.raises(fs.FedstanError, match=r"block-000001\.npz' is damaged"):
        scanned(design, checkpoint=checkpoint)


def test_a_dask_cluster_gives_the_same_numbers(cohort, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(running, "VARIANTS_IN_A_BLOCK", 7)
    design = design_of(cohort[0], cohort[2])
    expected = scanned(design)
    # Even with no dashboard a scheduler serves status pages, by default on a fixed port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        assert_same(scanned(design, workers=None, cluster=cluster.scheduler_address), expected)
