"""The models of a scan, and their names."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from fedstan.common.validation import instance
from fedstan.errors import FedstanError
from fedstan.exchange.base import has_control
from fedstan.exchange.scan_messages import MOST_MODELS
from fedstan.formulas import outcome_of
from fedstan.formulas.expression import MAX_NAME
from fedstan.models.declaration import GIVE_A_MODEL, Model
from fedstan.models.quantile.declaration import Quantile
from fedstan.notice import Notice

Models = Model | Iterable[Model] | Mapping[str, Model]

# Up to the first tilde that is outside quotes and backticks.
_OUTCOME = re.compile(r"""(?:`[^`]*`|'[^']*'|"[^"]*"|[^~])*""")


def over_taus(model: Quantile | Iterable[Quantile], taus: Iterable[float]) -> list[Model]:
    """A copy of the quantile model, or of each of several, at each tau.

    Examples
    --------
    >>> [model.tau for model in over_taus(Quantile("sbp ~ age"), [0.25, 0.5, 0.75])]
    [0.25, 0.5, 0.75]
    """
    grid = _several("taus", taus)
    return [
        replace(instance("A model", one, Quantile, Notice("Only {fs.Quantile:call} has a tau.")), tau=tau)  # type: ignore[call-arg]
        for one in listed(model)
        for tau in grid
    ]


def over_outcomes(model: Model | Iterable[Model], outcomes: Iterable[str]) -> list[Model]:
    """A copy of the model, or of each of several, with each column in place of its formula's left side.

    Examples
    --------
    >>> [model.formula for model in over_outcomes(Quantile("y ~ age"), ["sbp", "waist (cm)"])]
    ['sbp ~ age', '`waist (cm)` ~ age']
    """
    models, copies = listed(model), []
    for outcome in _several("outcomes", outcomes):
        if not isinstance(outcome, str) or not outcome.strip() or "`" in outcome:
            raise FedstanError(f"outcomes holds {outcome!r}. Give column names, without backticks.")
        left = outcome if outcome.isascii() and outcome.isidentifier() else f"`{outcome}`"
        copies += [replace(one, formula=f"{left} {_OUTCOME.sub('', one.formula, count=1)}") for one in models]
    return copies


def _several(option: str, given: object) -> list:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise FedstanError(f"{option} is empty. Give at least one.")
    return items


def listed(models: Models) -> list[Model]:
    items = _several("models", models.values() if isinstance(models, Mapping) else models)
    return [instance("A model", model, Model, GIVE_A_MODEL) for model in items]


def named(models: Models) -> dict[str, Model]:
    """The models by name. Those in a list go by outcome and tau, or by formula where that is not enough."""
    items = listed(models)
    if len(items) > MOST_MODELS:
        raise FedstanError(f"There are {len(items)} models. Split them into scans of {MOST_MODELS} at most.")
    if isinstance(models, Mapping):
        names = list(models)
    else:
        taus = [f", tau={model.tau:.10g}" if isinstance(model, Quantile) else "" for model in items]
        names = [outcome_of(model.formula) + tau for model, tau in zip(items, taus, strict=True)]
        if len(set(names)) < len(names):
            names = [" ".join(model.formula.split()) + tau for model, tau in zip(items, taus, strict=True)]
    mend = Notice("Give {a dictionary:call} from names of your own to the models.")
    for name, count in Counter(names).items():
        if (
            not isinstance(name, str)
            or not 0 < len(name) <= MAX_NAME
            or has_control(name)
            or name != name.strip()
        ):
            raise FedstanError(
                f"A model's name is {repr(name)[:80]}, but must be printable text of up to {MAX_NAME} "
                "characters, with no space at either end. " + mend
            )
        if count > 1:
            raise FedstanError(f"{count} models would be named {name!r}. " + mend)
    return dict(zip(names, items, strict=True))
