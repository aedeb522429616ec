"""What the parts of all files share: the types of their fields, and their construction."""

import unicodedata
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationError, ValidationInfo

from fedstan.common.records import Number, Record
from fedstan.errors import FedstanError
from fedstan.formulas.expression import MAX_NAME, MAX_TERMS

MOST_SOURCES = 1000
MOST_REMARKED = 20_000  # characters
# A validation context. Checks that cannot fail on what was just computed are made only on RECEIVED.
RECEIVED = "received"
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
