"""What every result can do: summarise, predict, transform."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fedstan.common.arrays import Array
from fedstan.display.findings import Findings, Wording
from fedstan.display.labels import Labels, labelled, names_in, warn_of_unused
from fedstan.display.naming import META_ANALYSIS
from fedstan.display.text import as_text
from fedstan.errors import FedstanError
from fedstan.exchange import Broadcast, Summary, chart_of
from fedstan.formulas import code_predictors
from fedstan.inference.combination import joint_freedom
from fedstan.inference.limits import limit_p_value
from fedstan.notice import Notice
from fedstan.results.hypotheses import Hypothesis, contrasts, independent_rows, wald_test
from fedstan.results.open_ends import Escape, opened
from fedstan.results.tables import hull, student, wald_table
from fedstan.tables.table import Data


class Share(NamedTuple):
    """One site's part in an estimate: its weights times its own estimate, which has this covariance."""

    site: str
    weights: Array
    covariance: Array
    freedom: float


class Estimate:
    """Coefficients with a covariance, held in a broadcast's coordinates and shown in the user's."""

    def __init__(self, broadcast: Broadcast, z: Array, covariance: Array) -> None:
        self._broadcast, self._z, self._covariance = broadcast, z, covariance

    @property
    def _method(self) -> str:
        """The name of the method behind this result's own intervals. Each kind of fit has another."""
        return META_ANALYSIS

    def _named(self, table: pd.DataFrame) -> pd.DataFrame:
        """The columns carry the method's name, which shows wherever the table is printed."""
        return table.rename_axis(columns=self._method)

    @cached_property
    def _terms(self) -> pd.Index:
        return pd.Index(self._broadcast.coding.terms, name="term")

    def _reported(self, z: Array) -> tuple[Array, Array]:
        """The reported coefficients at a point, and their derivative with respect to it."""
        chart, family = chart_of(self._broadcast), self._broadcast.model
        coefficients = chart.coefficients(z)
        return family.report(coefficients), family.derivative(coefficients) @ chart.jacobian(z)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """The reported coefficients, and a square root of their covariance."""
        values, jacobian = self._reported(self._z)
        return values, jacobian @ np.linalg.cholesky(self._covariance)

    def _lenders(self) -> list[tuple[Summary, float]]:
        """The sources that were borrowed from, with their shares of the estimate."""
        return []

    @cached_property
    def _escapes(self) -> list[Escape]:
        broadcast, escapes = self._broadcast, []
        coefficients = chart_of(broadcast).coefficients(self._z)
        errors = np.linalg.norm(chart_of(broadcast).basis @ np.linalg.cholesky(self._covariance), axis=1)
        sizes = np.maximum(errors, np.abs(coefficients))  # a step must dwarf both, to be far out
        lending = self._lenders() if broadcast.limits else []
        for at, limit in enumerate(map(np.array, broadcast.limits)):
            moved = set(self._terms[limit != 0]) - {"Intercept"}
            lenders = [] if moved & set(broadcast.site_specific) else lending
            rises = [
                broadcast.summary.rises[at],
                *(one.rises[at] if one.rises else None for one, _ in lenders),
            ]
            shares = [share for _, share in lenders]
            step = limit * np.max(sizes[limit != 0] / np.abs(limit[limit != 0]))
            far, further = (broadcast.model.toward(coefficients, times * step) for times in (30, 3000))
            # A fit that an earlier release saved keeps its numbers.
            flattening = (
                broadcast.model.centred and float(limit @ coefficients) > 0 and not broadcast._earlier
            )
            escapes.append(Escape(far, further, limit_p_value(rises, [1 - sum(shares), *shares]), flattening))
        return escapes

    @cached_property
    def _shares(self) -> list[Share]:
        own = self._broadcast.summary.quadratic()
        return [Share(self._broadcast.site, np.eye(len(self._z)), own.covariance, own.freedom)]

    def _variances_by_site(self, loadings: Array) -> Array:
        """Shape (quantities, sites), for quantities whose errors are `loadings` times independent ones."""
        onto = loadings @ np.linalg.inv(np.linalg.cholesky(self._covariance))
        roots = (share.weights @ np.linalg.cholesky(share.covariance) for share in self._shares)
        return np.column_stack([np.sum((onto @ root) ** 2, axis=1) for root in roots])

    def _freedom(self, loadings: Array) -> Array | float:
        """Each quantity's degrees of freedom, which are finite if it rests on weights or clusters."""
        freedoms = np.array([share.freedom for share in self._shares])
        if np.isinf(freedoms).all():
            return np.inf
        parts = np.nan_to_num(self._variances_by_site(loadings)) + 1e-300
        return 1 / ((parts / parts.sum(axis=1, keepdims=True)) ** 2 @ (1 / freedoms) + 1e-12)

    def _normal_table(self, estimate: Array, loadings: Array, index: pd.Index, level: float) -> pd.DataFrame:
        return wald_table(estimate, np.sum(loadings**2, axis=1), index, level)

    def _table(self, estimate: Array, loadings: Array, index: pd.Index, level: float) -> pd.DataFrame:
        """For quantities whose errors are `loadings` times independent ones of variance 1."""
        return student(self._normal_table(estimate, loadings, index, level), self._freedom(loadings), level)

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return pd.Series(self._linearised[0], index=self._terms, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, by term."""
        root = self._linearised[1]
        return pd.DataFrame(root @ root.T, index=self._terms, columns=self._terms)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's `estimate`, `std_error`, interval (`conf_low`, `conf_high`) and `p_value`.

        The method's name is `columns.name`. An end that the data do not bound is infinite; on a rank model's
        scale of unit length, it is 1 or -1.

        Examples
        --------
        >>> fit.target.summary(level=0.9).index.tolist()
        ['Intercept', 'age', 'bmi']
        """
        values, root = self._linearised
        table = self._table(values, root, self._terms, level)
        if self._broadcast.limits:
            table = self._unbent(table, level)
        elif self._broadcast.model.bound < np.inf and not (
            self._broadcast._earlier or self._broadcast.hemisphere
        ):
            table = hull(table, self._unbent(table, level), self._broadcast.model.bound)
        return self._named(self._on_the_scale(opened(table, np.asarray, self._escapes, level)))

    def _on_the_scale(self, table: pd.DataFrame) -> pd.DataFrame:
        """An open end stops where the scale does. A fit that an earlier release saved keeps its numbers."""
        bound = np.inf if self._broadcast._earlier else self._broadcast.model.bound
        low, high = table["conf_low"], table["conf_high"]
        return table.assign(
            conf_low=low.mask(low == -np.inf, -bound), conf_high=high.mask(high == np.inf, bound)
        )

    def _unbent(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """The reported scale may bend within an interval's width, as unit length does."""
        chart, root = chart_of(self._broadcast), np.linalg.cholesky(self._covariance)
        radius = ndtri((1 + level) / 2)
        found = self._broadcast.model.ranges(chart.coefficients(self._z), chart.basis @ root, radius)
        if found is None:
            return table
        estimate, error = table["estimate"], table["std_error"]
        # Each arm keeps its length relative to a normal's.
        low, high = (
            estimate + (end - estimate) * (table[name] - estimate).abs() / (radius * error)
            for name, end in (("conf_low", found[0]), ("conf_high", found[1]))
        )
        p_value = self._table(found[2] * error.to_numpy(), self._linearised[1], self._terms, level)["p_value"]
        return table.assign(conf_low=low, conf_high=high, p_value=p_value)

    def predict(self, data: Data, *, level: float | None = None) -> pd.Series | pd.DataFrame:
        """The fitted quantile or score of each row; NaN where a predictor is missing.

        With a `level`, a table like `summary` that holds the fit's own kind of interval for each fitted value.

        Examples
        --------
        >>> fit.predict(people.head(3), level=0.95).shape
        (3, 5)
        """
        coded = code_predictors(self._broadcast.coding, data)
        x = self._broadcast.model.predictors(coded.x)
        values, root = self._linearised
        if level is None:
            return pd.Series(x @ values + coded.offset, index=pd.Index(coded.index), name="prediction")
        table = self._table(x @ values + coded.offset, x @ root, pd.Index(coded.index), level)
        return self._named(opened(table, lambda point: x @ point + coded.offset, self._escapes, level))

    def transform(self, function: Callable[[pd.Series], Any], *, level: float = 0.95) -> pd.DataFrame:
        """Delta-method inference for a function of `params` that returns a number, a sequence or a mapping.

        Examples
        --------
        >>> fit.transform(lambda b: {"ten years": 10 * b["age"]}).index.tolist()
        ['ten years']
        """
        values, root = self._linearised

        def call(point: Array) -> pd.Series:
            try:
                result = function(pd.Series(point, index=self._terms, copy=True))
                labelled = isinstance(result, pd.Series | Mapping)
                return pd.Series(result if labelled else np.ravel(result), dtype=float)
            except Exception as error:
                raise FedstanError(
                    f"The function raised {type(error).__name__}: {error}. It gets a Series indexed by "
                    f"{', '.join(self._terms)} and must return numbers."
                ) from error

        def evaluate(point: Array) -> pd.Series:
            series = call(point)
            if not np.isfinite(series).all():
                raise FedstanError(
                    "The function is not finite at or near the estimate. Transform other terms."
                )
            return series

        centre, step = evaluate(values), 1e-4  # in standard errors, so that units do not matter
        slopes = [
            (evaluate(values + step * axis) - evaluate(values - step * axis)) / (2 * step) for axis in root.T
        ]
        table = self._table(centre.to_numpy(), np.transpose(slopes), centre.index.rename("term"), level)

        def far_out(point: Array) -> Array:
            try:
                return call(point).to_numpy()
            except FedstanError as error:
                if isinstance(error.__cause__, OverflowError | ValueError):
                    return np.full(len(centre), np.nan)  # undefined out there, so neither end is known
                raise

        return self._named(opened(table, far_out, self._escapes, level))

    def test(self, hypothesis: Hypothesis) -> pd.DataFrame:
        """The chi-squared test that several coefficients, or combinations of them, are all zero.

        Parameters
        ----------
        hypothesis
            The name of a term, a factor, a spline or an interaction, or a list of names. Or contrasts: a dictionary
            from terms to numbers, or a matrix or frame with a row for each contrast and a column for each term.

        Returns
        -------
        One row: the chi-squared `statistic`, its `df` and its `p_value`, which allows for few clusters. With one
        degree of freedom the p-value is that of the fit's own interval.

        Examples
        --------
        >>> fit.test(["age", "bmi"])["df"].item(), fit.test({"age": 1, "bmi": -1})["df"].item()
        (2, 1)
        """
        values, root = self._linearised
        matrix = independent_rows(contrasts(hypothesis, self._broadcast.coding), np.linalg.norm(root, axis=1))
        loadings = matrix @ root
        white = np.linalg.svd(loadings, full_matrices=False)[2]
        parts = self._variances_by_site(white).sum(axis=0)
        freedom = joint_freedom(parts / parts.sum(), [share.freedom for share in self._shares])
        statistic, count, p_value = wald_test(matrix @ values, loadings @ loadings.T, freedom)
        if count == 1:  # as in the summary, where a posterior or an open end may have a say
            p_value = self.transform(lambda params: matrix @ params)["p_value"].item()
            if np.count_nonzero(matrix) == 1:
                p_value = self.summary()["p_value"].iloc[int(np.flatnonzero(matrix)[0])]
        return self._named(pd.DataFrame({"statistic": [statistic], "df": count, "p_value": p_value}))

    def _by(self, interval: str | None) -> "Estimate":
        """The result whose estimate goes with an interval."""
        if interval not in (None, "wald"):
            raise FedstanError(
                Notice(
                    "{interval:name} is {given:value}. The target's own fit has only the 'wald' interval.",
                    given=interval,
                )
            )
        return self

    def _brief(self, level: float, wording: Wording, interval: str | None) -> Findings:
        """The findings that cost little, for a scan of many."""
        return Findings(broadcast=self._broadcast, level=level, wording=wording, table=self.summary(level))

    def _findings(self, level: float, wording: Wording, interval: str | None) -> Findings:
        return self._brief(level, wording, interval)

    def __repr__(self) -> str:
        return as_text(findings(self))

    def _repr_html_(self) -> str:
        from fedstan.display.report import as_html

        return as_html(findings(self))


def findings(
    result: Estimate, level: float = 0.95, wording: Wording | None = None, interval: str | None = None
) -> Any:
    """What any result hands over to be shown."""
    return result._by(interval)._findings(level, wording or Wording(), interval)


def brief_findings(result: Estimate, level: float, wording: Wording, interval: str | None) -> Findings:
    return result._by(interval)._brief(level, wording, interval)


def with_labels(found: Any, labels: Labels) -> Any:
    """The findings for a reader: with the labels given, and those that the target's file had."""
    warn_of_unused(labels, names_in([found]))
    changes: dict[str, Any] = {"wording": labelled(found.wording, found.broadcast, labels)}
    if hasattr(found, "target"):
        changes["target"] = replace(found.target, **changes)
    return replace(found, **changes)


def by_interval(result: Any, interval: str | None) -> Any:
    return result._by(interval)


def method_of(result: Estimate) -> str:
    return result._method


def broadcast_of(result: Estimate) -> Broadcast:
    return result._broadcast


def least_freedom(result: Estimate) -> float:
    """The fewest degrees of freedom of any term."""
    root = result._linearised[1]
    return float(np.min(result._freedom(root[root.any(axis=1)])))


def shares_of(result: Estimate) -> list[Share]:
    return result._shares


def escapes_of(result: Estimate) -> list[Escape]:
    return result._escapes
