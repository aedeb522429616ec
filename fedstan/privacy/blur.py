"""Noise on a site's estimate and matrices, so that no sum over its people can be rebuilt from them.

It is drawn along axes that follow the terms, not the broadcast's coordinates. Other coordinates therefore show the
same noise again, and cannot be played against each other. docs/privacy.md gives the sizes and what they cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedstan.approximation import Chart, Quadratic, symmetric
from fedstan.common.arrays import Array, significant
from fedstan.common.noise import NO_NOISE, Noise
from fedstan.exchange.disclosure import Disclosure
from fedstan.formulas.design import Design
from fedstan.inference.limits import Rise
from fedstan.models.bulk import usual_value
from fedstan.models.model import Family, terms_of

# Standard deviations: of each coordinate, in standard errors; and of the relative change in a row of a matrix.
_ESTIMATE, _MATRIX = 0.014, 0.012
_UNDER_A_POLICY = 2.0  # times as much, but for the covariance
_CURVATURE = 4.0  # times as much again, since no interval depends on it
_MOST_FOR_A_CELL = 0.08
_UNIT = np.sqrt(3)  # gives a uniform number a standard deviation of 1
# The key ignores changes in the tenth digit, so this share of the noise is keyed to every digit, and hides them.
_LAST_DIGITS = 1e-6


@dataclass(frozen=True, eq=False)
class Blur:
    noise: Noise
    strength: float
    cells: Array  # for each pair of terms, the further noise that hides a small count of people who have both
    deviations: Array  # of the terms

    @classmethod
    def of(cls, design: Design, family: Family, rules: Disclosure) -> "Blur":
        p = len(design.terms)
        if rules.min_cell == 1:
            return cls(NO_NOISE, 0.0, np.zeros((p, p)), design.deviations)
        outcome = design.y if design.offset is None else design.y - design.offset
        if family.centred:  # only its order counts
            middle = np.partition(outcome, len(outcome) // 2)[len(outcome) // 2]
            outcome = np.sign(outcome - middle) + (0 if design.event is None else 3 * design.event)
            if design.competing is not None:
                outcome = outcome + 7 * design.competing
            if design.entry is not None:
                outcome = outcome + 13 * (design.entry > np.median(design.entry))
        noise = Noise.of(outcome, design.x, design.deviations)
        for stage in design.sample.response.stages if design.sample.response else ():
            # Other incomplete rows give other weights, which the same noise would let anyone subtract.
            lacking = stage.residual < 0
            noise = noise.joined(Noise.keyed(int(lacking.sum()), stage.features @ lacking / len(lacking)))
        strength = _UNDER_A_POLICY if rules.policy else 1.0
        return cls(noise, strength, _small_overlaps(design, rules.min_cell), design.deviations)

    def joined(self, other: "Blur") -> "Blur":
        """For a result that pools two completed copies."""
        return replace(self, noise=self.noise.joined(other.noise), cells=np.maximum(self.cells, other.cells))

    def source(self, own: Quadratic, basis: Array) -> Quadratic:
        """On a chart with this basis. The variance of the noise is added to the estimate's."""
        if not self.strength:
            return own
        d, explained = len(own.score), round(own.explained, 2)
        if not own.sound:  # it is never borrowed from, so none of its numbers is needed
            return Quadratic(own.n, np.zeros(d), np.zeros((d, d)), np.zeros((d, d)), explained, own.repaired)
        axes = _Axes(self, own, basis)
        size = _ESTIMATE * self.strength
        estimate = -np.linalg.solve(own.curvature, own.score) + size * axes.step()
        turn = axes.change("covariance", 1.0, cells=False)
        covariance = (1 + size**2) * turn @ own.covariance @ turn.T
        curvature = axes.precision("curvature", own.curvature, _CURVATURE * self.strength)
        return replace(
            own,
            score=-curvature @ estimate,
            curvature=curvature,
            score_variance=own.n * symmetric(curvature @ covariance @ curvature),
            information=None if own.information is None else axes.precision("information", own.information),
            explained=explained,
        )

    def target(
        self, chart: Chart, own: Quadratic, specific: Sequence[int], *, whitened: bool
    ) -> tuple[Chart, Quadratic, Array]:
        """A chart that is centred on the blurred estimate, the quadratic on it, and the map from the old coordinates.

        A `whitened` chart holds the exact covariance in its basis, so it is made again from the blurred one.
        """
        d = chart.dimension
        if not self.strength:
            return chart, own, np.eye(d)
        own = self.source(own, chart.basis)
        chart, own = (
            chart.moved(-np.linalg.solve(own.curvature, own.score), np.eye(d)),
            replace(own, score=np.zeros(d)),
        )
        if not whitened:
            return chart, own, np.eye(d)
        root = chart.basis @ np.linalg.cholesky(own.covariance)
        fresh = (chart if d == len(chart.centre) else self._tilted(chart, specific)).whitened(root)
        onto = fresh.find(fresh.centre)[1] @ chart.basis
        length = 1.0 if d == len(chart.centre) else self.factor("length", _MATRIX)
        return Chart(fresh.centre * length, fresh.basis * length), own.carried(np.zeros(d), onto), onto

    def _tilted(self, chart: Chart, specific: Sequence[int]) -> Chart:
        """A chart of directions lies in a plane that the predictors' covariance sets. Any nearby plane serves."""
        p = len(chart.centre)
        shared = [j for j in range(p) if j not in specific]
        spread = self.deviations * (1 + _MATRIX * self.noise("spread", p))
        normal = (np.array([chart.length(axis) for axis in np.eye(p)]) / spread)[shared]
        normal += _MATRIX * np.linalg.norm(normal) * self.noise("plane", p)[shared]
        basis = np.zeros((p, p - 1))
        basis[list(specific), range(len(specific))] = 1
        basis[shared, len(specific) :] = np.linalg.svd(normal[None])[2][1:].T
        return Chart(chart.centre, basis / spread[:, None])

    def curvature(self, matrix: Array, own: Quadratic, basis: Array) -> Array:
        """Another matrix of second derivatives, on the chart of `own`."""
        if not self.strength:
            return matrix
        return _Axes(self, own, basis).precision("performance", matrix)

    def for_model(self, lacking: Sequence[str]) -> "Blur":
        """Other noise, for the target's fit without these columns."""
        return replace(self, noise=self.noise.joined(Noise(repr(sorted(lacking)).encode())))

    def wobble(self, purpose: str, shape: tuple[int, ...]) -> Array:
        """For figures that are in standard errors."""
        return _UNIT * _ESTIMATE * self.strength * self.noise(purpose, shape)

    def unexplained(self, share: float) -> float:
        """With the variance of two wobbles, and to two digits."""
        share += 2 * (_ESTIMATE * self.strength) ** 2 * (1 + share)
        return significant(share * self.factor("unexplained", 0.05), 2)

    def factor(self, purpose: str, most: float) -> float:
        return 1 + most * float(self.noise(purpose))

    def figure(self, purpose: str, value: float, std_error: float) -> tuple[float, float]:
        """Moved by up to a twentieth of its standard error, and rounded to about a hundredth."""
        if not std_error > 0:
            return value, 0.0
        value += 0.05 * std_error * float(self.noise(purpose))
        std_error *= self.factor(f"error of {purpose}", 0.01)
        digits = 2 - int(np.floor(np.log10(std_error)))
        return round(value, digits), round(std_error, digits + 1)

    def rises(self, rises: Sequence[Rise | None]) -> list[Rise | None]:
        """Only a rise's ratio to its error matters much, while their common size counts a group exactly."""
        if not self.strength:
            return list(rises)
        size, shift = self.factor("rises", 0.1), 0.03 * float(self.noise("rise"))
        return [
            one and (significant(size * (one[0] + shift * one[1]), 3), significant(size * one[1], 3))
            for one in rises
        ]


