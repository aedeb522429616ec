"""The parts of a saved file, and the version of the format that each field came with.

A later version only adds fields, each with a default that means what the earlier files meant. Such a field is not
written while it has that default. So an old file opens as it is and keeps its id, and a file is given the lowest
version that can hold it, which older software can read whenever it uses nothing new.
"""

from dataclasses import dataclass, is_dataclass
from functools import cache
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

LATEST = 3  # version of the formats

Number = Annotated[float, Field(strict=True, ge=-1e150, le=1e150)]


@dataclass(frozen=True)
class Since:
    """Marks a field, in its annotation, with the version that added it."""

    version: int


@cache
def _added(kind: type[BaseModel]) -> dict[str, tuple[int, Any]]:
    return {
        name: (mark.version, field.default)
        for name, field in kind.model_fields.items()
        for mark in field.metadata
        if isinstance(mark, Since)
    }


class Record(BaseModel):
    """A part of a saved file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_serializer(mode="wrap")
    def _without_unused(self, write: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        return _used(self, write(self))

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the later fields."""
        defaults = {name: default for name, (_, default) in _added(type(self)).items()}
        super().__setstate__({**state, "__dict__": {**defaults, **state["__dict__"]}})


def _used(record: Record, fields: dict[str, Any]) -> dict[str, Any]:
    for name, (_, default) in _added(type(record)).items():
        if getattr(record, name) == default:
            fields.pop(name, None)
    return fields


def content_of(value: Any) -> Any:
    """What `model_dump` gives, but quickly: that copies a matrix again for each record that holds it."""
    if isinstance(value, tuple):
        plain = not value or isinstance(value[0], (tuple, float, int, str))
        return value if plain else tuple(map(content_of, value))
    if isinstance(value, dict):
        return {name: content_of(one) for name, one in value.items()}
    if value is None or isinstance(value, (str, int, float)):
        return value
    if is_dataclass(value):
        return content_of(vars(value))
    return _used(value, {name: content_of(getattr(value, name)) for name in type(value).model_fields})


def version_needed(value: object) -> int:
    """The lowest version of the format that holds this record and all that is in it."""
    if isinstance(value, tuple):
        return max(map(version_needed, value)) if value and isinstance(value[0], Record) else 1
    if not isinstance(value, Record):
        return 1
    used = (
        since for name, (since, default) in _added(type(value)).items() if getattr(value, name) != default
    )
    return max([*used, *map(version_needed, vars(value).values())])
