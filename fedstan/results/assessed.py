"""What the target's own fit and the combined one share: their performance, their sites' people, and their plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from fedstan.common.arrays import Array
from fedstan.display.characteristics import table_one
from fedstan.display.findings import Wording
from fedstan.display.labels import Labels
from fedstan.errors import FedstanError
from fedstan.exchange import Disclosure, chart_of
from fedstan.models.declaration import Model
from fedstan.results import performance
from fedstan.results.estimate import (
    Estimate,
    brief_findings,
    by_interval,
    findings,
    least_freedom,
    with_labels,
)
from fedstan.results.risk import RiskModel, rules_of
from fedstan.runtime.files import PathLike
from fedstan.tables.table import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Assessed(Estimate):
    def _borrowed(self) -> tuple[Array, Array] | None:
        """The combined estimate and the sum of the sources' weights in it, if this is a combined fit."""
        return None

    def _coefficients(self) -> dict[str, Array]:
        chart = chart_of(self._broadcast)
        combined = {} if self._borrowed() is None else {"combined": chart.coefficients(self._z)}
        return {"target": chart.centre, **combined}

    def performance(
        self, data: Data | None = None, *, level: float = 0.95, model: Model | None = None
    ) -> pd.DataFrame:
        """How well the fit does on people like the target's: a score's AUC or C index, or a quantile's check loss.

        Parameters
        ----------
        data
            New rows to measure it on. Without them it is worked out from the files, and corrected for the optimism
            of being measured on the rows that it was fitted to.
        level
            Of the intervals.
        model
            For a custom objective and new rows only: the `Custom`. Its measure is its mean loss.

        Returns
        -------
        The columns of `summary`, for the ``"target"`` alone, the ``"combined"`` fit and their ``"difference"``. A
        quantile also has ``"target_below"`` and ``"combined_below"``, the share of rows below each fit. A p-value
        tests an AUC against 0.5, a difference against 0 and a share against tau.

        Examples
        --------
        >>> fit.performance().index.tolist()
        ['target', 'combined', 'difference', 'target_below', 'combined_below']
        """
        if data is None:
            return performance.from_files(self._broadcast, self._borrowed(), level)
        return performance.on_rows(self._broadcast, self._coefficients(), data, model, level)

    def calibrate(
        self,
        data: Data,
        times: float | Sequence[float] | None = None,
        *,
        start: float | None = None,
        disclosure: Disclosure | None = None,
    ) -> RiskModel:
        """Turn a rank model's score into absolute risks, by a monotone curve fitted to these rows.

        Parameters
        ----------
        data
            The target's rows, with their weights and clusters. Other rows recalibrate the score to their population.
        times
            For a censored outcome: the times of the risks, within the follow-up. With competing events a risk is the
            cumulative incidence.
        start
            With late entry: risks are for people with no event by this time, such as an age. By default, 0.
        disclosure
            The site's rules. The risk model obeys them, so it can be saved and published.

        Examples
        --------
        >>> ours = groups["Mexican American"]
        >>> score = fs.fit_target(fs.Rank("diabetes ~ age + waist"), ours, seed=1, sampler="metropolis")
        >>> score.calibrate(ours).predict(people.head(2), level=0.95).columns.tolist()
        ['estimate', 'std_error', 'conf_low', 'conf_high']
        """
        from fedstan.risk.calibration import calibrated
        from fedstan.risk.score import Score

        limits = [escape.p_value for escape in self._escapes]
        score = Score(
            self._broadcast,
            self._z,
            self._covariance,
            self._shares[0].weights,
            least_freedom(self),
            limits,
            self._method,
        )
        return RiskModel(calibrated(score, data, times, start, rules_of(disclosure)))

    def _from_files(self, level: float) -> pd.DataFrame | None:
        return None if self._broadcast.summary.performance is None else self.performance(level=level)

    def describe_sites(self, labels: Labels = None) -> pd.DataFrame:
        """Table 1: the people at each site, with a column for each, by `characteristic` and `statistic`.

        NaN is a figure that a site withheld, or that does not apply.

        Parameters
        ----------
        labels
            Readable names, by column. By default, the variable labels of the target's file.

        Examples
        --------
        >>> fit.describe_sites({"age": "Age (years)"}).loc["Age (years)"].index.tolist()
        ['mean', 'sd', 'standardised difference']
        """
        found = with_labels(brief_findings(self, 0.95, Wording(), None), labels)
        return table_one(self._broadcast, found.replies, found.wording.column)

    def plot(
        self,
        kind: str = "forest",
        path: PathLike | None = None,
        *,
        level: float = 0.95,
        data: Data | None = None,
        interval: str | None = None,
        labels: Labels = None,
    ) -> "Figure":
        """Draw the fit as a matplotlib figure.

        Parameters
        ----------
        kind
            ``"forest"``: the estimates. ``"trace"``: the target's chains. ``"roc"``: the score's ROC curve on `data`.
            A combined fit also has ``"sites"``: each source's dissimilarity and weight; ``"heterogeneity"``: every
            site's own estimate; and ``"quadratic"``: how well each site's summary fitted.
        path
            Also save it here, in the format that the extension names, such as ``.png``, ``.pdf`` or ``.svg``.
        level
            Of the intervals, and of the chi-squared reference.
        data
            For an ROC curve: new rows, whose outcome has two values.
        interval
            The result to lead with, as in `Fit.summary`. By default, the fit's own.
        labels
            Readable names, by column or by term. By default, the variable labels of the target's file.

        Examples
        --------
        >>> figure = fit.plot("sites", "sites.pdf")
        """
        from fedstan.display.plots import plot

        shown = with_labels(findings(self, level, interval=interval), labels)
        return plot(shown, kind, path, roc_of(by_interval(self, interval), kind, data, level))


def roc_of(
    result: Assessed, kind: str, data: Data | None, level: float
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """The curves and their areas, if that is the kind of plot."""
    if kind != "roc":
        if data is not None:
            raise FedstanError("Only the 'roc' plot uses new rows. Remove them.")
        return None
    curves = performance.roc_curves(result._broadcast, result._coefficients(), data)
    return curves, result.performance(data, level=level)
