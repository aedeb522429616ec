"""The combined result."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fedstan.common.arrays import Array
from fedstan.common.pickling import ByName
from fedstan.common.validation import at_least_zero, choice
from fedstan.display.findings import FitFindings, Wording
from fedstan.errors import FedstanError
from fedstan.exchange import FitRecord, Summary
from fedstan.inference.combination import Evidence
from fedstan.inference.intervals import biased_quantile, robust_interval, tipping_bias
from fedstan.models.model import unknown_term
from fedstan.results.assembly import assemble
from fedstan.results.estimate import Estimate, escapes_of, findings
from fedstan.results.open_ends import opened
from fedstan.results.target_fit import TargetFit
from fedstan.runtime.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Estimate):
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
                    verdict.reason,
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
        return pd.DataFrame(rows, index=index, columns=list(kinds)).astype(kinds)

    def _lenders(self) -> list[tuple[Summary, float]]:
        shares = zip(self._record.replies, self.sites["weight"], strict=True)
        return [(reply.summary, share) for reply, share in shares if reply.summary is not None and share > 0]

    def summary(self, level: float = 0.95, interval: str = "wald") -> pd.DataFrame:
        """Each term's `estimate`, `std_error`, interval (`conf_low`, `conf_high`) and `p_value`.

        The ``"wald"`` interval assumes that the borrowed sites share the target's coefficients. The ``"robust"``
        one keeps its level whatever they hold, and gains little width; it changes the interval and the p-value,
        not the estimate or its standard error.

        Examples
        --------
        >>> fit.summary(interval="robust").columns.tolist()
        ['estimate', 'std_error', 'conf_low', 'conf_high', 'p_value']
        """
        table = super().summary(level)
        if choice("interval", interval, ("wald", "robust")) == "wald":
            return table
        own = self.target.summary(level)
        estimates, errors = self._source_estimates()
        results = table[["conf_low", "conf_high", "p_value"]].to_numpy(copy=True)
        for j, (term, centre, spread) in enumerate(
            zip(self._terms, own["estimate"], own["std_error"], strict=True)
        ):
            used = slice(0 if term in self._broadcast.site_specific else None)
            if spread > 0:
                combined = table["estimate"].iloc[j]
                results[j] = robust_interval(
                    centre, spread, estimates[used, j], errors[used, j], combined, level
                )
        table[["conf_low", "conf_high", "p_value"]] = results
        return opened(table, np.asarray, escapes_of(self.target), level)

    def _source_estimates(self) -> tuple[Array, Array]:
        """Each source's own reported coefficients and standard errors, borrowed from or not.

        Leaving out those that failed the test would make them depend on the target's estimate.
        """
        estimates, errors = [], []
        allowed = self._record.borrow
        for reply in self._record.replies:
            own = None if reply.summary is None else Evidence.of(reply.summary.quadratic(), 0)
            if own is not None and (isinstance(allowed, str) or reply.site in allowed):
                values, jacobian = self._reported(own.estimate)
                estimates.append(values)
                errors.append(np.sqrt(np.sum(jacobian * (jacobian @ own.covariance), axis=1)))
        shape = (len(estimates), len(self._terms))
        return np.reshape(estimates, shape), np.reshape(errors, shape)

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
        the interval first holds zero (for bounds by term, the multiple of them). It is 0 if the Wald interval
        already does, and infinite if no bound can make it.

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
                pattern[self._terms.get_loc(term)] = at_least_zero(f"The bound on {term}", value)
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
        return found.assign(
            conf_low=table["conf_low"] - added,
            conf_high=table["conf_high"] + added,
        )

    def leave_one_out(self, *, level: float = 0.95, interval: str = "wald") -> pd.DataFrame:
        """The summary with each source left out in turn and the rest weighted afresh, by `site` and `term`.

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
            options = record.model_dump(include={"borrow", "penalty", "penalty_level"})
            refit = assemble(record.broadcast, others, **options)
            tables[reply.site] = Fit(refit).summary(level, interval)
        if not tables:
            raise FedstanError("This fit has no sources to leave out. Combine it with at least one reply.")
        return pd.concat(tables, names=["site"])

    def save(self, path: PathLike) -> None:
        """Write the fit as JSON, with its broadcast, replies and draws, for `fedstan.load`.

        Examples
        --------
        >>> fit.save("fit.json")
        """
        self._record.save(path)

    def plot(self, kind: str = "forest", path: PathLike | None = None, *, level: float = 0.95) -> "Figure":
        """Draw the fit as a matplotlib figure.

        Parameters
        ----------
        kind
            ``"forest"``: target-only against combined estimates. ``"sites"``: each source's dissimilarity and
            weight. ``"trace"``: the target's chains. ``"quadratic"``: how well each site's summary fitted.
        path
            Also save it here, in the format that the extension names, such as ``.png``, ``.pdf`` or ``.svg``.
        level
            Of the intervals, and of the chi-squared reference.

        Examples
        --------
        >>> figure = fit.plot("sites", "sites.pdf")
        """
        from fedstan.display.plots import plot

        return plot(findings(self, level), kind, path)

    def report(self, path: PathLike, *, level: float = 0.95) -> None:
        """Write one self-contained HTML file: every table and plot, the warnings, and a methods paragraph.

        Examples
        --------
        >>> fit.report("report.html")
        """
        from fedstan.display.report import write_report

        write_report(findings(self, level), path)

    def _findings(self, level: float, wording: Wording) -> FitFindings:
        return FitFindings(
            **vars(super()._findings(level, wording)),
            record=self._record,
            target=findings(self.target, level, wording),
            robust=self.summary(level, "robust"),
            sites=self.sites,
            sensitivity=partial(self.sensitivity, level=level),
            leave_one_out=self.leave_one_out,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName("fedstan:Fit"), (self._record,)


def record_of(fit: Fit) -> FitRecord:
    return fit._record
