"""A risk model, and its validation at a site."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fedstan.common.arrays import Array
from fedstan.common.pickling import ByName
from fedstan.common.validation import instance
from fedstan.display import risk_content, risk_tables
from fedstan.errors import FedstanError
from fedstan.exchange import Broadcast, Disclosure
from fedstan.exchange.risk_messages import RiskRecord, ValidationRecord
from fedstan.formulas import code_predictors
from fedstan.notice import Notice
from fedstan.results.open_ends import Escape, opened
from fedstan.results.tables import student, wald_table
from fedstan.risk import prediction
from fedstan.risk.regression import to_risk
from fedstan.runtime.files import PathLike
from fedstan.tables.table import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Saved:
    def __init__(self, record: Any) -> None:
        self._record = record

    @property
    def site(self) -> str:
        """The site whose rows it describes."""
        return str(self._record.site)

    def save(self, path: PathLike) -> None:
        """Write one small JSON file, which obeys the site's disclosure rules. `fedstan.load` reads it."""
        self._record.save(path)

    def describe(self) -> str:
        """Say in plain words everything that the file holds, with a table for an output checker."""
        return str(self._record.describe())

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName("fedstan.study.saved:opened_as_result"), (self._record,)


class RiskModel(_Saved):
    """A score and the curves that turn it into absolute risks. Made by `Fit.calibrate`; read by `load`.

    Printing it shows its formula, and how it compares with logistic or Cox regression.
    """

    _record: RiskRecord

    def predict(self, data: Data, *, level: float | None = None) -> pd.Series | pd.DataFrame:
        """Each row's risk, with a column for each time if the outcome is censored. NaN where a predictor is missing.

        With a `level`, each risk has an `estimate`, `std_error`, `conf_low` and `conf_high`, under its time if it has
        one. The interval allows for the errors of both the curve and the coefficients.
        """
        model, coded = self._record, code_predictors(self._record.coding, data)
        index, times = pd.Index(coded.index), pd.Index(model.times, name="time")
        u = prediction.scores(model, coded.x)
        with np.errstate(invalid="ignore"):  # of rows that lack a predictor
            risks = to_risk(prediction.linear(model, u), timed=bool(model.times))
            if level is not None:
                tables = self._intervals(coded.x, index, level)
                return pd.concat(tables, axis=1, keys=times) if model.times else tables[0]
        return pd.DataFrame(risks.T, index, times) if model.times else pd.Series(risks[0], index, name="risk")

    def _intervals(self, x: Array, index: pd.Index, level: float) -> list[pd.DataFrame]:
        model, timed, tables = self._record, bool(self._record.times), []
        u, errors = prediction.scores(model, x), np.linalg.norm(model.loadings, axis=1)
        escapes = []
        for limit in model.limits:
            direction = np.array(limit.direction)
            moved = np.einsum("ij,j->i", x - model.means, direction) - limit.usual
            step = moved * np.max(errors[direction != 0] / np.abs(direction[direction != 0]))
            escapes.append(Escape(u + 30 * step, u + 3000 * step, limit.p_value))
        for at, variance in enumerate(prediction.variances(model, x)):

            def line(scores: Array, at: int = at) -> Array:
                return prediction.linear(model, scores)[at]

            table = student(wald_table(line(u), variance, index, level), model.freedom or np.inf, level)
            table = opened(table, line, escapes, level).drop(columns="p_value")
            risks = table.apply(to_risk, timed=timed)
            rate = np.exp(np.minimum(table["estimate"], 50)) if timed else risks["estimate"]
            tables.append(risks.assign(std_error=table["std_error"] * rate * (1 - risks["estimate"])))
        return tables

    def __repr__(self) -> str:
        return risk_content.as_text(risk_content.model_sections(self._record))


class Validation(_Saved):
    """How well a risk model does at one site. Made by `validate`; read by `load`. It holds only what its file does."""

    _record: ValidationRecord

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The ``"auc"``, calibration ``"slope"``, ``"observed_expected"`` and ``"brier"`` score.

        The columns are those of `Fit.summary`. A p-value tests the AUC against 0.5, and the next two against 1. With
        several times the index gains `time`, and with subgroups `group`, in which everyone is ``"all"``. On the rows
        that the model was fitted to, `columns.name` says that the figures are not corrected for optimism.
        """
        return risk_tables.measures(self._record, level)

    def curve(self, kind: str = "calibration", level: float = 0.95) -> pd.DataFrame:
        """The points of a plot: ``"calibration"``, ``"net-benefit"`` or ``"roc"``, by `group` and `time`."""
        return risk_tables.curve(self._record, kind, level)

    def plot(
        self, kind: str = "calibration", path: PathLike | None = None, *, level: float = 0.95
    ) -> "Figure":
        """Draw the ``"calibration"``, ``"net-benefit"`` or ``"roc"`` curve, and save it if there is a `path`."""
        from fedstan.display.risk_plots import plot

        return plot([self._record], kind, path, level)

    def __repr__(self) -> str:
        return risk_content.as_text([risk_content.validation_section([self._record], 0.95)])


def saved_form(result: _Saved) -> Any:
    return result._record


def rules_of(disclosure: Disclosure | None) -> Disclosure:
    if disclosure is None:
        return Disclosure()
    instance("disclosure", disclosure, Disclosure, Notice("Give {fs.Disclosure:call}(...)."))
    return disclosure


def by_row_and_time(predicted: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """Risks with their intervals as one flat table, for R and for CSV. Rows count from 1."""
    table = pd.DataFrame(predicted).set_axis(pd.RangeIndex(1, len(predicted) + 1, name="row"))
    if table.columns.nlevels == 1:
        return table.reset_index()
    tables = {time: table[time] for time in table.columns.unique("time")}
    return pd.concat(tables, names=["time"]).swaplevel().reset_index()


def for_report(
    broadcast: Broadcast, risk: RiskModel | None, validations: Iterable[Validation] | Validation
) -> tuple[RiskRecord | None, list[ValidationRecord]]:
    """Their records, if they belong to this study and to each other."""
    listed = list(validations) if isinstance(validations, Iterable) else [validations]
    for one in listed:
        instance("validations", one, Validation, Notice("Give a list of the results of {fs.validate:call}."))
    if risk is None:
        if listed:
            raise FedstanError(
                Notice("Validations need the risk model that they checked. Give it in {risk:option}.")
            )
        return None, []
    instance("risk", risk, RiskModel, Notice("Give the result of {calibrate:call}."))
    if risk._record.broadcast != broadcast.id:
        raise FedstanError("The risk model comes from another study than this fit. Calibrate this fit.")
    for one in listed:
        if one._record.risk != risk._record.id:
            raise FedstanError(
                f"The validation from {one.site!r} is of another risk model. Have it check this one."
            )
    if len({(one.site, one._record.apparent) for one in listed}) < len(listed):
        raise FedstanError("Two validations have the same site's name. Keep one, or name them apart.")
    return risk._record, [one._record for one in listed]
