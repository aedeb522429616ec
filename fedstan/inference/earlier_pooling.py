"""The partial pooling of fedstan 0.2, which has no kinds. It serves only the fits that earlier releases saved.

Such a file does not hold its posterior, so opening it runs this again. No number or random draw here may change.
"""

import numpy as np
from scipy.special import expit, gammaln, logit

from fedstan.common.arrays import Array
from fedstan.inference.pooling import Posterior, Sites, log_ratio

# An axis's spread is the common one times a log-normal factor, held on this grid of logarithms.
_MEAN, _SD, _STEP = 0.0, 0.5, 0.25
_LOG_FACTORS = _MEAN + _STEP * np.arange(-7, 8)
_LOG_PRIOR = -(((_LOG_FACTORS - _MEAN) / _SD) ** 2) / 2
_UNRELATED = (1.0, 9.0)  # the beta prior on the share of unrelated sites: one in ten is expected
_APART = 0.03  # the chance that a related site is far off along one axis all the same
_FREEDOM = 3.0  # of the Student t that an unrelated site's estimate follows
_SWEEPS, _DISCARDED, _REFRESHED = 56, 12, 8
_WORK, _CHAINS = 100_000, (4, 24)  # chains times sites times q squared, and the least and most chains
_ROUNDING = 1e-12
_SHIFTS = np.arange(-4, 5)
_FAR = 0.3  # the scale of an unrelated site's distance from the target, and of the related sites' mean


