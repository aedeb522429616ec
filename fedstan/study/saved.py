"""Opening any saved file as the object that saved it."""

from typing import Any

from fedstan.exchange import FitRecord, Message
from fedstan.exchange.loading import load_message
from fedstan.exchange.scan_messages import ScanFitRecord
from fedstan.results.fit import Fit
from fedstan.results.scan import ScanFit
from fedstan.runtime.files import PathLike


def load(path: PathLike) -> Any:
    """Read a saved broadcast, reply, fit or scan, after checking it. Nothing in a file is ever run.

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
    return Fit(message) if isinstance(message, FitRecord) else message
