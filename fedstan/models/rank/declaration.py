"""The rank model, as the user states it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from fedstan.common.validation import number, whole
from fedstan.errors import FedstanError
from fedstan.models.declaration import (
    Model,
    option,
    optional_option,
    site_specific_option,
)
from fedstan.notice import Notice


@dataclass(frozen=True)
class Rank(Model):
    """A linear score that orders the outcome as well as possible: maximum AUC, or maximum rank correlation.

    Parameters
    ----------
    formula
        Such as ``"diabetes ~ age + waist + sex"``, with two terms or more, one of them continuous. There is no
        intercept. A higher score means a higher outcome, or with ``"Surv(time, event) ~ ..."`` an earlier event.
        ``Surv(entry, exit, event)`` is for follow-up that starts late.
        A term ``strata(centre)`` compares only rows of one centre.
    scale
        Only the score's direction is identified. ``"standardized"`` reports it with unit length per target
        standard deviation, ``"unit"`` with unit length in the data's units, and a term's name with that
        term's coefficient at 1 or -1.
    event
        The higher of two text outcomes, when they are not yes/no, true/false or case/control.
    site_specific
        Terms that may differ between sites. They are not tested or borrowed.
    horizon
        For censored times: count events up to this time, with Uno's weights, so that the objective does not depend
        on how a site's rows were censored. By default every pair whose order is known counts once, as in Harrell's C.
        With late entry it only ends the time over which events count.
    cause
        For competing risks: the status code of the event of interest. Then 0 is a censored time, and every other
        code is a competing event.
    optional
        Columns that a source may lack. One that has too few values of them lends what it knows of the other terms.

    Examples
    --------
    >>> Rank("diabetes ~ age + waist + sex", scale="age").scale
    'age'
    """

    _programs: ClassVar[dict[str, str | None]] = {"rank": None, "rank_large": "discordant_pairs.hpp"}

    scale: str = option("standardized", "NAME", "Rank model: standardized (default), unit or a term.")
    event: str | None = option(None, "VALUE", "Rank model: the higher of two text outcomes.")
    site_specific: Sequence[str] = site_specific_option()
    horizon: float | None = option(None, "TIME", "Rank model of Surv(): Uno's weights up to this time.")
    optional: Sequence[str] = optional_option()
    cause: int | None = option(None, "CODE", "Rank model of Surv(): the event's code; others but 0 compete.")

    def __post_init__(self) -> None:
        from fedstan.formulas.formula import parse

        super().__post_init__()
        if not isinstance(self.scale, str):
            raise FedstanError(f"scale is {self.scale!r}. Give 'standardized', 'unit' or a term's name.")
        formula = parse(self.formula)
        if formula.offsets:
            raise FedstanError(
                "A rank model's score has no fixed scale, so it takes no offset(). Make it a term."
            )
        if self.horizon is not None:
            object.__setattr__(self, "horizon", number("horizon", self.horizon, above=1e-150, below=1e150))
            if formula.outcome.op != "Surv":
                raise FedstanError(
                    Notice(
                        "{horizon:option} needs a censored outcome, as in 'Surv(time, event) ~ age + stage'."
                    )
                )
        if self.cause is not None:
            object.__setattr__(self, "cause", whole("cause", self.cause, least=1))
            if formula.event is None:
                raise FedstanError(
                    Notice(
                        "{cause:option} needs a column of status codes, as in 'Surv(time, status) ~ age + stage'."
                    )
                )

    def _coding(self) -> dict[str, Any]:
        return {"outcome": "ordered", "intercept": False, "event": self.event, "cause": self.cause}
