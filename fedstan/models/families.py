"""Each model's family: what a broadcast holds of it."""

from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Union

from pydantic import Field

from fedstan.common.validation import instance
from fedstan.formulas import Coding, Design
from fedstan.models.custom.model import Custom, CustomFamily
from fedstan.models.declaration import GIVE_A_MODEL, Model, built_in_models
from fedstan.models.model import Family
from fedstan.tables.table import Data

_FAMILIES: dict[type[Model], type[Family]] = {
    model: getattr(import_module(f"fedstan.models.{kind}.model"), f"{model.__name__}Family")
    for kind, model in built_in_models().items()
} | {Custom: CustomFamily}

if TYPE_CHECKING:

    class AnyFamily(Family):
        kind: str
else:
    AnyFamily = Annotated[Union[*_FAMILIES.values()], Field(discriminator="kind")]


def freeze(model: object, data: Data, least: int = 1) -> tuple[Family, Coding, Design]:
    instance("model", model, Model, GIVE_A_MODEL)
    return next(family for kind, family in _FAMILIES.items() if isinstance(model, kind)).freeze(
        model, data, least
    )
