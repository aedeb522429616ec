"""A checked message as the object that saved it."""

from typing import Any

from fedstan.exchange import FitRecord, Message
from fedstan.exchange.risk_messages import RiskRecord, ValidationRecord
from fedstan.exchange.scan_messages import ScanFitRecord
from fedstan.results.fit import Fit
from fedstan.results.risk import RiskModel, Validation
from fedstan.results.scan import ScanFit


def opened_as_result(message: Message) -> Any:
    if isinstance(message, ScanFitRecord):
        return ScanFit(message)
    if isinstance(message, RiskRecord):
        return RiskModel(message)
    if isinstance(message, ValidationRecord):
        return Validation(message)
    return Fit(message) if isinstance(message, FitRecord) else message
