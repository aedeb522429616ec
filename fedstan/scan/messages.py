"""The module that pickles made by fedstan 0.1.0 name for a scan's records."""

from fedstan.exchange.scan_messages import (
    Answered,
    Combined,
    Failure,
    Fitted,
    ScanBroadcast,
    ScanFitRecord,
    ScanReply,
)

__all__ = ["Answered", "Combined", "Failure", "Fitted", "ScanBroadcast", "ScanFitRecord", "ScanReply"]
