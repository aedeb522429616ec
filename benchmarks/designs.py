"""Simulated designs beyond the paper's: harder data, and sources that are slightly off."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import fedstan as fs
from fedstan.simulation import Design

SHIFTS = (0, 1, 2, 3, 5)
SHIFT_SIZE = 500
SLOPE_ERROR = np.sqrt(np.pi / 2 / SHIFT_SIZE)  # the standard error of a median's slope, at that size
THIRD = {
    "log-normal": lambda rng, n: rng.lognormal(sigma=2, size=n),
    "rare": lambda rng, n: rng.random(n) < 0.03,
    "binary": lambda rng, n: rng.random(n) < 0.5,
}


@dataclass(frozen=True)
class Population:
    """With a `tau`, the outcome's tau quantile is `intercept + x @ slopes`; without, it is logistic."""

    tau: float | None = 0.5
    slopes: tuple[float, ...] = (-1, 1, 0.5, 0, 0)
    intercept: float = 1.0
    skewed: bool = False
    heteroskedastic: bool = False
    discrete: bool = False
    unit: float = 1.0
    rounded: bool = False
    third: str | None = None  # a law from THIRD for the third predictor
    mistyped: bool = False
    coarse: bool = False

    @property
    def terms(self):
        return [f"z{j + 1}" for j in range(len(self.slopes))]

    def draw(self, rng, n):
        x = rng.standard_normal((n, len(self.slopes))) * (1.5 if self.tau is None else 1.0)
        if self.discrete:
            x[:, 1], x[:, 2] = rng.random(n) < 0.3, rng.binomial(2, 0.15, n)
        if self.coarse:
            x = np.column_stack([(2 * x[:, 0]).round() / 2, np.sign(x[:, 1:])])
        if self.third:
            x[:, 2] = THIRD[self.third](rng, n)
        index = self.intercept + x @ self.slopes
        if self.tau is None:
            y = rng.random(n) < expit(index)
        else:
            if self.skewed:
                error = rng.exponential(size=n) + np.log(1 - self.tau)
            else:
                error = rng.standard_normal(n) - norm.ppf(self.tau)
            y = self.unit * (index + error * (np.exp(0.4 * x[:, 0]) if self.heteroskedastic else 1))
        if self.mistyped:
            x[0, 2] *= 1000
        return pd.DataFrame(
            np.column_stack([y.round() if self.rounded else y, x]), columns=["y", *self.terms]
        )

    def moved(self, amount):
        """Its first slope changed by `amount`."""
        return replace(self, slopes=(self.slopes[0] + amount, *self.slopes[1:]))


@dataclass(frozen=True)
class Study:
    """A target, eligible sources of the given relative sizes, and two clearly different ones."""

    target: Population
    sizes: tuple[float, ...] = (1, 1)
    others: dict[str, tuple[Population, float]] | None = None
    intercepts: tuple[float, ...] = field(default=())  # of the eligible sources, when they have their own
    anchor: str | None = None  # the term that sets a rank model's scale, in place of unit length

    def design(self, name):
        target = self.target
        sources = {f"like{k + 1}": (target, size) for k, size in enumerate(self.sizes)}
        for (site, (_, size)), intercept in zip(list(sources.items()), self.intercepts, strict=False):
            sources[site] = (replace(target, intercept=intercept), size)
        eligible = list(sources)
        far = target.moved(-2.0 * np.sign(target.slopes[0]) * (1 if target.tau else abs(target.slopes[0])))
        sources |= {"far1": (far, 1), "far2": (far, 1)} if self.others is None else self.others
        formula, slopes = f"y ~ {' + '.join(target.terms)}", np.array(target.slopes, float)
        if self.anchor:
            model, truth = fs.Rank(formula, scale=self.anchor), dict(zip(target.terms, slopes, strict=True))
            length = abs(truth.pop(self.anchor))
            truth = {term: slope / length for term, slope in truth.items()}
        elif target.tau is None:
            model, truth = fs.Rank(formula, scale="unit"), slopes / np.linalg.norm(slopes)
            truth = dict(zip(target.terms, truth, strict=True))
        else:
            model = fs.Quantile(
                formula, tau=target.tau, site_specific=["Intercept"] if self.intercepts else []
            )
            values = target.unit * np.array([target.intercept, *slopes])
            truth = dict(zip(["Intercept", *target.terms], values, strict=True))
        return Design(name, model, partial(_generate, target, sources), truth, eligible, "z1")