class _Axes:
    """Directions in which a site's estimate is standard normal, each as near to one term as can be."""

    def __init__(self, blur: Blur, own: Quadratic, basis: Array) -> None:
        d = len(own.score)
        seen = np.eye(d) if own.seen is None else own.seen
        root = np.linalg.cholesky(seen @ own.covariance @ seen.T)
        self.blur, self.root, self.inverse = blur, seen.T @ root, np.linalg.solve(root, seen)
        moves = basis @ self.root
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        moving = lengths > 1e-9 * np.linalg.norm(basis, axis=1, keepdims=True) * np.linalg.norm(root)
        left, _, right = np.linalg.svd(moves / np.where(moving, lengths, np.inf), full_matrices=False)
        self.by_term = left @ right
        self.exact = Noise((blur.noise.key or b"") + own.score.tobytes() + own.score_variance.tobytes())

    def _draw(self, purpose: str, shape: tuple[int, ...]) -> Array:
        return _UNIT * (self.blur.noise(purpose, shape) + _LAST_DIGITS * self.exact(purpose, shape))

    def step(self) -> Array:
        return self.root @ (self._draw("estimate", self.by_term.shape[:1]) @ self.by_term)

    def change(self, purpose: str, times: float, *, cells: bool = True) -> Array:
        """M near the identity. M V M' is then a covariance with noise, and stays positive definite."""
        p, seen = self.by_term.shape
        noise = self._draw(purpose, (p, p)) * np.maximum(
            times * _MATRIX / np.sqrt(p), cells * self.blur.cells
        )
        noise = np.triu(noise) + np.triu(noise, 1).T
        values, axes = np.linalg.eigh(self.by_term.T @ noise @ self.by_term)
        bent = axes * np.exp(values / 2) @ axes.T - np.eye(seen)
        return np.eye(len(self.root)) + self.root @ bent @ self.inverse

    def precision(self, purpose: str, matrix: Array, times: float | None = None) -> Array:
        turn = self.change(purpose, times or self.blur.strength)
        return symmetric(turn.T @ matrix @ turn)


