"""Partial pooling: the posterior of the target's coefficients, averaged over partitions of the sites into kinds.

docs/mathematics/pooling.md states the model, in these names. The target is site 0, its estimate is zero and its
covariance the identity. Given the partition and the variances, its coefficients are normal, in closed form. Short
Markov chains average that over both. Their random numbers are fixed, so the same replies give the same result.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, expit, gammaln, logit

from fedstan.common.arrays import Array

# The priors. Scales are in standard deviations of one row's influence.
PRIOR_SCALE = 0.07  # of the half-normal prior on the spread within a kind
_FAR, _FREEDOM = 0.1, 3.0  # the Student t of a kind's mean, and of a departure
_CONCENTRATION = 0.1  # of the Chinese restaurant process on partitions
_DEPARTING = 0.3  # an axis's rate of departures is Beta(this, 1)

# The computation, which sets only the Monte Carlo error.
_SWEEPS, _WARMUP = 64, 20
_EAGER = 100  # times the concentration early in the warm-up, since one site alone seldom starts a true kind
_WORK, _CHAINS = 40_000, (3, 64)  # chains times sites times q squared, and the least and most chains
_REMOTE = 1e5  # standard errors. Further off a site is as surely alone, and rounding would reach the rest.


@dataclass(frozen=True)
class Sites:
    estimates: Array  # (sites, q)
    covariances: Array  # (sites, q, q)
    axes: Array  # (q, m), along which sites differ independently; axes @ axes.T is the identity
    prior_scale: float
    unit: float  # the standard deviation of one row's influence: the root of the target's size


@dataclass(frozen=True)
class Posterior:
    """An equal mixture of normals for the target's coefficients, one for each draw."""

    means: Array  # (draws, q)
    covariances: Array  # (draws, q, q)
    between: Array  # (draws, q, q), the covariance of the coefficients between sites
    weights: Array  # (sites, q, q): the posterior mean is the sum of each times its site's estimate
    same_kind: Array | None  # (sites,), each one's probability of being of the target's kind

    @property
    def covariance(self) -> Array:
        return self.covariances.mean(axis=0) + np.atleast_2d(np.cov(self.means.T, bias=True))


