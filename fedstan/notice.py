"""A message that keeps its kind and its fields, so that Python, R and the shell can each word it."""

from collections.abc import Iterable
from string import Formatter
from typing import Any

UNSAID: Any = object()  # in place of the value of an option that is only named


def parts_of_call(key: str) -> tuple[str, list[str] | None]:
    """The function, and its arguments if the key has brackets.

    Examples
    --------
    >>> parts_of_call("Custom(..., stan=...)")
    ('Custom', ['...', 'stan=...'])
    """
    function, bracket, rest = key.partition("(")
    return function, rest.removesuffix(")").split(", ") if bracket else None


class Voice:
    """Python's words for the parts of a notice that differ by language. R and the shell override them."""

    def option(self, name: str, value: Any) -> str:
        return f"{name}={'' if value is UNSAID else repr(value).replace('Ellipsis', '...')}"

    def name(self, name: str) -> str:
        """An option, as the subject of a sentence."""
        return name

    def call(self, name: str) -> str:
        """A function, a command or a phrase that each language has its own form of, such as ``fs.load``."""
        return name

    def term(self, term: str) -> str:
        return term

    def value(self, value: Any) -> str:
        return repr(value)

    def say(self, message: str) -> str:
        """Text that is no notice is the same in every language."""
        if not isinstance(message, Notice):
            return str(message)
        return self._filled(message.template, message.fields)

    def _filled(self, template: str, fields: dict[str, Any]) -> str:
        return "".join(
            text + ("" if key is None else self._field(key, spec or "", conversion, fields))
            for text, key, spec, conversion in Formatter().parse(template)
        )

    def _field(self, key: str, spec: str, conversion: str | None, fields: dict[str, Any]) -> str:
        if spec == "option":
            return self.option(key, fields.get(key, UNSAID))
        if spec in ("name", "call"):
            return self.name(key) if spec == "name" else self.call(key)
        value = fields[key]
        if spec == "term":
            return ", ".join(repr(self.term(one)) for one in ([value] if isinstance(value, str) else value))
        if spec == "named":
            return self.name(value)
        if spec == "value":
            return self.value(value)
        if conversion == "r":
            return repr(value)
        return self.say(value) if isinstance(value, Notice) else format(value, spec)


class Notice(str):
    """As text, it is Python's wording. Its template is always a literal, and is its kind.

    Besides the usual replacement fields, a template may hold these:

    - ``{levels:option}``: the option ``levels=``, with the field of that name as its value if there is one;
    - ``{min_cell:name}``: an option's bare name;
    - ``{key:named}``: the same, where the field holds the name;
    - ``{fs.load:call}`` or ``{Settings(points=...):call}``: a function, a command or a phrase that differs by
      language, in Python's spelling;
    - ``{key:term}``: a term of the model, or a list of them, in quotes;
    - ``{key:value}``: a value as the language writes it, such as True or TRUE.

    A field may be a notice, and ``+`` keeps the parts of both sides. An f-string keeps neither.

    Examples
    --------
    >>> print(Notice("{column!r} holds -9. Pass {missing:option}.", column="age", missing={"age": [-9]}))
    'age' holds -9. Pass missing={'age': [-9]}.
    """

    template: str
    fields: dict[str, Any]

    def __new__(cls, template: str, /, **fields: Any) -> "Notice":
        notice = super().__new__(cls, Voice()._filled(template, fields))
        notice.template, notice.fields = template, fields
        return notice

    @classmethod
    def joined(cls, separator: str, parts: Iterable[str]) -> "Notice":
        fields = {f"part{at}": part for at, part in enumerate(parts)}
        return cls(separator.join(f"{{{key}}}" for key in fields), **fields)

    def __add__(self, other: str) -> "Notice":
        return Notice.joined("", [self, other])

    def __radd__(self, other: str) -> "Notice":
        return Notice.joined("", [other, self])

    def __str__(self) -> "Notice":
        """So that `str(error)` is still a notice."""
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Any]]:
        return (self.template,), self.fields
