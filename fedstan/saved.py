"""Opening any saved file as the object that saved it."""

from typing import Any

from fedstan.exchange.base import Message
from fedstan.exchange.files import PathLike
from fedstan.exchange.loading import load_message
from fedstan.exchange.messages import FitRecord
from fedstan.exchange.scan_messages import ScanFitRecord
from fedstan.results.fit import Fit
from fedstan.scan.results import ScanFit


def load(path: PathLike) -> Any:
    """Read a saved broadcast, reply, fit or scan, after checking it. Nothing in a file is ever run.

    Examples
    --------
    >>> import fedstan as fs
    >>> fit.save("fit.json")
    >>> fs.load("fit.json").params.equals(fit.params)
    True
    """
    message: Message = load_message(path)
    if isinstance(message, ScanFitRecord):
        return ScanFit(message)
    return Fit(message) if isinstance(message, FitRecord) else message
