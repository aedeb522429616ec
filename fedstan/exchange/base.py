"""What all files share: the types of their fields, construction, saving and description."""

import unicodedata
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar

from pydantic import AfterValidator, Field, ValidationError, ValidationInfo, model_validator

from fedstan.common.pickling import ByName
from fedstan.common.records import LATEST, Number, Record, version_needed
from fedstan.errors import FedstanError
from fedstan.exchange.description import describe
from fedstan.exchange.encoding import Extent, content_hash, to_text
from fedstan.exchange.soundness import require
from fedstan.formulas.expression import MAX_NAME, MAX_TERMS
from fedstan.runtime.files import PathLike, write_text

MOST_SOURCES = 1000
MOST_REMARKED = 20_000  # characters
# Validation contexts. Checks that cannot fail on what was just computed are made only on RECEIVED.
RECEIVED, _UNSEALED = "received", "unsealed"
_JOINERS = "\u200c\u200d"  # ordinary letters' companions in Persian and Indic names


def is_control(character: str) -> bool:
    """Whether a character could move a terminal's cursor, break a line, or reorder or hide text."""
    return unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp") and character not in _JOINERS


def has_control(text: str) -> bool:
    return not text.isprintable() and any(map(is_control, text))


def _name(text: str) -> str:
    if has_control(text) or text != text.strip():
        raise ValueError("a name cannot hold control characters, or start or end with a space")
    return text


def _remark(text: str, info: ValidationInfo) -> str:
    if not has_control(text):
        return text
    if info.context == RECEIVED:
        raise ValueError("text cannot hold control characters")
    return "".join(" " if is_control(character) else character for character in text)


# Without fail_fast, a million bad entries would make a million error objects.
Vector = Annotated[tuple[Number, ...], Field(max_length=MAX_TERMS, fail_fast=True)]
Matrix = Annotated[tuple[Vector, ...], Field(max_length=MAX_TERMS, fail_fast=True)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME), AfterValidator(_name)]
Remark = Annotated[str, Field(min_length=1, max_length=MOST_REMARKED), AfterValidator(_remark)]
Remarks = Annotated[tuple[Remark, ...], Field(max_length=2 * MOST_SOURCES, fail_fast=True)]
Hash = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]


def first_fault(error: ValidationError) -> str:
    """Where the first fault is and what it is, short and printable."""
    fault = error.errors(include_url=False, include_input=False)[0]
    where = ".".join(str(part)[:40] for part in fault["loc"])
    text = f"{where}{': ' * bool(where)}{fault['msg'].removeprefix('Value error, ').rstrip('.')}"[:500]
    return "".join(ascii(c)[1:-1] if is_control(c) else c for c in text)


class Part(Record):
    """A record that is checked when made. Each field's description says, in plain words, what it discloses."""

    @classmethod
    def _unsound(cls, error: ValidationError) -> FedstanError:
        return FedstanError(
            f"The {cls.__name__} that was computed is not valid ({first_fault(error)}). Look for columns in "
            "extreme units or nearly collinear, and check that the files come from fedstan unaltered."
        )

    if not TYPE_CHECKING:

        def __init__(self, /, **fields: Any) -> None:
            try:
                super().__init__(**fields)
            except ValidationError as error:
                raise self._unsound(error) from None

        # Without this mark pydantic would send a file's fields through __init__, and so check them laxly.
        __init__.__pydantic_base_init__ = True

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        try:
            return super().model_validate(obj, **options)
        except ValidationError as error:
            raise cls._unsound(error) from None


def named_format(name: str) -> Any:
    return Field(default=name, description="The kind of file")


class Message(Part):
    """A whole file.

    A new format is a subclass with a `format`, a description on every field, a `noun` and an `extent`, listed in
    `loading.FORMATS`. Its schema and its `describe` follow from those.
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
        return describe(self, self.noun, self._opening())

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
            content = self.model_dump()
            require(
                content["id"] == content_hash(content), "its content was changed after its id was computed"
            )


S = TypeVar("S", bound=Sealed)


def sealed(kind: type[S], **fields: Any) -> S:
    """The message with these fields, and their hash as its id."""
    draft = kind.model_validate({**fields, "id": "0" * 64}, context=_UNSEALED)
    return draft.model_copy(update={"id": content_hash(draft.model_dump())})
