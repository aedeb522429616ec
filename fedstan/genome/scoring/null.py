"""The fit without any variant, made once for each tau, and all that scoring needs from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.special import normal_quantile
from fedstan.errors import FedstanError, UnsuitableDataError
from fedstan.genome.scoring.contrasts import contrasts
from fedstan.genome.scoring.ranks import rank_scores
from fedstan.genome.scoring.relatives import Relatives
from fedstan.models.linear import whitener
from fedstan.models.quantile.objective import CheckLoss
from fedstan.notice import Notice
from fedstan.runtime.threads import in_threads
from fedstan.stored import Fixed

_JITTER = (
    1e-8  # of the outcome's spread: it settles ties at random, so that tied rows' scores are like others'
)
_NARROWEST = 0.25  # the least spread that a person is given, as a share of the mean


@dataclass(frozen=True, eq=False)
class Null:
    """People run along the last axis."""

    taus: Array
    basis: Array  # (terms - 1, people): orthonormal, and with a constant it spans the covariates
    # (taus, people): each from the fit without that person. The fit's own heap up at 0, which would shrink effects.
    residuals: Array
    scores: Array  # (taus, people): tau, less 1 for those under the fit
    density: Array  # by tau: of the residuals at 0
    closeness: Array  # by person: their own density as a multiple of that, with mean 1
    relatives: Relatives | None

    @cached_property
    def contrasts(self) -> Array:
        return contrasts(self.taus)


def fit_null(x: Array, y: Array, taus: Array, cluster: Array | None) -> Null:
    n, gram = len(y), x.T @ x
    q = whitener(x, gram).T @ x.T
    constant = q.sum(axis=1) / np.sqrt(n)
    if constant @ constant < 1 - 1e-8:
        raise FedstanError("A scan of the genome needs an intercept. Remove the 0 or -1 from the formula.")
    scale = np.median(np.abs(y - q @ y @ q)) or 1.0
    y = (y - np.median(y)) / scale + _JITTER * np.random.default_rng(0).standard_normal(n)
    q *= np.sqrt(n)
    residuals, scores = np.empty((2, len(taus), n), np.float32)
    density, leverage = np.empty(len(taus)), np.einsum("ji,ji->i", q, q) / n

    def fit(first: int, stop: int) -> None:
        for at, tau in list(enumerate(taus))[first:stop]:
            loss: Any = CheckLoss(q.T, y, tau, n * np.eye(len(q)))
            residual, scores[at] = rank_scores(q, y - loss.optimum(None).chart.centre @ q, tau)
            density[at] = _density(residual, tau, len(q)) / scale
            residuals[at] = scale * residual + leverage * scores[at] / density[at]

    in_threads(fit, len(taus), n * len(taus))
    size = np.abs(residuals[np.argmin(np.abs(taus - 0.5))]).astype(float)
    size = np.minimum(size, np.quantile(size, 0.99))
    closeness = 1 / np.maximum(q @ size @ q / n, _NARROWEST * size.mean())
    basis = (np.linalg.svd(constant[None])[2][1:] @ q / np.sqrt(n)).astype(np.float32)
    relatives = None if cluster is None else Relatives.of(cluster, contrasts(taus).T @ scores)
    return Null(taus, basis, residuals, scores, density, closeness / closeness.mean(), relatives)


def _density(residual: Array, tau: float, terms: int) -> float:
    """A difference quotient of the residuals' quantiles, with Hall and Sheather's bandwidth."""
    n, z = len(residual), normal_quantile(tau)
    band = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (1 / 3)
    band = min(band + terms / n, 0.9 * tau, 0.9 * (1 - tau))
    low, high = np.quantile(residual, [tau - band, tau + band])
    # The fit passes through as many rows as it has terms, which say nothing of the density.
    inside, on_fit = 2 * band * n - terms, np.count_nonzero(np.abs(residual) < 100 * _JITTER) - terms
    if inside < 2:
        raise UnsuitableDataError(
            f"Too few people lie near tau = {tau:g} for {terms} terms. Use taus nearer 0.5, or fewer covariates.",
            shared=Fixed.TOO_FEW_BEYOND.about(rows=2 * (terms + 2) / min(tau, 1 - tau)),
        )
    if on_fit > inside / 2:
        raise UnsuitableDataError(
            Notice(
                "At tau = {tau:g} the fit lies on a value that {share:.0%} of people share, such as a floor, so a "
                "variant's effect there has no standard error. Leave that tau out; if the trait was only rounded, "
                "keep {spread_ties:option}.",
                tau=tau,
                share=on_fit / n,
                spread_ties=True,
            )
        )
    return float(inside / (n - terms) / (high - low))
