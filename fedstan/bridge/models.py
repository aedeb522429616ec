"""Models as the R package states them, with options that name terms as R does."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fedstan.bridge.names import Names
from fedstan.errors import FedstanError, FedstanWarning
from fedstan.formulas import Coding, code_target
from fedstan.formulas.preload import preload
from fedstan.models.families import NAMED_MODELS
from fedstan.models.quantile.model import Quantile
from fedstan.models.rank.model import Rank
from fedstan.tables.table import Table

_SCALES = ("standardized", "unit")


def stated(request: dict[str, Any]) -> Quantile | Rank:
    return NAMED_MODELS[request["kind"]](request["formula"], **request["options"])


def coding(model: Quantile | Rank, data: Table) -> Coding:
    with warnings.catch_warnings():
        # The fit codes the same rows again, and gives these warnings then.
        warnings.simplefilter("ignore", FedstanWarning)
        if isinstance(model, Rank):
            return code_target(model.formula, data, outcome="ordered", intercept=False, event=model.event)[0]
        return code_target(model.formula, data, outcome="numeric")[0]


def resolved(model: Quantile | Rank, names: Names) -> Quantile | Rank:
    specific = [names.resolve("site_specific", name, groups=True) for name in model.site_specific]
    model = replace(model, site_specific=[term for terms in specific for term in terms])
    if isinstance(model, Rank) and model.scale not in _SCALES:
        return replace(model, scale=names.resolve("scale", model.scale)[0])
    return model


def several(requests: Any, data: Table) -> tuple[Any, Table, dict[str, str]]:
    """The models of a scan, the columns that they need, and their spellings."""
    listed = list(requests.values()) if isinstance(requests, dict) else requests
    found = [stated(request) for request in listed]
    data = preload(data, [model.formula for model in found])
    spellings: dict[str, str] = {}
    for at, (model, request) in enumerate(zip(found, listed, strict=True)):
        own = request["spellings"] or {}
        spellings = own | spellings
        if model.site_specific or (isinstance(model, Rank) and model.scale not in _SCALES):
            names = None
            # A model that cannot be coded raises the same error in the scan, which records it and goes on.
            with suppress(FedstanError):
                names = Names(coding(model, data), own)
            found[at] = model if names is None else resolved(model, names)
    return dict(zip(requests, found, strict=True)) if isinstance(requests, dict) else found, data, spellings
