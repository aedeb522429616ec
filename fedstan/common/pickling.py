"""Pickles that name no internal module, so that classes can move."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class ByName:
    """For `__reduce__`: a callable that is pickled as a lasting name, such as ``"fedstan:Fit"``."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        return resolve_name(self.name)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_name, (self.name,)
