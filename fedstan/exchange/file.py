"""What every whole file has: a version, saving, a description, and for some a seal."""

from typing import Any, ClassVar, Self, TypeVar

from pydantic import Field, ValidationInfo, model_validator

from fedstan.common.pickling import ByName
from fedstan.common.records import LATEST, content_of, version_needed
from fedstan.errors import FedstanError
from fedstan.exchange.base import RECEIVED, Hash, Name, Part
from fedstan.exchange.checklist import Sent
from fedstan.exchange.description import describe
from fedstan.exchange.encoding import Extent, content_hash, to_text
from fedstan.exchange.soundness import require
from fedstan.runtime.files import PathLike, write_text

_UNSEALED = "unsealed"  # a validation context


def named_format(name: str) -> Any:
    return Field(default=name, description="The kind of file")


class Message(Part):
    """A whole file.

    A new format is a subclass with a `format`, a description on every field, a `noun`, an `extent` and `_sent`,
    listed in `loading.FORMATS`. Its schema and its `describe` follow from those.
    """

    noun: ClassVar[str]
    extent: ClassVar[Extent]

    format: str
    version: int = Field(default=1, strict=True, ge=1, le=LATEST, description="The version of its format")
    software: Name = Field(description="The version of the software that wrote it")

    @model_validator(mode="after")
    def _versioned(self, info: ValidationInfo) -> Self:
        stated, needed = self.version, version_needed(self)
        require(needed <= stated or info.context != RECEIVED, f"it holds fields of version {needed}")
        vars(self)["version"] = max(stated, needed)
        return self

    def save(self, path: PathLike) -> None:
        """Write this as JSON, which `fedstan.load` reads. An existing file is replaced only by a complete one.

        Examples
        --------
        >>> fit.target.broadcast.save("broadcast.json")
        """
        write_text(path, saved_text(self))

    def describe(self) -> str:
        """Say in plain words everything that the file holds. A broadcast first says what it asks of a source.

        Examples
        --------
        >>> fit.target.broadcast.describe().splitlines()[0]
        "'target' asks your site to help fit this model:"
        """
        return describe(self, self.noun, self._opening(), self._sent(""))

    def _sent(self, model: str) -> list[Sent]:
        """Each site's part in it, for an output checker."""
        raise NotImplementedError

    def _opening(self) -> list[str | list[str]]:
        return []

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName("fedstan.compat:from_saved"), (self.model_dump_json(),)

    def _brief(self) -> str:
        site = getattr(self, "site", None)
        return "" if site is None else f" from {site!r}"

    def __repr__(self) -> str:
        return f"<fedstan {self.noun}{self._brief()}>"

    __str__ = __repr__


def parts_of(message: Message, model: str = "") -> list[Sent]:
    return message._sent(model)


def saved_text(message: Message) -> str:
    text = to_text(message.model_dump(mode="json")) + "\n"
    if excess := Extent.of(text.encode()).excess(message.extent):
        raise FedstanError(
            f"This {message.noun} would hold {excess}, which fedstan would not read back. Use fewer draws, "
            "points or models in one file."
        )
    return text


class Sealed(Message):
    """A file whose `id` is the hash of its other fields."""

    id: Hash = Field(description="A hash of the rest of the file, which each reply quotes")

    def _require_seal(self, context: Any) -> None:
        if context != _UNSEALED:
            content = content_of(self)
            require(
                content["id"] == content_hash(content), "its content was changed after its id was computed"
            )


S = TypeVar("S", bound=Sealed)


def sealed(kind: type[S], **fields: Any) -> S:
    """The message with these fields, and their hash as its id."""
    draft = kind.model_validate({**fields, "id": "0" * 64}, context=_UNSEALED)
    return draft.model_copy(update={"id": content_hash(content_of(draft))})