def pool(sites: Sites) -> Posterior:
    count, q = sites.estimates.shape
    chains = _Chains(sites, int(np.clip(_WORK // (count * q * q), *_CHAINS)))
    kept, weights = [], np.zeros((count, q, q))
    for sweep in range(_SWEEPS):
        chains.draw_departures()
        chains.draw_partition(_CONCENTRATION * (_EAGER if sweep < _WARMUP // 2 else 1))
        chains.draw_spread_and_means()
        if sweep >= _WARMUP:
            together = chains.labels == chains.labels[:, :1]
            mean, covariance, part = given_kind(chains.y, chains.precisions, together)
            kept.append((mean, covariance, chains.between(), together & chains.typical()))
            weights += part
    means, covariances, between, together = map(np.concatenate, zip(*kept, strict=True))
    weights /= np.maximum(np.abs(sites.estimates) / _REMOTE, 1)[:, None]  # as the chains cut them off
    return Posterior(means, covariances, between, weights / len(means), together.mean(axis=0))


def given_kind(estimates: Array, precisions: Array, together: Array) -> tuple[Array, Array, Array]:
    """The target's best linear unbiased predictor and its covariance in each chain, and the summed weights."""
    own, lent = precisions[:, 0], precisions * together[..., None, None]
    gain = own @ np.linalg.inv(lent.sum(axis=1))
    weights = gain[:, None] @ lent
    covariance = np.eye(estimates.shape[1]) - own + gain @ own
    return _times(weights, estimates).sum(axis=1), covariance, weights.sum(axis=0)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def log_ratio(change: Array, size: Array, gap: Array) -> Array:
    """Of normal densities, when the variance along an axis a changes. `size` is a'Pa, and `gap` is a'P(y - mean)."""
    growth = np.maximum(1 + change * size, 1e-12)
    return (change * gap**2 / growth - np.log(growth)) / 2


class _Means(NamedTuple):
    """The normal posterior of each kind's mean, and the log marginal likelihood of its sites less their log dets."""

    centres: Array
    roots: Array  # Cholesky factors of the precisions
    evidence: Array


class _Chains:
    """Every array has the chain as its first axis. `precisions` are of each estimate about the mean of its kind."""

    def __init__(self, sites: Sites, chains: int) -> None:
        """All sites start as one kind."""
        self.sites, self.rng, self.chain = sites, np.random.default_rng(0), np.arange(chains)
        self.y, self.far = np.clip(sites.estimates, -_REMOTE, _REMOTE), _FAR * sites.unit
        middle = np.median(self.y, axis=0)
        scatter = np.median(np.abs((self.y - middle) @ sites.axes), axis=0)
        self.labels, self.means = np.zeros((chains, len(self.y)), int), np.tile(middle, (chains, 1, 1))
        self.spread = sites.prior_scale * sites.unit * np.linspace(0.1, 1, chains)
        self.slab = np.tile(np.hypot(self.far, scatter), (chains, 1))
        self.departs = np.zeros((*self.labels.shape, len(scatter)), bool)
        self.precisions, self.log_dets = self._inverted(self.spread)

    def between(self) -> Array:
        """Within kinds, and among their means."""
        variances = self.spread[:, None] ** 2 + self.departs.mean(axis=1) * self.slab**2
        means = self.means[self.chain[:, None], self.labels]
        means -= means.mean(axis=1, keepdims=True)
        return self.sites.axes * variances[:, None] @ self.sites.axes.T + means.mT @ means / len(self.y)

    def typical(self) -> Array:
        """A site that departs from its kind along most axes, or whose target does, is that kind's in name only."""
        return np.mean(self.departs | self.departs[:, :1], axis=-1) <= 0.5

    def _inverted(self, spread: Array) -> tuple[Array, Array]:
        variances = spread[:, None, None] ** 2 + self.slab[:, None] ** 2 * self.departs
        total = self.sites.covariances + self.sites.axes * variances[:, :, None] @ self.sites.axes.T
        return np.linalg.inv(total), np.linalg.slogdet(total)[1]

    def _proposed(self, scales: Array) -> Array:
        """A random walk in the logarithm, whose own step is random so that it suits few sites and many."""
        return scales * np.exp(
            self.rng.standard_normal(scales.shape) * self.rng.exponential(size=scales.shape)
        )

    def _accepts(self, log_odds: Array) -> Array:
        return -self.rng.exponential(size=len(log_odds)) < log_odds

    def draw_departures(self) -> None:
        """An axis at a time: its slab with the departures summed out, then those. Precisions change by rank one."""
        gaps, count = self.y - self.means[self.chain[:, None], self.labels], self.departs.sum(axis=1)
        rates = self.rng.beta(_DEPARTING + count, 1 + len(self.y) - count)
        slabs = np.array([self.slab, self._proposed(self.slab)])
        priors = -_FREEDOM * (np.log(slabs) + (self.far / slabs) ** 2 / 2)
        for j, axis in enumerate(self.sites.axes.T):
            along = self.precisions @ axis
            size, gap = along @ axis, np.sum(along * gaps, axis=-1)
            without = -(self.slab[:, j, None] ** 2) * self.departs[..., j]
            odds = log_ratio(without + slabs[..., j, None] ** 2, size, gap) - log_ratio(without, size, gap)
            odds += logit(rates[:, j, None])
            now, proposed = priors[..., j] + np.logaddexp(0, odds).sum(axis=-1)
            taken = self._accepts(proposed - now).astype(int)
            self.slab[:, j] = slabs[taken, self.chain, j]
            self.departs[..., j] = self.rng.random(size.shape) < expit(odds[taken, self.chain])
            change = without + self.slab[:, j, None] ** 2 * self.departs[..., j]
            moved = change != 0
            growth, along = np.maximum(1 + change * size, 1e-12)[moved], along[moved]
            self.precisions[moved] -= (along * (change[moved] / growth)[:, None])[..., None] * along[:, None]
            self.log_dets[moved] += np.log(growth)

    def _means(self, precisions: Array, labels: Array, variances: Array) -> _Means:
        """For kinds whose means have normal priors with these `variances`."""
        members, q = (labels[:, None] == np.arange(variances.shape[-1])[:, None]) * 1.0, self.y.shape[1]
        total = (members @ precisions.reshape(*labels.shape, -1)).reshape(len(labels), -1, q, q)
        total += np.eye(q) / variances[..., None, None]
        centres = np.linalg.solve(total, (members @ _times(precisions, self.y))[..., None])[..., 0]
        gaps, roots = self.y - centres[self.chain[:, None], labels], np.linalg.cholesky(total)
        squares = _times(members, np.sum(gaps * _times(precisions, gaps), axis=-1))
        squares += np.sum(centres**2, axis=-1) / variances + q * np.log(variances)
        return _Means(centres, roots, -squares / 2 - np.log(np.einsum("...ii->...i", roots)).sum(axis=-1))

    def _drawn(self, means: _Means) -> Array:
        noise = self.rng.standard_normal((*means.centres.shape, 1))
        return means.centres + np.linalg.solve(means.roots.mT, noise)[..., 0]

    def draw_partition(self, concentration: float) -> None:
        """Each site in turn joins a kind or founds one, whose mean is proposed from that site's own estimate."""
        (count, q), kinds, chain = self.y.shape, self.means.shape[1], self.chain
        wide = self.far**2 + np.mean(self.y**2, axis=1)
        founded = self._means(self.precisions, np.tile(np.arange(count), (len(chain), 1)), wide)
        means = np.concatenate([self.means, self._drawn(founded)], axis=1)
        gaps, lengths = self.y[:, None] - means[:, None], np.sum(means**2, axis=-1)[:, None]
        joining = -np.sum(gaps @ self.precisions * gaps, axis=-1) / 2
        # The proposal's prior is normal, so its evidence is weighted by the Student t's density over that one's.
        student = gammaln(q / 2) - betaln(_FREEDOM / 2, q / 2) - q / 2 * np.log(_FREEDOM * self.far**2 / 2)
        student -= (_FREEDOM + q) / 2 * np.log1p(lengths / (_FREEDOM * self.far**2))
        normal = -(q * np.log(wide[:, None]) + lengths / wide[:, None]) / 2
        founding = np.log(concentration) + founded.evidence[..., None] + student - normal
        sizes = np.sum(self.labels[..., None] == np.arange(kinds + count), axis=1)
        for k, label in enumerate(self.labels.T):
            sizes[chain, label] -= 1
            own = np.where(sizes[chain, label] == 0, label, kinds + k)
            chances = joining[:, k] + np.log(sizes, out=np.full(sizes.shape, -np.inf), where=sizes > 0)
            chances[chain, own] = founding[chain, k, own]
            label[:] = np.argmax(chances + self.rng.gumbel(size=sizes.shape), axis=1)
            sizes[chain, label] += 1
        occupied_first = np.argsort(sizes == 0, axis=1, kind="stable")
        self.labels = np.argsort(occupied_first, axis=1, kind="stable")[chain[:, None], self.labels]
        self.means = means[chain[:, None], occupied_first[:, : self.labels.max() + 1]]

    def draw_spread_and_means(self) -> None:
        """The Student t is a normal with a drawn variance. Given that, the means are integrated out for the spread."""
        squares = _FREEDOM * self.far**2 + np.sum(self.means**2, axis=-1)
        variances = squares / self.rng.chisquare(_FREEDOM + self.y.shape[1], squares.shape)
        spreads = np.array([self.spread, self._proposed(self.spread)])
        precisions, log_dets = self._inverted(spreads[1])
        now, proposed = (self._means(one, self.labels, variances) for one in (self.precisions, precisions))
        priors = np.log(spreads) - (spreads / (self.sites.prior_scale * self.sites.unit)) ** 2 / 2
        gained = (proposed.evidence - now.evidence).sum(axis=1) - (log_dets - self.log_dets).sum(axis=1) / 2
        taken = self._accepts(gained + priors[1] - priors[0])
        state, new = (
            (self.spread, self.precisions, self.log_dets, *now),
            (spreads[1], precisions, log_dets, *proposed),
        )
        for kept, replacement in zip(state, new, strict=True):
            kept[taken] = replacement[taken]
        self.means = self._drawn(now)
