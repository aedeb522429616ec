"""Notices in the shell's words, where an option is a flag."""

import shlex
from typing import Any

from fedstan.notice import UNSAID, Voice, parts_of_call
from fedstan.vocabulary import option_named

_PHRASES = {
    "with data=": "with --performance",
    "calibrate": "fedstan calibrate",
    "fs.validate": "fedstan validate",
}
_FLAGS = {"data": "--performance"}


class ShellVoice(Voice):
    def name(self, name: str) -> str:
        found = option_named(name)
        if found is None or found.home in ("formula", "Custom"):
            return name
        if found.home == "Settings":
            return f"--set {name}"
        return _FLAGS.get(name) or f"--{name.replace('_', '-')}"

    def option(self, name: str, value: Any) -> str:
        found, flag = option_named(name), self.name(name)
        if found is None or flag == name:
            return super().option(name, value)
        if found.home == "Settings":
            return f"{flag}={_plain(... if value is UNSAID else value)}"
        if isinstance(found.default, bool):
            on = not found.default if value is UNSAID else value
            return flag if on else f"--no-{flag[2:]}"
        return flag if value is UNSAID else " ".join(f"{flag} {shlex.quote(word)}" for word in _words(value))

    def call(self, name: str) -> str:
        function, arguments = parts_of_call(name)
        if function.removeprefix("fs.") in ("Settings", "Settings.paper"):
            paper = ["--paper"] * function.endswith("paper")
            assigned = [f"--set {argument}" for argument in arguments or () if "=" in argument]
            return " ".join(paper + assigned) or "--set"
        return _PHRASES.get(name, name)  # any other is a command, or advice to use Python


def for_shell(message: str) -> str:
    """A notice with flags for its options. Other text stays as it is.

    Examples
    --------
    >>> from fedstan.notice import Notice
    >>> for_shell(Notice("Pass {rename:option}.", rename={"gender": "sex"}))
    'Pass --rename gender=sex.'
    """
    return ShellVoice().say(message)


def _plain(item: object) -> str:
    return "..." if item is ... else str(item)


def _words(value: object) -> list[str]:
    """One for each time that the flag is given."""
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if not isinstance(value, dict):
        return [_plain(value)]
    words = []
    for column, inner in value.items():
        if isinstance(inner, set):
            inner = {"OLD": "NEW"}
        if set("=:") & set("".join(map(_plain, [column, *(inner if isinstance(inner, dict) else ())]))):
            return [repr(value).replace("Ellipsis", "...")]
        if isinstance(inner, dict):
            words += [f"{column}:{old}={_plain(new)}" for old, new in inner.items()]
        else:
            words += [f"{column}={word}" for word in _words(inner)]
    return words