def across_models(blur: Blur, covariance: Array, bases: Sequence[Array]) -> Array:
    """The joint covariance of several models' estimates, on charts with these bases, with each one's own noise."""
    d, turn = len(covariance) // len(bases), np.eye(len(covariance))
    for at, basis in enumerate(bases if blur.strength else ()):
        block = np.s_[at * d : (at + 1) * d]
        values, axes = np.linalg.eigh(covariance[block, block])
        own = Quadratic(1, np.zeros(d), np.eye(d), covariance[block, block])
        seen = axes[:, values > 1e-10 * values[-1]].T
        turn[block, block] = _Axes(blur, replace(own, seen=seen), basis).change(
            "covariance", 1.0, cells=False
        )
    return (1 + (_ESTIMATE * blur.strength) ** 2) * symmetric(turn @ covariance @ turn.T)


def _small_overlaps(design: Design, least: int) -> Array:
    """A matrix of second moments counts the women with HIV, though no term is their product.

    Where two groups that the terms set apart share a few people, their entry gets the noise of several people.
    """
    n, p = design.x.shape
    usual = {
        j: value
        for j in range(p)
        if design.deviations[j] and (value := usual_value(design.x[:, j])) is not None
    }
    away = {j: np.packbits(design.x[:, j] != value) for j, value in usual.items()}
    sets, everyone = [([j], bits) for j, bits in away.items()], np.packbits(np.ones(n, bool))
    sets += [([j], everyone & ~bits) for j, bits in away.items()]
    for factor in design.levels:
        if len(own := [j for j in map(design.terms.index, terms_of(factor, design.terms)) if j in away]) > 1:
            levels = (np.packbits(design.x[:, j] != 0) for j in own)
            sets.append((own, everyone & ~np.bitwise_or.reduce(list(levels))))  # the reference has no term
    spread = np.full(p, np.inf)
    for j, bits in away.items():
        count = int(np.bitwise_count(bits).sum())
        spread[j] = np.sqrt(count * (n - count) / n)
    sizes = np.minimum(np.clip(least / 4, 2, 4) / np.outer(spread, spread), _MOST_FOR_A_CELL)
    few = least * (1 if design.sample.person is None else n / design.sample.units)
    small = np.zeros((p, p), bool)
    for at, (first, bits) in enumerate(sets):
        for second, others in sets[:at]:
            pairs = np.ix_(first, second)
            if sizes[pairs].max() > _MATRIX / np.sqrt(p) and 0 < np.bitwise_count(bits & others).sum() < few:
                small[pairs] = True
    np.fill_diagonal(small, False)
    sizes *= small | small.T
    # However many cells a term has, its weight must not move far.
    room = np.minimum(1.5 * _MOST_FOR_A_CELL / (np.linalg.norm(sizes, axis=1) + 1e-300), 1)
    return sizes * np.minimum.outer(room, room)
