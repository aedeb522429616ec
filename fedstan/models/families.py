"""The one list of models."""

from typing import Annotated

from pydantic import Field

from fedstan.common.validation import instance
from fedstan.formulas import Coding, Design
from fedstan.models.custom.model import Custom, CustomFamily
from fedstan.models.model import Family
from fedstan.models.quantile.model import Quantile, QuantileFamily
from fedstan.models.rank.model import Rank, RankFamily
from fedstan.notice import Notice
from fedstan.tables.table import Data

# What a broadcast may hold.
AnyFamily = Annotated[QuantileFamily | RankFamily | CustomFamily, Field(discriminator="kind")]
# Those that the shell and R can name: a custom model needs code.
NAMED_MODELS: dict[str, type[Quantile | Rank]] = {"quantile": Quantile, "rank": Rank}
_FAMILIES: dict[type, type[Family]] = {Quantile: QuantileFamily, Rank: RankFamily, Custom: CustomFamily}


def freeze(model: object, data: Data, least: int = 1) -> tuple[Family, Coding, Design]:
    instance(
        "model",
        model,
        Quantile | Rank | Custom,
        Notice("Give {fs.Quantile:call}(...), {fs.Rank:call}(...) or {fs.Custom:call}(...)."),
    )
    return next(family for kind, family in _FAMILIES.items() if isinstance(model, kind)).freeze(
        model, data, least
    )
