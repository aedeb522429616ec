"""Models as the R package states them, with options that name terms as R does."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fedstan.bridge.names import Names
from fedstan.bridge.objectives import losses_in_r
from fedstan.bridge.wire import Vector
from fedstan.errors import FedstanError, FedstanWarning
from fedstan.formulas import Coding, code_target
from fedstan.formulas.preload import preload
from fedstan.models.custom.model import Custom
from fedstan.models.families import NAMED_MODELS
from fedstan.models.quantile.model import Quantile
from fedstan.models.rank.model import Rank
from fedstan.tables.table import Table, guarded

_SCALES = ("standardized", "unit")


Stated = Quantile | Rank | Custom
InR = Callable[[list], Vector]  # calls an objective in R, given its name and its arguments


def stated(request: dict[str, Any], in_r: InR) -> Stated:
    options = request["options"]
    if request["kind"] != "custom":
        return NAMED_MODELS[request["kind"]](request["formula"], **options)
    return Custom(
        request["formula"], losses_in_r(lambda arguments: in_r([options["name"], arguments])), **options
    )


def coding(model: Stated, data: Table) -> Coding:
    data = guarded(data)
    with warnings.catch_warnings():
        # The fit codes the same rows again, and gives these warnings then.
        warnings.simplefilter("ignore", FedstanWarning)
        if isinstance(model, Rank):
            return code_target(
                model.formula, data, outcome="ordered", intercept=False, event=model.event, cause=model.cause
            )[0]
        own = {"intercept": model.intercept, "extra": model.extra} if isinstance(model, Custom) else {}
        return code_target(model.formula, data, outcome="numeric", **own)[0]  # type: ignore[arg-type]


def resolved(model: Stated, names: Names) -> Stated:
    specific = [names.resolve("site_specific", name, groups=True) for name in model.site_specific]
    model = replace(model, site_specific=[term for terms in specific for term in terms])
    if isinstance(model, Rank) and model.scale not in _SCALES:
        return replace(model, scale=names.resolve("scale", model.scale)[0])
    return model


def several(requests: Any, data: Table, in_r: InR) -> tuple[Any, Table, dict[str, str]]:
    """The models of a scan, the columns that they need, and their spellings."""
    listed = list(requests.values()) if isinstance(requests, dict) else requests
    found = [stated(request, in_r) for request in listed]
    data = preload(
        data,
        [model.formula for model in found],
        [name for model in found for name in getattr(model, "extra", ())],
    )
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
