"""What a broadcast holds for the sources that lack an optional column."""

from collections.abc import Sequence

from pydantic import Field

from fedstan.errors import FedstanError
from fedstan.exchange.base import Matrix, Name, Part, Vector
from fedstan.exchange.soundness import require, require_shape
from fedstan.exchange.summary import Spread
from fedstan.formulas.coding import Coding, layout
from fedstan.formulas.optional import MOST_OPTIONAL, check_optional, without


class Smaller(Part):
    """How the model without some columns follows from the whole one, on the target's rows."""

    lacking: tuple[Name, ...] = Field(
        min_length=1, max_length=MOST_OPTIONAL, description="The columns that it does without"
    )
    link: Matrix = Field(
        description="The change in each of its coefficients (rows) with each of the whole model's"
    )
    shift: Vector = Field(description="What is added to that, to give its coefficients")
    unexplained: Spread = Field(
        description="The variance that this leaves, as a multiple of the target's own"
    )


def require_consistent(coding: Coding, optional: Sequence[str], models: Sequence[Smaller]) -> None:
    plan = layout(coding)
    try:
        check_optional(optional, plan.formula)
    except FedstanError:
        raise ValueError("optional must list columns that only predictors use") from None
    require(len({one.lacking for one in models}) == len(models), "smaller lists a model twice")
    for one in models:
        listed = tuple(name for name in dict.fromkeys(optional) if name in one.lacking)
        require(
            one.lacking == listed, "smaller.lacking must list optional columns, once each and in their order"
        )
        terms = len(without(plan, one.lacking).products)
        require_shape("smaller.link", one.link, terms, len(coding.terms))
        require(len(one.shift) == terms, f"smaller.shift must have {terms} numbers")
