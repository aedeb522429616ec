"""Groups of options that are declared once, and spread over the signature of each function that takes them."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")
_HEADING, _EXAMPLES = "Parameters\n----------\n", "\n\nExamples\n"


class Options:
    """The base of a keyword-only dataclass. Its docstring's parameters join those of the function."""


def flattened(function: Callable[..., T]) -> Callable[..., T]:
    """Replace each parameter that is annotated with an `Options` class by that class's fields."""
    own = inspect.signature(function)
    groups = {
        name: kind
        for name, parameter in own.parameters.items()
        if isinstance(kind := parameter.annotation, type) and issubclass(kind, Options)
    }
    fields = {name: inspect.signature(kind).parameters for name, kind in groups.items()}
    flat = [one for name, whole in own.parameters.items() for one in fields.get(name, {name: whole}).values()]
    signature = own.replace(parameters=flat)

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> T:
        given = signature.bind(*arguments, **keywords).arguments
        built = {
            name: kind(**{key: given.pop(key) for key in fields[name] if key in given})
            for name, kind in groups.items()
        }
        return function(**given, **built)

    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    if _HEADING in (text := inspect.getdoc(function) or ""):
        more = "".join(f"\n{(inspect.getdoc(kind) or '').partition(_HEADING)[2]}" for kind in groups.values())
        run.__doc__ = text.replace(_EXAMPLES, more + _EXAMPLES)
    return run
