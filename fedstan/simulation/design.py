"""A way to simulate a target and its sources, with the truth to judge estimates by."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fedstan.common.validation import instance, names, refused
from fedstan.errors import FedstanError
from fedstan.models.declaration import GIVE_A_MODEL, Model
from fedstan.models.model import unknown_term
from fedstan.notice import Notice
from fedstan.tables.readers import is_polars


class DesignError(FedstanError):
    """The design contradicts itself, so the study stops rather than count a failed replication."""


@dataclass(frozen=True)
class Design:
    """One setting of a simulation study.

    Parameters
    ----------
    name
        Labels the results, and enters each replication's seed.
    model
        A `Quantile`, `Rank` or `Custom`.
    generate
        ``generate(rng, n)`` returns the target's frame and a dictionary from each source's name to its frame.
        All its randomness must come from `rng`, a NumPy generator.
    truth
        The target's true coefficients by term, on the model's reported scale. Only these terms are studied.
    eligible
        The sources that share the target's coefficients. The oracle borrows from exactly these.
    term
        The term that figures show. By default, the first in `truth`.

    Examples
    --------
    >>> def site(rng, n, slope):
    ...     x = rng.normal(size=n)
    ...     return pd.DataFrame({"x": x, "y": slope * x + rng.standard_t(3, size=n)})
    >>> def generate(rng, n):
    ...     return site(rng, n, 1), {"same": site(rng, n, 1), "other": site(rng, n, 2)}
    >>> Design("heavy tails", fs.Quantile("y ~ x"), generate, {"x": 1}, ["same"]).term
    'x'
    """

    name: str
    model: Model
    generate: Callable[[np.random.Generator, int], tuple[Any, Mapping[str, Any]]]
    truth: Mapping[str, float]
    eligible: Sequence[str]
    term: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise FedstanError(f"name is {self.name!r}. Give the design a name.")
        instance("model", self.model, Model, GIVE_A_MODEL)
        if not callable(self.generate):
            raise FedstanError(f"generate is {self.generate!r}. Give a function of rng and n.")
        mend = Notice("Give the true coefficients by term, such as {example:value}.", example={"x": 1.0})
        given = dict(instance("truth", self.truth, Mapping | pd.Series, mend))
        if not given or not all(
            isinstance(term, str) and isinstance(value, Real) and math.isfinite(value)
            for term, value in given.items()
        ):
            raise refused("truth", given, mend)
        term = next(iter(given)) if self.term is None else self.term
        if not isinstance(term, str) or term not in given:
            raise unknown_term("term", str(term), tuple(given))
        object.__setattr__(self, "truth", {name: float(value) for name, value in given.items()})
        object.__setattr__(self, "eligible", names("eligible", self.eligible))
        object.__setattr__(self, "term", term)


def draw_sites(design: Design, rng: np.random.Generator, n: int) -> tuple[Any, Mapping[str, Any]]:
    made = design.generate(rng, n)
    if not (
        isinstance(made, tuple | list)
        and len(made) == 2
        and isinstance(made[1], Mapping)
        and all(isinstance(site, str) for site in made[1])
        and all(isinstance(f, pd.DataFrame) or is_polars(f) for f in (made[0], *made[1].values()))
    ):
        raise DesignError(
            Notice(
                "In design {name!r}, generate must return the target's frame and {a dictionary:call} from each "
                "source's name to its frame.",
                name=design.name,
            )
        )
    for site in design.eligible:
        if site not in made[1]:
            raise DesignError(
                f"In design {design.name!r}, eligible names {site!r}, but generate makes {list(made[1])}. "
                "Use the same names."
            )
    return made[0], made[1]