def _generate(target, sources, rng, n):
    return target.draw(rng, n), {site: p.draw(rng, round(size * n)) for site, (p, size) in sources.items()}


Q = Population()
AUC = Population(tau=None, slopes=(0.5, -0.5, 0.5, -0.5, 0), intercept=0.0)


def _third(law, slope):
    return replace(AUC, third=law, slopes=(*AUC.slopes[:2], slope, *AUC.slopes[3:]))


HARD = [
    study.design(name)
    for name, study in {
        "quantile, tau 0.1": Study(replace(Q, tau=0.1)),
        "quantile, tau 0.9": Study(replace(Q, tau=0.9)),
        "quantile, skewed": Study(replace(Q, skewed=True)),
        "quantile, heteroskedastic": Study(replace(Q, heteroskedastic=True)),
        "quantile, outcome in the thousands": Study(replace(Q, unit=500, intercept=7)),
        "quantile, rounded outcome": Study(replace(Q, rounded=True)),
        "quantile, binary and genotype": Study(replace(Q, discrete=True)),
        "quantile, log-normal predictor": Study(replace(Q, third="log-normal")),
        "quantile, 3% indicator": Study(replace(Q, third="rare")),
        "quantile, 15 terms": Study(replace(Q, slopes=Q.slopes + (0,) * 9)),
        "quantile, 30 sources": Study(Q, sizes=(1,) * 28),
        "quantile, 30 sources, tau 0.9": Study(replace(Q, tau=0.9), sizes=(1,) * 28),
        "quantile, source 100 times": Study(Q, sizes=(100,)),
        "quantile, source 100 times, tau 0.9": Study(replace(Q, tau=0.9), sizes=(100,)),
        "quantile, site-specific intercept": Study(Q, intercepts=(3, -10)),
        "auc, binary and genotype": Study(replace(AUC, discrete=True)),
        "auc, 10% prevalence": Study(replace(AUC, intercept=-2.9)),
        "auc, log-normal predictor": Study(_third("log-normal", 0.15), anchor="z2"),
        "auc, one mistyped value at each site": Study(replace(AUC, mistyped=True)),
        "auc, 3% indicator": Study(_third("rare", 1), anchor="z2"),
        "auc, indicator with odds ratio 12": Study(
            replace(_third("binary", 2.5), intercept=-1.25), anchor="z2"
        ),
        "auc, 15 terms": Study(replace(AUC, slopes=AUC.slopes + (0,) * 10)),
        "auc, 30 sources": Study(AUC, sizes=(1,) * 28),
        "auc, source 100 times": Study(AUC, sizes=(100,)),
        "auc, 30 sources of 25 events": Study(replace(AUC, intercept=-2.2), sizes=(0.3,) * 28),
        "auc, coarse predictors, source 100 times": Study(replace(AUC, coarse=True), sizes=(100,)),
        "auc, one dominant term": Study(replace(AUC, slopes=(1, 0.2, -0.2, 0, 0))),
        "auc, one dominant term of 15": Study(replace(AUC, slopes=(1, 0.2, -0.2) + (0,) * 12)),
    }.items()
]

UNEVEN_TAIL = Study(replace(Q, skewed=True, heteroskedastic=True, tau=0.9)).design("uneven tail")


def _shifted(shift):
    off = Q.moved(shift * SLOPE_ERROR)
    yield Study(Q, others={"off1": (off, 1), "off2": (off, 1)}).design(f"two of four, {shift}")
    yield Study(Q, sizes=(), others={f"off{k}": (off, 1) for k in range(4)}).design(f"all four, {shift}")
    yield Study(Q, sizes=(), others={"off": (off, 100)}).design(f"one 100 times the target, {shift}")


SHIFTED = [design for shift in SHIFTS for design in _shifted(shift)]
