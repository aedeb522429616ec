"""A site's scan of real genotypes, beside quantreg's rank test and its fit of each variant."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pages import markdown

import fedstan as fs
from fedstan.formulas import code_target
from fedstan.genome.scoring import Block, scan_site

TAUS, EVERY, ORDINARY = [0.1, 0.25, 0.5, 0.75, 0.9], 25, 3
TRAITS = {
    "Obesity.BMI": "GENDER + Obesity.Date.StudyDay",
    "Biochem.HDL": "GENDER + Biochem.Age + Biochem.Date.StudyDay",
    "Biochem.Glucose": "GENDER + Biochem.Age + Biochem.Date.StudyDay",
}
IN_R = """
given <- commandArgs(TRUE)
calls <- read.delim(given[2], check.names = FALSE)
frame <- model.frame(as.formula(given[3]), read.csv(given[1], row.names = "IID"))
x <- model.matrix(frame, frame)
y <- model.response(frame)
calls <- calls[match(rownames(frame), calls$IID), -(1:6)]
rows <- expand.grid(tau = as.numeric(given[-(1:4)]), term = names(calls), stringsAsFactors = FALSE)
found <- suppressWarnings(mapply(function(tau, term) {
  g <- calls[[term]]
  test <- quantreg::rq.test.rank(x, cbind(g), y, score = "tau", tau = tau)
  simplex <- quantreg::rq.fit.br(cbind(g, x), y, tau)$coefficients[[1]]
  c(size = sqrt(test$Tn), estimate = simplex)
}, rows$tau, rows$term))
write.csv(cbind(rows, t(found)), given[4])
"""


def quantreg(folder, formula, work):
    """For every so many variants, with the genotypes as plink2 reads them."""
    names = pd.read_csv(folder / "mice.bim", sep="\t", header=None)[1][::EVERY]
    (work / "chosen").write_text("\n".join([*names, "rs13476237"]))
    export = ["--autosome", "--extract", work / "chosen", "--export", "A", "--out", work / "calls"]
    subprocess.run(["plink2", "--bfile", folder / "mice", *export], check=True, capture_output=True)
    (work / "fit.R").write_text(IN_R)
    files = [work / "fit.R", folder / "traits.csv", work / "calls.raw"]
    subprocess.run(["Rscript", *files, formula, work / "fits.csv", *map(str, TAUS)], check=True)
    return pd.read_csv(work / "fits.csv")


def table(folder):
    rows = []
    for trait, covariates in TRAITS.items():
        data = fs.Table(folder / "traits.csv", genotypes=folder / "mice.bed")
        design = code_target(f"{trait} ~ {covariates}", data, outcome="numeric")[1]
        ours = Block.joined(list(scan_site(design, TAUS, spread_ties=False, workers=1)))
        with tempfile.TemporaryDirectory() as work:
            theirs = quantreg(folder, f"{trait} ~ {covariates}", Path(work))
        variant, _, allele = theirs.term.str.rpartition("_").to_numpy().T
        at = pd.Index(ours.variant).get_indexer(variant), pd.Index(TAUS).get_indexer(theirs.tau)
        sign, size = np.where(ours.effect_allele[at[0]] == allele, 1, -1), theirs["size"].to_numpy()
        tests = np.abs(np.abs(ours.z[at]) - size)
        gaps = np.abs(ours.estimate[at] - sign * theirs.estimate.to_numpy()) / ours.std_error[at]
        usual, large = gaps[size < ORDINARY], gaps[size >= ORDINARY]
        rows.append(
            [
                f"{trait}, {len(design.y):,} mice",
                f"{np.median(tests):.3f}, {np.quantile(tests, 0.99):.3f}",
                f"{np.median(usual):.2f}, {np.quantile(usual, 0.95):.2f}",
                f"{np.mean(usual <= 0.3):.2f}",
                f"{np.median(large):.2f}, {np.quantile(large, 0.95):.2f}",
                ours.variant[np.argmin(ours.p_across)],
            ]
        )
    header = ["Trait", "Gap in z: median, 99%", "Ordinary effects' gap: median, 95%", "Share within 0.3"]
    return markdown([*header, "Larger effects' gap: median, 95%", "Top variant"], rows)
