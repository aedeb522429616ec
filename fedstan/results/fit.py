"""The combined result."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fedstan.common.arrays import Array
from fedstan.common.pickling import ByName
from fedstan.common.validation import at_least_zero, choice
from fedstan.display.findings import Borrowed, FitFindings, Pooling, Wording
from fedstan.display.labels import Labels
from fedstan.display.naming import INTERVALS, PARTIAL, ROBUST, TARGET_ONLY, WALD
from fedstan.errors import FedstanError
from fedstan.exchange import FitRecord, Summary
from fedstan.exchange.messages import quadratics_of
from fedstan.inference.carrying import identified
from fedstan.inference.combination import Evidence
from fedstan.inference.intervals import biased_quantile, robust_interval, tipping_bias
from fedstan.inference.partial import Pooled
from fedstan.inference.pooling import PRIOR_SCALE
from fedstan.models.model import unknown_term
from fedstan.notice import Notice
from fedstan.results.assembly import pooled, reason_of, reassemble
from fedstan.results.assessed import Assessed
from fedstan.results.estimate import Share, escapes_of, findings, shares_of, with_labels
from fedstan.results.mixture import Mixture
from fedstan.results.open_ends import opened
from fedstan.results.performance import at_sources
from fedstan.results.risk import RiskModel, Validation, for_report
from fedstan.results.tables import as_normal_level, student
from fedstan.results.target_fit import TargetFit
from fedstan.runtime.files import PathLike


class Fit(Assessed):
    """The target's estimate after borrowing. Made by `combine` or `federate`; read by `load`."""

    def __init__(self, record: FitRecord) -> None:
        super().__init__(record.broadcast, np.array(record.estimate), np.array(record.covariance))
        self._record = record

    @cached_property
    def target(self) -> TargetFit:
        """The result from the target's rows alone."""
        draws = self._record.draws
        return TargetFit(self._broadcast, None if draws is None else np.array(draws))

    @property
    def sites(self) -> pd.DataFrame:
        """By source: `n`, the dissimilarity `statistic`, its `p_value`, `weight`, `status` and `reason`.

        `weight` is the source's share of the estimate, averaged over the shared terms; the target has the rest.
        `reason` also names any optional column that a source lacks, and the terms that it could not inform.
        Partial pooling adds `same_kind`, the posterior probability that a source is of the target's kind.
        """
        rows = []
        for reply, verdict in zip(self._record.replies, self._record.verdicts, strict=True):
            weights = np.array(verdict.weights)
            q = weights.shape[1]
            absent = np.nan if reply.summary is None else np.inf
            rows.append(
                (
                    0 if reply.summary is None else reply.summary.rows.used,
                    absent if verdict.statistic is None else verdict.statistic,
                    np.nan if verdict.p_value is None else verdict.p_value,
                    np.trace(weights[-q:]) / q + 0.0,
                    verdict.status,
                    reason_of(self._record, reply, verdict),
                )
            )
        kinds = {
            "n": int,
            "statistic": float,
            "p_value": float,
            "weight": float,
            "status": str,
            "reason": str,
        }
        index = pd.Index([verdict.site for verdict in self._record.verdicts], name="site", dtype=str)
        table = pd.DataFrame(rows, index=index, columns=list(kinds)).astype(kinds)
        same_kind = np.array([verdict.same_kind for verdict in self._record.verdicts], float)
        return table if np.isnan(same_kind).all() else table.assign(same_kind=same_kind)

    @cached_property
    def _pooled(self) -> Pooled | None:
        return pooled(self._record) if self._record.borrow == "partial" else None

    def _as(self, borrow: str, **changes: Any) -> "Fit":
        """The same study under another way of borrowing, among the sites that this one may borrow from."""
        record = self._record
        allowed = [
            one for one in record.replies if isinstance(record.borrow, str) or one.site in record.borrow
        ]
        return Fit(reassemble(record, allowed, borrow=borrow, **changes))

    @cached_property
    def _partial(self) -> "Fit":
        return self if self._record.borrow == "partial" else self._as("partial")

    @cached_property
    def _wald(self) -> "Fit":
        return self._as("adaptive") if self._record.borrow == "partial" else self

    def _by(self, interval: str | None) -> "Fit":
        if interval is None or choice("interval", interval, INTERVALS) == "robust":
            return self
        return self._partial if interval == "partial" else self._wald

    @property
    def _method(self) -> str:
        if all(reply.summary is None for reply in self._record.replies):
            return TARGET_ONLY
        return PARTIAL if self._record.borrow == "partial" else WALD

    def _name(self, interval: str | None) -> str:
        return ROBUST if interval == "robust" and self._method != TARGET_ONLY else self._by(interval)._method

    @property
    def heterogeneity(self) -> pd.DataFrame:
        """By term, the standard deviation between sites under partial pooling, on the reported scale.

        `estimate` is its posterior median, `conf_low` and `conf_high` its 95% interval, and `relative` the estimate
        in target-only standard errors. A site-specific or fixed term has NaN.

        Examples
        --------
        >>> fit.heterogeneity.columns.tolist()
        ['estimate', 'conf_low', 'conf_high', 'relative']
        """
        found = self._partial._pooled
        if found is None:
            raise FedstanError(
                "This fit has no source that can be compared with the target. Combine it with a reply."
            )
        jacobian = self._reported(self._partial._z)[1]
        variances = np.sum(jacobian @ found.between * jacobian, axis=-1).clip(min=0)
        spreads = np.quantile(np.sqrt(variances), [0.5, 0.025, 0.975], axis=0)
        table = pd.DataFrame(spreads.T, self._terms, ["estimate", "conf_low", "conf_high"])
        errors = self.target.summary()["std_error"]
        table[(errors == 0) | self._terms.isin(self._broadcast.site_specific)] = np.nan
        return table.assign(relative=table["estimate"] / errors)

    def _borrowed(self) -> tuple[Array, Array]:
        none = np.zeros((len(self._z), len(self._z) - len(self._broadcast.site_specific)))
        return self._z, sum((np.array(verdict.weights) for verdict in self._record.verdicts), none)

    @cached_property
    def _shares(self) -> list[Share]:
        specific, (own,), shares = (
            ((0, 0), (len(self._broadcast.site_specific), 0)),
            shares_of(self.target),
            [],
        )
        sources = quadratics_of(self._broadcast, self._record.replies, self._record.borrow)
        for reply, verdict in zip(self._record.replies, self._record.verdicts, strict=True):
            if verdict.status == "borrowed":
                source = sources[reply.site]
                shares.append(
                    Share(reply.site, np.pad(verdict.weights, specific), source.covariance, source.freedom)
                )
        return [own._replace(weights=own.weights - np.pad(self._borrowed()[1], specific)), *shares]

    def validation(self, level: float = 0.95) -> pd.DataFrame:
        """By source, how well the target's own fit does on that site's rows, which it never saw.

        The measure and the columns are those of `performance`. A quantile also has the share of rows `below` the fit.

        Examples
        --------
        >>> len(fit.validation())
        5
        """
        return at_sources(self._broadcast, self._record.replies, level)

    def _normal_table(self, estimate: Array, loadings: Array, index: pd.Index, level: float) -> pd.DataFrame:
        table = super()._normal_table(estimate, loadings, index, level)
        if self._pooled is None:
            return table
        mixture = Mixture.standardised(self._pooled.means, self._pooled.covariances)
        low, high, p_value = mixture.ends(estimate, loadings, level)
        return table.assign(conf_low=low, conf_high=high, p_value=p_value)

    def _lenders(self) -> list[tuple[Summary, float]]:
        shares = zip(self._record.replies, self.sites["weight"], strict=True)
        return [(reply.summary, share) for reply, share in shares if reply.summary is not None and share > 0]

    def summary(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """Each term's `estimate`, `std_error`, interval (`conf_low`, `conf_high`) and `p_value`.

        The method's name is `columns.name`, so it shows when the table is printed.

        Parameters
        ----------
        level
            Of the intervals.
        interval
            By default the fit's own: partial pooling after ``borrow="partial"``, and otherwise Wald. Any fit gives
            any of three. ``"partial"`` allows for differences between sites. ``"wald"`` takes the borrowed sites to
            share the target's coefficients; of a partial fit, it is what ``borrow="adaptive"`` gives. ``"robust"``
            keeps its level whatever the sources hold, and leaves the fit's estimate and standard error as they are.

        Examples
        --------
        >>> fit.summary(interval="robust").columns.tolist()
        ['estimate', 'std_error', 'conf_low', 'conf_high', 'p_value']
        """
        table = Assessed.summary(self._by(interval), level)
        if interval != "robust":
            return table
        return self._robust(table, level).rename_axis(columns=self._name(interval))

    def _robust(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        own, freedom = self.target.summary(level), self._shares[0].freedom
        estimates, errors = (part.to_numpy() for part in self._source_estimates())
        results = table[["conf_low", "conf_high", "p_value"]].to_numpy(copy=True)
        for j, (term, centre, spread) in enumerate(
            zip(self._terms, own["estimate"], own["std_error"], strict=True)
        ):
            used = slice(0 if term in self._broadcast.site_specific else None)
            if spread > 0:
                combined = table["estimate"].iloc[j]
                results[j] = robust_interval(
                    centre,
                    spread,
                    estimates[used, j],
                    errors[used, j],
                    combined,
                    as_normal_level(level, freedom),
                )
        table[["conf_low", "conf_high", "p_value"]] = results
        table["p_value"] = student(table, freedom, level)["p_value"]
        around_own = opened(
            table.assign(estimate=own["estimate"]), np.asarray, escapes_of(self.target), level
        )
        return self._on_the_scale(around_own.assign(estimate=table["estimate"]))

    def _source_estimates(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """By site and term, each source's own coefficients and standard errors, borrowed from or not.

        Leaving out those that failed the test would make them depend on the target's estimate.
        """
        estimates, errors, allowed = {}, {}, self._record.borrow
        for reply in self._record.replies:
            own = None if reply.summary is None else Evidence.of(reply.summary.quadratic(), 0)
            if reply.summary and own and (isinstance(allowed, str) or reply.site in allowed):
                estimates[reply.site], jacobian = self._reported(own.estimate)
                # What a source could not inform would otherwise reach every term through the scale.
                lacking = self._terms.isin(reply.summary.uninformed)
                known = identified(own.covariance) if lacking.any() else own.covariance
                whole, part = (np.sum(jacobian * (jacobian @ one), axis=1) for one in (own.covariance, known))
                errors[reply.site] = np.sqrt(np.where(lacking, whole, part))
        first, second = (pd.DataFrame(by_site, self._terms, dtype=float).T for by_site in (estimates, errors))
        return first, second

    def sensitivity(
        self, bound: float | Mapping[str, float] = 1.0, *, units: str = "std_error", level: float = 0.95
    ) -> pd.DataFrame:
        """Intervals that hold if every borrowed site's coefficients are within `bound` of the target's.

        Parameters
        ----------
        bound
            One bound for every term, or bounds by term; terms left out are taken to agree.
        units
            ``"std_error"`` counts in each term's target-only standard errors, ``"coefficient"`` in its own units.

        Returns
        -------
        By term: `estimate`, the worst `bias`, `conf_low`, `conf_high`, and the `tipping_point`: the bound at which
        the interval first holds zero (for bounds by term, the multiple of them). It is 0 if the fit's own
        interval already does, and infinite if no bound can make it.

        Examples
        --------
        >>> table = fit.sensitivity({"age": 0.05}, units="coefficient")
        >>> bool(table.loc["age", "conf_low"] < fit.summary().loc["age", "conf_low"])
        True
        """
        table = super().summary(level)
        own_errors = self.target.summary()["std_error"].to_numpy()
        if isinstance(bound, Mapping | pd.Series):
            amount, pattern = 1.0, np.zeros(len(table))
            for term, value in bound.items():
                if term not in self._terms:
                    raise unknown_term("bound", str(term), tuple(self._terms))
                pattern[self._terms.get_loc(term)] = at_least_zero(
                    Notice("The bound on {term:term}", term=term), value
                )
        else:
            amount, pattern = at_least_zero("bound", bound), np.ones(len(table))
        if choice("units", units, ("std_error", "coefficient")) == "std_error":
            pattern = pattern * own_errors

        # A difference in the reported coefficients, as a difference in the coordinates that are borrowed.
        _, jacobian = self._reported(self._z)
        scale = np.where(own_errors > 0, own_errors, 1.0)
        back = np.linalg.pinv(jacobian / scale[:, None])[len(self._broadcast.site_specific) :] / scale
        unit_bias = np.zeros(len(table))
        for verdict in self._record.verdicts:
            unit_bias += np.abs(jacobian @ np.array(verdict.weights) @ back) @ pattern

        rows = []
        nearest = table["conf_low"].clip(lower=-table["conf_high"])
        distances = (nearest + ndtri((1 + level) / 2) * table["std_error"]).where(nearest > 0, 0.0)
        for estimate, error, distance, per_unit in zip(
            table["estimate"], table["std_error"], distances, unit_bias, strict=True
        ):
            margin = error * biased_quantile(amount * per_unit / error, level) if error > 0 else 0.0
            needed = error * tipping_bias(distance / error, level) if error > 0 else np.inf
            tipping = needed / per_unit if per_unit > 0 else np.inf if needed > 0 else 0.0
            rows.append((estimate, amount * per_unit, estimate - margin, estimate + margin, tipping))
        found = pd.DataFrame(
            rows, self._terms, ["estimate", "bias", "conf_low", "conf_high", "tipping_point"]
        )
        # The summary's arms may be unequal or open. The allowance for bias is added to each.
        added = found["conf_high"] - found["estimate"] - ndtri((1 + level) / 2) * table["std_error"]
        low, high = self._broadcast.model.open_as_infinite(table[["conf_low", "conf_high"]].to_numpy()).T
        return self._named(self._on_the_scale(found.assign(conf_low=low - added, conf_high=high + added)))

    def leave_one_out(self, *, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The summary with each source left out in turn and the rest weighted afresh, by `site` and `term`.

        Leaving out a source that has no weight can still move the estimate a little. Such a source helped to set the
        lasso's penalty and to judge the others, or under partial pooling, to learn how much sites differ.

        Examples
        --------
        >>> fit.leave_one_out().loc["Other Hispanic"].shape
        (3, 5)
        """
        record, tables = self._record, {}
        for reply in record.replies:
            if reply.summary is None:
                continue
            others = [other for other in record.replies if other.site != reply.site]
            tables[reply.site] = Fit(reassemble(record, others)).summary(level, interval)
        if not tables:
            raise FedstanError("This fit has no sources to leave out. Combine it with at least one reply.")
        return pd.concat(tables, names=["site"]).rename_axis(columns=self._name(interval))

    def save(self, path: PathLike) -> None:
        """Write the fit as JSON, with its broadcast, replies and draws, for `fedstan.load`.

        Examples
        --------
        >>> fit.save("fit.json")
        """
        self._record.save(path)

    def report(
        self,
        path: PathLike,
        *,
        level: float = 0.95,
        interval: str | None = None,
        labels: Labels = None,
        risk: RiskModel | None = None,
        validations: Sequence[Validation] = (),
    ) -> None:
        """Write one self-contained HTML file: every table and plot, the warnings, and a methods paragraph.

        Parameters
        ----------
        path, level
            The file, and the level of its intervals.
        interval
            The result to lead with, as in `summary`. By default, the fit's own.
        labels
            Readable names, by column or by term. By default, the variable labels of the target's file.
        risk
            From `calibrate`. The report then gives its formula, and compares it with logistic or Cox regression.
        validations
            From `validate`, for that risk model. The report shows the sites side by side.

        Examples
        --------
        >>> fit.report("report.html", labels={"bmi": "Body mass index (kg/m2)"})
        """
        from fedstan.display.report import write_report

        write_report(
            with_labels(findings(self, level, interval=interval), labels),
            path,
            *for_report(self._broadcast, risk, validations),
        )

    def _brief(self, level: float, wording: Wording, interval: str | None) -> Borrowed:
        return Borrowed(
            broadcast=self._broadcast,
            level=level,
            wording=wording,
            table=self.summary(level, interval),
            record=self._record,
            estimator=self._method,
            sites=self.sites,
            alone=self.target.summary(level),
        )

    def _findings(self, level: float, wording: Wording, interval: str | None) -> FitFindings:
        brief, others = self._brief(level, wording, interval), {}
        if brief.method != TARGET_ONLY:
            others = {
                name: self.summary(level, key) for key, name in INTERVALS.items() if name != brief.method
            }
            others[TARGET_ONLY] = brief.alone
        pooling = None
        if self._partial._pooled is not None:
            scale = self._partial._record.prior_scale or PRIOR_SCALE
            pooling = Pooling(
                table=self._partial.summary(level),
                heterogeneity=self.heterogeneity,
                prior_scale=scale,
                under=lambda times: self._as("partial", prior_scale=times * scale).summary(level),
            )
        return FitFindings(
            **vars(brief),
            others=others,
            target=findings(self.target, level, wording),
            pooling=pooling,
            performance=self._from_files(level),
            validation=self.validation(level),
            own_estimates=self._source_estimates(),
            sensitivity=partial(self.sensitivity, level=level),
            leave_one_out=self.leave_one_out,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName("fedstan:Fit"), (self._record,)


def record_of(fit: Fit) -> FitRecord:
    return fit._record
