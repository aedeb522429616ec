"""The library's messages name Python options. At a shell they name the flags."""

import ast
import re
import shlex

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_OPTIONS = (
    "join|id|rename|levels|missing|unseen|flip|sheet|encoding|separator|decimal|skip|skip_under|"
    "event|scale|sampler|borrow|penalty|interval|adjust_for|small_cells|weights|cluster_by|stratify_by|horizon"
)
_NESTED = rf"\{{(?:{_QUOTED}|[^{{}}'\"]|\{{(?:{_QUOTED}|[^{{}}'\"])*\}})*\}}"
_MENTION = re.compile(
    rf"(?<!\w)(?:{_QUOTED})(?!\w)"  # a name or value from the data, which is left alone
    rf"|(?<![\w-])(?P<option>{_OPTIONS})=(?P<value>{_QUOTED}|{_NESTED}|\[[^\]]*\]|\d+)?"
    r"|(?:fs\.)?Settings(?P<paper>\.paper)?\((?P<setting>\w+)=\.\.\.\)"
    r"|(?<![\w-])(?P<bare>max_ratio|min_cell|max_levels|site_specific|penalty_level|prior_scale)\b(?!=)"
)


def for_shell(message: str) -> str:
    """Rewrite the options that a message suggests.

    Examples
    --------
    >>> for_shell("Pass rename={'gender': 'sex'}.")
    'Pass --rename gender=sex.'
    """
    return _MENTION.sub(_as_flags, message).replace("pass decline=True", "add --decline")


def _as_flags(match: re.Match[str]) -> str:
    if match["bare"]:
        return "--" + match["bare"].replace("_", "-")
    if match["setting"]:
        return f"{'--paper ' if match['paper'] else ''}--set {match['setting']}=..."
    if not match["option"]:
        return match[0]
    flag, text = f"--{match['option'].replace('_', '-')}", match["value"]
    if text is None:
        return flag
    try:
        words = _words(ast.literal_eval(text))
    except (ValueError, SyntaxError):
        words = [text]
    return " ".join(f"{flag} {shlex.quote(word)}" for word in words)


def _words(value: object) -> list[str]:
    def plain(item: object) -> str:
        return "..." if item is ... else str(item)

    if isinstance(value, list):
        return list(map(plain, value))
    if not isinstance(value, dict):
        return [plain(value)]
    words = []
    for column, inner in value.items():
        if isinstance(inner, set):
            inner = {"OLD": "NEW"}
        if re.search("[=:]", "".join(map(plain, [column, *(inner if isinstance(inner, dict) else ())]))):
            return [repr(value).replace("Ellipsis", "...")]
        if isinstance(inner, dict):
            words += [f"{column}:{old}={plain(new)}" for old, new in inner.items()]
        else:
            words += [f"{column}={word}" for word in _words(inner)]
    return words
