"""Models as the R package states them, with options that name terms as R does."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from typing import Any

from fedstan.bridge.names import Names
from fedstan.bridge.objectives import losses_in_r
from fedstan.bridge.wire import Vector
from fedstan.common.validation import choice
from fedstan.errors import FedstanError, FedstanWarning
from fedstan.formulas import Coding, code_target
from fedstan.formulas.preload import preload
from fedstan.models.custom.model import Custom
from fedstan.models.declaration import Model, built_in_models
from fedstan.models.rank.declaration import Rank
from fedstan.tables.table import Table, guarded

_SCALES = ("standardized", "unit")


InR = Callable[[list], Vector]  # calls an objective in R, given its name and its arguments


def stated(request: dict[str, Any], in_r: InR) -> Model:
    options = request["options"]
    if request["kind"] != "custom":
        kind = built_in_models()[choice("kind", request["kind"], built_in_models())]
        if unknown := options.keys() - signature(kind).parameters.keys():
            raise FedstanError(f"{min(unknown)} does not apply to the {request['kind']} model. Remove it.")
        return kind(request["formula"], **options)
    return Custom(
        request["formula"], losses_in_r(lambda arguments: in_r([options["name"], arguments])), **options
    )


def coding(model: Model, data: Table) -> Coding:
    data = guarded(data)
    with warnings.catch_warnings():
        # The fit codes the same rows again, and gives these warnings then.
        warnings.simplefilter("ignore", FedstanWarning)
        return code_target(model.formula, data, **model._coding())[0]


def resolved(model: Any, names: Names) -> Model:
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
        if getattr(model, "site_specific", ()) or (isinstance(model, Rank) and model.scale not in _SCALES):
            names = None
            # A model that cannot be coded raises the same error in the scan, which records it and goes on.
            with suppress(FedstanError):
                names = Names(coding(model, data), own)
            found[at] = model if names is None else resolved(model, names)
    return dict(zip(requests, found, strict=True)) if isinstance(requests, dict) else found, data, spellings
