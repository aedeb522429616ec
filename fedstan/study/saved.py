"""Opening any saved file as the object that saved it."""

from typing import Any

from fedstan.exchange import FitRecord, Message
from fedstan.exchange.loading import load_message
from fedstan.exchange.risk_messages import RiskRecord, ValidationRecord
from fedstan.exchange.scan_messages import ScanFitRecord
from fedstan.results.fit import Fit
from fedstan.results.risk import RiskModel, Validation
from fedstan.results.scan import ScanFit
from fedstan.runtime.files import PathLike


def load(path: PathLike) -> Any:
    """Read any file that fedstan saved, after checking it. Nothing in a file is ever run.

    Examples
    --------
    >>> fit.save("fit.json")
    >>> fs.load("fit.json").params.equals(fit.params)
    True
    """
    return opened_as_result(load_message(path))


def opened_as_result(message: Message) -> Any:
    if isinstance(message, ScanFitRecord):
        return ScanFit(message)
    if isinstance(message, RiskRecord):
        return RiskModel(message)
    if isinstance(message, ValidationRecord):
        return Validation(message)
    return Fit(message) if isinstance(message, FitRecord) else message
