"""A U-statistic of the user's function, complete or incomplete."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from fedstan.approximation import Chart
from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.formulas import Design
from fedstan.models.linear import whitener
from fedstan.models.metropolis_kernel import walk
from fedstan.models.objective import Density, Objective, StanProgram
from fedstan.notice import Notice

_LEAST_ROUNDS = 20


def choose_subsets(design: Design, degree: int, most: int) -> Array:
    """Row numbers, shape (degree, subsets). Every row is in equally many subsets.

    An incomplete design takes each run of `degree` neighbours around several random cycles of the rows. The
    cycles start from the rows' sorted order, so that shuffling the file changes nothing.
    """
    n = len(design.y)
    if degree == 1:
        return np.arange(n)[None]
    if math.comb(n, degree) <= most:
        return np.array(list(itertools.combinations(range(n), degree))).T
    order = np.lexsort([*design.extra.T, *design.x.T, design.y])
    rng = np.random.default_rng(n)
    cycles = np.array([rng.permutation(order) for _ in range(max(_LEAST_ROUNDS, most // n))])
    return np.array([np.roll(cycles, -place, axis=1).ravel() for place in range(degree)])


class UserObjective(Objective):
    def __init__(
        self,
        design: Design,
        losses: Callable[[Array, Array, Array, Array], Array],
        degree: int,
        subsets: int,
        *,
        start: Sequence[float] | None,
        stan: str | None,
    ) -> None:
        self.design, self.losses, self.degree, self.n = design, losses, degree, len(design.y)
        self.first_guess, self.stan = start, stan
        self.members = choose_subsets(design, degree, subsets)
        self.rows = (design.x[self.members], design.y[self.members], design.extra[self.members])
        self.sample, weights = design.sample, design.sample.weights
        self.weights = None if weights is None else weights[self.members].prod(axis=0)  # by subset
        for part in self.rows:
            part.flags.writeable = False

    def _kernel(self, coefficients: Array) -> Array:
        values = self.losses(coefficients, *self.rows)
        if not np.isfinite(values).all():
            raise FedstanError(
                "The custom objective returned NaN or infinity. It must be finite for all coefficients: "
                "guard its logarithms, roots and divisions."
            )
        return values if self.weights is None else values * self.weights

    def value(self, coefficients: Array) -> float:
        return float(self._kernel(coefficients).mean())

    def contributions(self, coefficients: Array) -> Array:
        values = self._kernel(coefficients)
        return sum(np.bincount(rows, values, self.n) for rows in self.members) * np.divide(
            self.n, self.members.size
        )

    def weighted_values(self, coefficients: Array, weights: Array) -> Array:
        values = self._kernel(coefficients)
        return np.array([draw[self.members].prod(axis=0) @ values for draw in weights]) / len(values)

    @cached_property
    def start(self) -> tuple[Array, Array]:
        """Powell's search from least squares, in steps of least squares' standard errors."""
        x, y = self.design.x, self.design.y
        with_constant = x if np.any(np.ptp(x, axis=0) == 0) else x - x.mean(axis=0)
        root = whitener(with_constant)
        guess = root @ (root.T @ (y @ with_constant))
        root = root * (np.std(y - x @ guess) or 1.0)
        if self.first_guess is not None:
            given = np.atleast_1d(self.first_guess)
            if given.shape != guess.shape or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
                raise FedstanError(f"start must hold one number for each of {', '.join(self.design.terms)}.")
            guess = given.astype(float)
        self._check_dependence(guess, root)
        options = {"xtol": 1e-2, "ftol": 1e-6, "maxiter": 30}
        best = minimize(
            lambda z: self.value(guess + root @ z), np.zeros(len(guess)), method="Powell", options=options
        )
        return guess + root @ best.x, root

    def _check_dependence(self, guess: Array, root: Array) -> None:
        base = self._kernel(guess)
        for term, step in zip(self.design.terms, np.diag(30 * np.linalg.norm(root, axis=1)), strict=True):
            if all(
                np.allclose(self._kernel(guess + sign * step), base, 1e-9, 1e-11 * abs(base).max())
                for sign in (1, -1)
            ):
                raise FedstanError(
                    Notice(
                        "The custom objective does not depend on the coefficient of {term:term} near its start. "
                        "Remove the term (an intercept with {intercept:option}), or give a better start.",
                        term=term,
                        intercept=False,
                    )
                )

    def density(self, chart: Chart, temperature: float, *, shortcuts: bool = True) -> Density:
        weight = self.n / temperature

        def energy(z: Array, _: None = None) -> float:
            return weight * self.value(chart.coefficients(z))

        def stan() -> StanProgram:
            if self.stan is None:
                raise FedstanError(
                    Notice(
                        "This custom objective has no Stan function. Give one as {Custom(..., stan=...):call}, or "
                        "pass {sampler:option}.",
                        sampler="metropolis",
                    )
                )
            design = self.design
            data = {
                "d": chart.dimension,
                "p": design.x.shape[1],
                "n": self.n,
                "k": design.extra.shape[1],
                "x": design.x,
                "y": design.y,
                "extra_by_column": design.extra.ravel(order="F"),
                "centre": chart.centre,
                "basis": chart.basis,
                "weight": weight,
                "degree": self.degree,
                "m": 0 if self.weights is None else len(self.weights),
                "members": [] if self.weights is None else self.members.ravel(order="F") + 1,
                "weights": [] if self.weights is None else self.weights,
            }
            return StanProgram("custom", data, self.stan)

        def audit(draws: Array, log_density: Array) -> None:
            """Sources use the Python function, so Stan must have sampled the same objective."""
            ours = np.array([energy(z) for z in draws[:, ::5].reshape(-1, chart.dimension)[:200]])
            theirs = -log_density[:, ::5].ravel()[:200]
            complete = self.weights is not None or self.members.shape[1] == math.comb(self.n, self.degree)
            if np.std(ours - theirs) > (1e-4 if complete else 0.35) * np.std(ours):
                raise FedstanError(
                    "The Stan function and the Python function are not the same objective. The Stan function "
                    "must return the mean loss over all rows or subsets, constants included."
                    + ("" if complete else Notice(" If it does, raise {Custom(subsets=...):call}."))
                )

        return Density(
            stan=stan, metropolis=lambda plan: walk(energy, None, plan), guided=True, cost=0, audit=audit
        )