def pool(sites: Sites) -> Posterior:
    count, q = sites.estimates.shape
    chains = _Chains(sites, int(np.clip(_WORK // (count * q * q), *_CHAINS)))
    kept, weights = [], np.zeros((count, q, q))
    for sweep in range(_SWEEPS):
        if sweep % _REFRESHED == 0:
            chains.refresh()  # rounding builds up in the updates along single axes
        chains.draw_related()
        chains.draw_axes()
        chains.draw_common()
        if sweep >= _DISCARDED:
            mean, covariance, part = chains.target()
            kept.append((mean, covariance, chains.spreads()))
            weights += part
        chains.draw_centre()
    means, covariances, spreads = map(np.concatenate, zip(*kept, strict=True))
    between = sites.axes * spreads[:, None] ** 2 @ sites.axes.T
    return Posterior(means, covariances, between, weights / len(means), None)


def log_unrelated(sites: Sites) -> Array:
    """The log density of each estimate if its site is unrelated, less the normal's constant."""
    q = sites.estimates.shape[1]
    wide = sites.covariances + (_FAR * sites.unit) ** 2 * np.eye(q)
    distance = np.sum(sites.estimates * np.linalg.solve(wide, sites.estimates[..., None])[..., 0], axis=1)
    constant = gammaln((_FREEDOM + q) / 2) - gammaln(_FREEDOM / 2) - q / 2 * np.log(_FREEDOM / 2)
    return constant - np.linalg.slogdet(wide)[1] / 2 - (_FREEDOM + q) / 2 * np.log1p(distance / _FREEDOM)


class _Chains:
    """Every array has the chain as its first axis. `precisions` are of each estimate about the sites' mean."""

    def __init__(self, sites: Sites, chains: int) -> None:
        self.sites, self.rng, self.unrelated = sites, np.random.default_rng(0), log_unrelated(sites)
        self.scale, self.far = sites.prior_scale * sites.unit, _FAR * sites.unit
        self.log_common = np.log(self.scale * np.linspace(0.2, 1.5, chains))
        self.factors = np.full((chains, sites.axes.shape[1]), len(_LOG_FACTORS) // 2)
        self.centre = np.tile(np.median(sites.estimates, axis=0), (chains, 1))
        self.related = np.ones((chains, len(sites.estimates)), bool)
        self.apart = np.zeros((*self.related.shape, sites.axes.shape[1]), bool)

    def spreads(self, shift: Array | float = 0.0) -> Array:
        return np.exp((self.log_common + shift)[:, None] + _LOG_FACTORS[self.factors])

    def _inverted(self, spreads: Array) -> tuple[Array, Array]:
        axes = self.sites.axes
        variances = spreads[:, None] ** 2 + self.far**2 * self.apart
        total = self.sites.covariances + axes * variances[:, :, None] @ axes.T
        return np.linalg.inv(total), 2 * np.log(np.einsum("...ii->...i", np.linalg.cholesky(total))).sum(
            axis=-1
        )

    def refresh(self) -> None:
        self.precisions, self.log_dets = self._inverted(self.spreads())

    def _choose(self, log_chances: Array) -> Array:
        return np.argmax(log_chances + self.rng.gumbel(size=log_chances.shape), axis=-1)

    def _mean(self, precisions: Array) -> tuple[Array, Array, Array]:
        """The precision of the related sites' mean, that times the mean, and their weighted sum of squares."""
        y = self.sites.estimates
        pulls = (precisions @ y[..., None])[..., 0] * self.related[..., None]
        total = np.einsum("ck,ckij->cij", self.related * 1.0, precisions) + np.eye(y.shape[1]) / self.far**2
        return total, pulls.sum(axis=1), np.sum(pulls * y, axis=(1, 2))

    def draw_centre(self) -> None:
        total, pull, _ = self._mean(self.precisions)
        noise = np.linalg.cholesky(total) @ self.rng.standard_normal((*pull.shape, 1))
        self.centre = np.linalg.solve(total, pull[..., None] + noise)[..., 0]

    def draw_related(self) -> None:
        gaps, count = self.sites.estimates - self.centre[:, None], self.related.sum(axis=1)
        near = -(np.sum(gaps * (self.precisions @ gaps[..., None])[..., 0], axis=-1) + self.log_dets) / 2
        odds = self.rng.gamma(_UNRELATED[1] + count) / self.rng.gamma(_UNRELATED[0] + gaps.shape[1] - count)
        self.related = self.rng.random(near.shape) < expit(near - self.unrelated + np.log(odds)[:, None])

    def draw_axes(self) -> None:
        """One axis at a time, which changes each precision by a matrix of rank one."""
        gaps, chain = self.sites.estimates - self.centre[:, None], np.arange(len(self.centre))
        variances, far = np.exp(2 * (self.log_common[:, None] + _LOG_FACTORS)), self.far**2
        for j, axis in enumerate(self.sites.axes.T):
            along = self.precisions @ axis
            size, gap = along @ axis, np.sum(along * gaps, axis=-1)
            changes = variances - variances[chain, self.factors[:, j], None]
            gains = log_ratio(changes[:, :, None], size[:, None], gap[:, None]) * self.related[:, None]
            self.factors[:, j] = new = self._choose(_LOG_PRIOR + gains.sum(axis=-1))
            with_others = changes[chain, new, None] - far * self.apart[..., j]
            gains = (
                log_ratio(with_others + far, size, gap) - log_ratio(with_others, size, gap)
            ) * self.related
            self.apart[..., j] = self.rng.random(size.shape) < expit(gains + logit(_APART))
            change = with_others + far * self.apart[..., j]
            growth = np.maximum(1 + change * size, _ROUNDING)
            self.precisions -= (along * (change / growth)[..., None])[..., :, None] * along[..., None, :]
            self.log_dets += np.log(growth)

    def _log_common_prior(self, log_common: Array) -> Array:
        return 2 * log_common - (np.exp(log_common) / self.scale) ** 2 / 2

    def _log_likelihood(self, precisions: Array, log_dets: Array) -> Array:
        """With the mean integrated out."""
        total, pull, squares = self._mean(precisions)
        fitted = np.sum(pull * np.linalg.solve(total, pull[..., None])[..., 0], axis=1)
        return (fitted - squares - np.sum(log_dets * self.related, axis=1) - np.linalg.slogdet(total)[1]) / 2

    def draw_common(self) -> None:
        """Two Metropolis steps: one trades it against the factors and moves no spread, and one moves them all."""
        chains = len(self.centre)
        shift = self.rng.choice(_SHIFTS, chains)
        moved = self.factors - shift[:, None]
        inside = ((moved >= 0) & (moved < len(_LOG_FACTORS))).all(axis=1)
        gain = np.sum(_LOG_PRIOR.take(moved, mode="clip") - _LOG_PRIOR[self.factors], axis=1)
        shift *= inside & self._accepts(gain, _STEP * shift)
        self.factors, self.log_common = self.factors - shift[:, None], self.log_common + _STEP * shift

        step = self.rng.standard_normal(chains) * self.rng.choice([0.3, 1.2], chains)
        precisions, log_dets = self._inverted(self.spreads(step))
        gain = self._log_likelihood(precisions, log_dets) - self._log_likelihood(
            self.precisions, self.log_dets
        )
        taken = self._accepts(gain, step)
        self.precisions[taken], self.log_dets[taken] = precisions[taken], log_dets[taken]
        self.log_common += step * taken

    def _accepts(self, gain: Array, step: Array) -> Array:
        prior = self._log_common_prior(self.log_common + step) - self._log_common_prior(self.log_common)
        return -self.rng.exponential(size=len(step)) < gain + prior

    def target(self) -> tuple[Array, Array, Array]:
        """Its mean and covariance in each chain, and the sum over chains of each site's weight in that mean."""
        total, pull, _ = self._mean(self.precisions)
        towards = (
            self.precisions[:, 0] * self.related[:, :1, None]
        )  # an unrelated target keeps its own estimate
        gain = towards @ np.linalg.inv(total)
        weights = np.sum(gain[:, None] @ self.precisions * self.related[..., None, None], axis=0)
        return (gain @ pull[..., None])[..., 0], np.eye(len(pull[0])) - towards + gain @ towards, weights
