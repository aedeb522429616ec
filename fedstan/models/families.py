"""The one list of models."""

from typing import Annotated

from pydantic import Field

from fedstan.models.custom import CustomFamily
from fedstan.models.quantile import Quantile, QuantileFamily
from fedstan.models.rank import Rank, RankFamily

# What a broadcast may hold.
AnyFamily = Annotated[QuantileFamily | RankFamily | CustomFamily, Field(discriminator="kind")]
# Those that the shell and R can name: a custom model needs code.
NAMED_MODELS: dict[str, type[Quantile | Rank]] = {"quantile": Quantile, "rank": Rank}
