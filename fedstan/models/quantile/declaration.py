"""The quantile model, as the user states it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from fedstan.common.validation import number
from fedstan.errors import FedstanError
from fedstan.models.declaration import (
    Model,
    option,
    optional_option,
    require_uncensored,
    site_specific_option,
)
from fedstan.notice import Notice


@dataclass(frozen=True)
class Quantile(Model):
    """Linear quantile regression.

    Parameters
    ----------
    formula
        Such as ``"sbp ~ age + bmi + sex"``. A term ``offset(x)`` has its coefficient fixed at 1.
    tau
        The quantile, strictly between 0 and 1.
    site_specific
        Terms that may differ between sites, usually ``["Intercept"]``. They are not tested or borrowed.
    spread_ties
        Spread the ties of a rounded outcome over their intervals, and so estimate the quantile of what was measured.
        A floor or a ceiling is never spread. False takes the outcome as it is, as R's quantreg does.
    optional
        Columns that a source may lack. One that has too few values of them lends what it knows of the other terms.

    Examples
    --------
    >>> Quantile("sbp ~ age + bmi", tau=0.9, site_specific=["Intercept"]).tau
    0.9
    """

    _programs: ClassVar[dict[str, str | None]] = {"quantile": None}

    tau: float = option(0.5, "T", "Quantile model: the quantile. Default 0.5.")
    site_specific: Sequence[str] = site_specific_option()
    spread_ties: bool = option(True, "", "Quantile model: spread a rounded outcome's ties (default), or not.")
    optional: Sequence[str] = optional_option()

    def __post_init__(self) -> None:
        import numpy as np

        super().__post_init__()
        require_uncensored(self.formula)
        object.__setattr__(self, "tau", number("tau", self.tau, above=0, below=1))
        if not isinstance(self.spread_ties, bool | np.bool_):
            raise FedstanError(
                Notice(
                    "{spread_ties:name} is {given:value}. Give {yes:value} or {no:value}.",
                    given=self.spread_ties,
                    yes=True,
                    no=False,
                )
            )
        object.__setattr__(self, "spread_ties", bool(self.spread_ties))
