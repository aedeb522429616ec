"""The user's own objective."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from fedstan.common.arrays import Array
from fedstan.common.records import Number
from fedstan.common.validation import names, refused, true_or_false, whole
from fedstan.errors import FedstanError
from fedstan.formulas import Coding, Design, code_target
from fedstan.formulas.formula import parse
from fedstan.models.checks import check_design
from fedstan.models.declaration import Model, require_uncensored
from fedstan.models.model import Assessment, Family, Measure
from fedstan.models.objective import Objective
from fedstan.notice import Notice
from fedstan.tables.table import Data

MOST_DEGREE, MOST_SUBSETS = 6, 5_000_000
_PROBES = 16


class CustomFamily(Family):
    """The function stays at each site. `probe` holds its values on fixed made-up rows, to compare copies."""

    linear: ClassVar[bool] = False

    kind: Literal["custom"] = Field(default="custom", description="Its kind")
    name: str = Field(
        min_length=1, max_length=200, description="The objective's name (its code is not in the file)"
    )
    degree: int = Field(strict=True, ge=1, le=MOST_DEGREE, description="Rows that it compares at a time")
    subsets: int = Field(
        strict=True, ge=1000, le=MOST_SUBSETS, description="The most subsets it averages over"
    )
    probe: tuple[Number | None, ...] = Field(
        min_length=_PROBES,
        max_length=_PROBES,
        description="Its values on fixed made-up rows, to check that each site has the same code",
    )

    @classmethod
    def freeze(cls, model: "Custom", data: Data, least: int) -> tuple[Family, Coding, Design]:
        coding, design = code_target(model.formula, data, least=least, **model._coding())
        family = cls(name=model.name, degree=model.degree, subsets=model.subsets, probe=_probe(model, design))
        return family, coding, design

    def title(self) -> str:
        if self.degree == 1:
            return f"Custom objective {self.name!r}"
        return (
            f"Custom objective {self.name!r} of degree {self.degree}, an incomplete U-statistic wherever "
            f"there are more than {self.subsets:,} subsets"
        )

    def measure(self, coding: Coding) -> Measure:
        return Measure("mean loss")

    def assess(self, design: Design, coefficients: Array, own: Model | None) -> list[Assessment]:
        objective, weights = self._bound(design, own), design.sample.weighted(np.ones(len(design.y)))
        found = []
        for parts in map(objective.contributions, coefficients):
            mean = float(parts.mean())
            found.append(Assessment(mean, self.degree * (parts - mean * weights) / len(parts), design.sample))
        return found

    def objective(self, design: Design, own: Model | None, *, sampled: bool) -> Objective:
        objective = self._bound(design, own)
        check_design(design)
        return objective

    def _bound(self, design: Design, own: Model | None) -> Objective:
        from fedstan.models.custom.objective import UserObjective

        if not isinstance(own, Custom) or (own.name, own.degree) != (self.name, self.degree):
            raise FedstanError(
                Notice(
                    "The broadcast uses the custom objective {name!r}, of degree {degree}. Code never travels in a "
                    "file: get it from the target, read it, and pass it as {respond(..., model=...):call}.",
                    name=self.name,
                    degree=self.degree,
                )
            )
        theirs, ours = np.array(self.probe, float), np.array(_probe(own, design), float)
        if not np.allclose(theirs, ours, rtol=1e-6, atol=1e-9, equal_nan=True):
            raise FedstanError(
                f"This site's {self.name!r} gives other values than the target's on the same made-up rows. "
                "Use the target's version of the function, with the same constants."
            )
        return UserObjective(
            design, partial(_losses, own), self.degree, self.subsets, start=own.start, stan=own.stan
        )


@dataclass(frozen=True)
class Custom(Model):
    """An objective of your own: the mean of a function over rows, or over subsets of `degree` rows.

    Parameters
    ----------
    formula
        Gives the outcome `y` and the design matrix `x`. There is one coefficient for each column of `x`.
    function
        ``function(theta, x, y)`` returns one loss for each row: `x` is (m, terms) and `y` is (m,). Above
        degree 1 both gain a first axis of length `degree`, and the function, which must be symmetric along it,
        returns one loss for each subset.
    name
        What the broadcast calls the objective. Each source supplies the function itself.
    degree
        The number of rows in a subset.
    extra
        More numeric columns, passed as a fourth argument with one column each.
    intercept
        False drops the intercept, for an objective that cannot see one.
    stan
        Stan code that defines ``real objective(vector theta, matrix x, vector y, matrix extra)``, the mean loss.
        Without it, use ``sampler="metropolis"``.
    start
        Coefficients to search from. By default, least squares.
    subsets
        With more subsets than this, a balanced random choice of about this many (and at least 20 for each
        row) stands in for them all.
    site_specific
        Terms that may differ between sites.

    Examples
    --------
    >>> def wilcoxon(theta, x, y):
    ...     first, second = y - x @ theta
    ...     return abs(first - second)
    >>> Custom("y ~ age + bmi", wilcoxon, name="wilcoxon", degree=2, intercept=False).degree
    2
    """

    function: Callable[..., Any]
    _: KW_ONLY
    name: str
    degree: int = 1
    extra: Sequence[str] = ()
    intercept: bool = True
    stan: str | None = None
    start: Sequence[float] | None = None
    subsets: int = 20_000
    site_specific: Sequence[str] = ()

    def _coding(self) -> dict[str, Any]:
        return {"outcome": "numeric", "intercept": self.intercept, "extra": self.extra}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_uncensored(self.formula)
        if parse(self.formula).offsets:
            raise FedstanError(
                Notice(
                    "A custom objective takes no offset(). Pass that column to the function with {extra:option}."
                )
            )
        if not callable(self.function):
            raise refused("function", self.function, "Give a function of theta, x and y.")
        if not isinstance(self.name, str) or not 0 < len(self.name) <= 200:
            raise refused("name", self.name, "Give the objective a name of up to 200 characters.")
        if not isinstance(self.stan, str | None):
            raise refused("stan", self.stan, "Give the text of a Stan function.")
        true_or_false("intercept", self.intercept)
        object.__setattr__(self, "degree", whole("degree", self.degree, least=1, most=MOST_DEGREE))
        object.__setattr__(self, "subsets", whole("subsets", self.subsets, least=1000, most=MOST_SUBSETS))
        object.__setattr__(self, "extra", names("extra", self.extra))


def _losses(model: Custom, theta: Array, x: Array, y: Array, extra: Array) -> Array:
    """Call the user's function on subsets shaped (degree, m, ...)."""
    arguments = [x, y, extra][: 3 if extra.shape[-1] else 2]
    try:
        values = model.function(theta.copy(), *(part[0] if model.degree == 1 else part for part in arguments))
        values = np.asarray(values, dtype=float)
    except Exception as error:
        raise FedstanError(
            f"The objective {model.name!r} raised {type(error).__name__}: {error}. It must accept "
            f"(theta, x, y{', extra' * (len(arguments) == 3)}) for any real values, and not change them."
        ) from error
    if values.shape != y.shape[1:]:
        raise FedstanError(
            f"The objective {model.name!r} returned shape {values.shape}, not {y.shape[1:]}. "
            "Return one loss for each row or subset, not their sum or mean."
        )
    return values


def _probe(model: Custom, design: Design) -> tuple[float | None, ...]:
    p, k = design.x.shape[1], design.extra.shape[1]
    table = np.arange(1.0, 1 + model.degree * _PROBES * (p + 1 + k)) ** 2 * (np.sqrt(5) - 1) / 2 % 1
    table = table.reshape(model.degree, _PROBES, -1)
    rows = (table[..., :p] - 0.3, 2 * table[..., p], table[..., p + 1 :])
    theta = 1 / np.arange(1.0, p + 1)
    with np.errstate(all="ignore"):
        values = _losses(model, theta, *rows)
        rotated = _losses(model, theta, *(np.roll(part, 1, axis=0) for part in rows))
        swapped = _losses(model, theta, *(np.concatenate([part[1::-1], part[2:]]) for part in rows))
    if not np.allclose(values, [rotated, swapped], rtol=1e-8, atol=1e-12, equal_nan=True):
        raise FedstanError(
            f"The objective {model.name!r} changes when the rows of a subset change places, or from call to "
            "call. Average it over their orders, and use no randomness."
        )
    return tuple(float(value) if abs(value) < 1e150 else None for value in values)
