"""A model as it travels in a broadcast."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.records import Record
from fedstan.common.sample import Sample
from fedstan.errors import FedstanError
from fedstan.formulas import Coding, Design, code_target
from fedstan.formulas.formula import parse
from fedstan.models.declaration import Model
from fedstan.models.objective import Objective
from fedstan.notice import Notice
from fedstan.tables.table import Data


class Measure(NamedTuple):
    """What a model's performance is measured by."""

    name: str
    concordance: bool = False  # a share of pairs, where more is better; otherwise a loss
    tau: float | None = None  # the share of rows that should lie below the fit


class Assessment(NamedTuple):
    """How well some coefficients do on a site's rows."""

    value: float
    parts: Array  # each row's part in the error of that value
    sample: Sample  # in the order of the parts
    per_objective: float = 1.0  # the change in the value for a unit of the objective

    @classmethod
    def of_mean(cls, values: Array, sample: Sample) -> "Assessment":
        mean = float(sample.weighted(values).mean())
        return cls(mean, sample.weighted(values - mean) / len(values), sample)

    @property
    def std_error(self) -> float:
        return self.sample.error_of_sum(self.parts)


class Family(Record, ABC):
    """All that a source needs to know of the model besides its coding, and the model's behaviour."""

    linear: ClassVar[bool] = (
        True  # it sees the predictors only through a linear score, so a site may add or drop terms
    )
    centred: ClassVar[bool] = False  # it cannot see a constant added to that score

    @classmethod
    def freeze(cls, model: Any, data: Data, least: int) -> tuple["Family", Coding, Design]:
        """Read the target's data, and fix all that the sources must follow, from `least` people or more.

        Unless a family needs the data for them, its fields are the model's options of the same names.
        """
        options = {name: getattr(model, name) for name in cls.model_fields if name != "kind"}
        return cls(**options), *code_target(model.formula, data, least=least, **model._coding())

    @abstractmethod
    def objective(self, design: Design, own: Model | None, *, sampled: bool) -> Objective:
        """Check a site's data and bind them. `own` is the site's own statement of the model.

        A `sampled` objective must identify the coefficients by itself; a source's need not.
        """

    @abstractmethod
    def title(self) -> str:
        """The model in a few words."""

    @abstractmethod
    def measure(self, coding: Coding) -> Measure: ...

    @abstractmethod
    def assess(self, design: Design, coefficients: Array, own: Model | None) -> list[Assessment]:
        """The measure for each row of `coefficients`. Unlike a fit, it asks nothing of the design."""

    def below(self, design: Design, coefficients: Array) -> Array | None:
        """Which rows lie below the fit, for a model that promises a share of them."""
        return None

    def sides(self, design: Design) -> tuple[Array, Array] | None:
        """For a model of pairs: the rows that are the higher of one, and those that are the lower."""
        return None

    def dimension(self, terms: int) -> int:
        return terms

    def as_published(self) -> "Family":
        """Without what fedstan adds to the paper's model."""
        return self

    def sandwich_noise(self, n: int, d: int) -> float:
        """Coordinates for each row that informs the curvature: how noisy a weight built on the sandwich is."""
        return 4 * d / n

    def agrees_with(self, coding: Coding) -> bool:
        formula = parse(coding.formula)
        return coding.outcome_kind == "numeric" and formula.outcome.op != "Surv" and not formula.strata

    def report(self, coefficients: Array) -> Array:
        """Coefficients on the scale that users see, along the last axis."""
        return coefficients

    def derivative(self, coefficients: Array) -> Array:
        return np.eye(len(coefficients))

    @property
    def bound(self) -> float:
        """The largest size that a reported value can have."""
        return np.inf

    def open_as_infinite(self, ends: Array) -> Array:
        """Intervals' ends, of which an open one stops at the bound when it is reported."""
        return np.where(np.abs(ends) == self.bound, np.copysign(np.inf, ends), ends)

    def ranges(self, coefficients: Array, root: Array, radius: float) -> tuple[Array, Array, Array] | None:
        """Each reported value's least and greatest over `coefficients + root @ u` for u within the radius, and
        its distance from zero in u. None where the delta method says as much."""
        return None

    def toward(self, coefficients: Array, step: Array) -> Array:
        """The reported coefficients after a long step towards a limit."""
        return coefficients + step

    def review(self, coefficients: Array, root: Array, terms: tuple[str, ...], *, limited: bool) -> None:
        """Warn if the delta method is poor around an estimate whose covariance has this square root.

        `limited` says that some limit stands, so that open ends already show the doubt.
        """

    def notes(self, coding: Coding, labels: Sequence[str]) -> list[str]:
        """What a reader needs, beside the table of coefficients, to use them. `labels` name the terms."""
        return []

    def subject(self, outcome: str, highest: str | None) -> str:
        """What the predictors move, in words. `highest` is the outcome's last level, if it has levels."""
        return outcome

    def methods(self, coding: Coding) -> list[str]:
        """Sentences for the methods paragraph, on what the coefficients mean."""
        return []

    def predictors(self, x: Array) -> Array:
        """The columns that the reported coefficients multiply."""
        return x


def site_specific(model: Model, terms: tuple[str, ...]) -> tuple[str, ...]:
    """The site-specific design columns. A factor's or a spline's name stands for all of its columns."""
    chosen: list[str] = []
    for name in getattr(model, "site_specific", ()):
        columns = terms_of(name, terms)
        if not columns:
            raise unknown_term("site_specific", name, terms)
        chosen += columns
    return tuple(term for term in terms if term in chosen)


def terms_of(name: str, terms: Sequence[str]) -> list[str]:
    """The term with this name, or all the columns of the factor, spline or interaction that it names."""
    stems = (f"{name}[", f"C({name})[", f"C({name}, ")
    level = r"(\[((?!\]:).)*\])?"
    product = re.compile(":".join(re.escape(part) + level for part in name.split(":")))
    return [
        term for term in terms if product.fullmatch(term) or (term.startswith(stems) and "]:" not in term)
    ]


def unknown_term(option: str, name: str, terms: tuple[str, ...]) -> FedstanError:
    nearest = get_close_matches(name, terms, n=1)
    hint = Notice("Did you mean {term:term}? ", term=nearest[0]) if nearest else ""
    return FedstanError(
        Notice(
            "{option:named} names {name!r}, which is not a term. {hint}The terms are {terms}.",
            option=option,
            name=name,
            hint=hint,
            terms=", ".join(terms),
        )
    )
