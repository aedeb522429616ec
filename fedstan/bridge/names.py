"""Terms and messages as an R user writes them."""

import json
import re
from collections.abc import Mapping
from difflib import get_close_matches
from functools import partial

from fedstan.errors import FedstanError
from fedstan.formulas.coding import Coding, Factor, Layout, layout, level_position, levels_of
from fedstan.formulas.expression import Node, parse_variable, tokenize, width
from fedstan.results.hypotheses import terms_named

_RESERVED = {"if", "else", "repeat", "while", "function", "for", "in", "next", "break"}
_RESERVED |= {"TRUE", "FALSE", "NULL", "Inf", "NaN", "NA"}
_SYNTACTIC = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")
_SYMBOLS = {"**": "^", "^": "^", "/": "/", "!": "!", "(": "(", ")": ")", "[": "c(", "]": ")", ",": ", "}


def _quoted(name: str) -> str:
    return name if _SYNTACTIC.fullmatch(name) and name not in _RESERVED else f"`{name}`"


def _deparsed(node: Node) -> str:
    """A variable as R would print the call that means the same."""
    if node.op == "column":
        return _quoted(node.value)
    if node.op == "C":
        factor, ref = f"factor({_deparsed(node.args[0])})", node.option("ref")
        if ref is None:
            return factor
        level = str(ref).upper() if isinstance(ref, bool) else ref if isinstance(ref, str) else f"{ref:.15g}"
        return f"relevel({factor}, ref = {json.dumps(level, ensure_ascii=False)})"
    words: list[str] = []
    closers: list[str] = []
    tokens = tokenize(node.text)
    for at, (kind, text) in enumerate(tokens):
        before, after = tokens[at - 1] if at else None, tokens[at + 1].text if at + 1 < len(tokens) else ""
        if kind == "symbol":
            unary = text in "+-" and (before is None or (before.kind == "symbol" and before.text not in ")]"))
            word = _SYMBOLS.get(text, text if unary else f" {text} ")
            if text == "(":
                closers.append(", scale = FALSE)" if before == ("name", "center") else ")")
                word = "c(" if before == ("symbol", "=") else word
            words.append(closers.pop() if text == ")" else word)
        elif kind == "name" and after in ("(", "="):
            words.append(
                {"center": "scale", "boundary": "Boundary.knots"}.get(text, text.removeprefix("np."))
            )
        elif kind == "string":
            words.append(json.dumps(text[1:-1], ensure_ascii=False))
        elif kind == "name" and text.upper() in ("TRUE", "FALSE") and text[0].isupper():
            words.append(text.upper())
        elif node.op == "cut" and text in ("Inf", "inf", "np.inf"):
            words.append("Inf")
        else:
            words.append(text if kind == "number" else _quoted(text))
    return "".join(words)


class Names:
    """The names that `model.matrix` gives a coding's terms.

    `spellings` maps a variable, as translated, to the way that the R formula wrote it.
    """

    def __init__(self, coding: Coding, spellings: Mapping[str, str] | None = None) -> None:
        self.spellings, self._coding = dict(spellings or {}), coding
        self._written = {parse_variable(tokenize(text)).text: r for text, r in self.spellings.items()}
        plan = self.plan = layout(coding)
        self.terms: dict[str, str] = {}
        self._groups: dict[str, list[str]] = {}
        for term, factors in plan.products.items():
            name = first = ":".join(map(partial(self._part, plan), factors)) or "(Intercept)"
            # R lets the level 1 of `a` share a name with the column `a1`; options could not tell them apart.
            while name in self.terms.values():
                name = f"{first}.{sum(other.startswith(first) for other in self.terms.values())}"
            self.terms[term] = name
            self._groups.setdefault(":".join(self._variable(f.node) for f in factors), []).append(term)

    @property
    def formula(self) -> str:
        """With its terms written out in the order of the coefficients."""
        formula = self.plan.formula
        parts = [":".join(map(self._variable, term)) for term in formula.terms] + list(
            map(self._variable, formula.offsets)
        )
        parts += [f"strata({', '.join(map(_quoted, formula.strata))})"] * bool(formula.strata)
        return f"{_deparsed(formula.outcome)} ~ {' + '.join(parts) or '1'}{' - 1' * (not formula.intercept)}"

    @property
    def assign(self) -> list[int]:
        """Each coefficient's term in that formula, from 1, or 0 for the intercept."""
        terms = [(), *self.plan.formula.terms]
        return [
            terms.index(tuple(factor.node for factor in factors)) for factors in self.plan.products.values()
        ]

    @property
    def levels(self) -> dict[str, list[str]]:
        """Of each factor, with the reference first."""
        found = {}
        for node in self.plan.formula.variables:
            if levels := levels_of(node, self.plan.columns):
                first, name = level_position(node.option("ref", levels[0]), levels, ""), self._variable(node)
                order = (first, *(at for at in range(len(levels)) if at != first))
                found[name] = [self._part(self.plan, Factor(node, at)).removeprefix(name) for at in order]
        return found

    def tested(self, name: object) -> list[str]:
        """The terms that a test means by a name: as an option would, or all the main effects of a column."""
        bare = name.replace(" ", "") if isinstance(name, str) else None
        group = next((terms for label, terms in self._groups.items() if label.replace(" ", "") == bare), None)
        own = name in self.terms.values()
        return (not own and (group or (bare and terms_named(str(name), self._coding)))) or self.resolve(
            "The test", name
        )

    def _variable(self, node: Node) -> str:
        return _deparsed(node) if node.op == "column" else self._written.get(node.text) or _deparsed(node)

    def _part(self, plan: Layout, factor: Factor) -> str:
        node, position = factor
        levels, name = levels_of(node, plan.columns), self._variable(node)
        if not levels:
            return f"{name}{position + 1}" if width(node) > 1 else name
        inner = node.args[0] if node.op == "C" else node
        logical = inner.logical or (inner.op == "column" and plan.columns[inner.value].kind == "logical")
        return name + (levels[position].upper() if logical else levels[position])

    def resolve(self, option: str, name: object, *, groups: bool = False) -> list[str]:
        """The terms that an option means. With `groups`, a variable stands for all of its columns."""
        known = {term: [term] for term in self.terms} | (self._groups if groups else {})
        known |= {r: [term] for term, r in self.terms.items()}
        if isinstance(name, str) and name and (name in known or _quoted(name) in known):
            return known.get(name) or known[_quoted(name)]
        nearest = get_close_matches(str(name), list(self.terms.values()), n=1)
        hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
        raise FedstanError(
            f"{option} names {name!r}, which is not a term. {hint}The terms are {', '.join(self.terms.values())}."
        )

    def in_text(self, text: str) -> str:
        changed = sorted((term for term, r in self.terms.items() if term != r), key=len, reverse=True)
        pattern = rf"(?<![\w(.])(?:{'|'.join(map(re.escape, changed))})(?!\w)"
        return re.sub(pattern, lambda found: self.terms[found[0]], text) if changed else text


_PHRASES = {
    "fs.Table(": "site_data(",
    "fs.Quantile(": "fed_quantile(",
    "fs.Rank(": "fed_rank(",
    "fs.Settings(": "fed_settings(",
    " Settings(": " fed_settings(",
    "fs.Disclosure(": "fed_disclosure(",
    "Settings.paper(": "paper_settings(",
    "fs.load": "read_fedstan",
    "fs.respond": "respond",
    "fs.Custom(": "fed_custom(",
    " Custom(": " fed_custom(",
    "`fedstan check`": "check_data()",
    "`fedstan doctor`": "install_fedstan()",
    "scan[name].test": "joint_test(scan$fits[[name]], ...)",
    "with data=": "as newdata",
    "target.broadcast": "target$broadcast",
    "`fedstan setup`": "install_fedstan()",
    "small_cells='drop'": "fed_disclosure(small_cells = 'drop')",
    "(fs.Custom)": "(fed_custom)",
    "decline=True": "decline = TRUE",
    "Give True or False": "Give TRUE or FALSE",
    " is True.": " is TRUE.",
    " is False.": " is FALSE.",
    " is None.": " is NULL.",
    " is nan.": " is NA.",
    "a dictionary": "a named list",
    "use C(": "use factor(",
    "write C(": "write factor(",
    "boundary=": "Boundary.knots=",
    "intercept=False": "intercept=FALSE",
    "fit_target to combine.": "fit_target to combine_sites.",
}
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_FLAT = rf"(?:{_TEXT}|[^{{}}'\"])"
_LITERAL = re.compile(
    rf"(?:(?<=\w)=|(?<=such as ))(\{{(?:{_FLAT}|\{{{_FLAT}*\}})*\}}|\[(?:{_TEXT}|[^\]'\"])*\])"
)
_MARKS = {"{": "list(", "}": ")", "[": "c(", "]": ")", ":": " ="}
_ASSIGNED = re.compile(rf"(?<![\w=])(?:{_TEXT})|(?<=[a-z])=(?=['\"\dTF.])")  # outside any quoted name
_TABLE_OPTION = re.compile(
    r"\b(rename|levels|missing|unseen|flip|sheet|encoding|separator|decimal|skip|skip_under|id|"
    r"adjust_for|weights|cluster_by|stratify_by) ?="
)


def in_r_words(message: str) -> str:
    """Respell the Python that a message suggests."""

    def literal(found: re.Match[str]) -> str:
        spelled = re.sub(rf"{_TEXT}|[][{{}}:]", lambda mark: _MARKS.get(mark[0], mark[0]), found[1])
        return " = " * found[0].startswith("=") + spelled

    for python, r in _PHRASES.items():
        message = message.replace(python, r)
    message = re.sub(
        r"Run: pip install \w+", "Run install_fedstan() with that among its extras, and restart R.", message
    )
    message = _LITERAL.sub(literal, message)
    message = _ASSIGNED.sub(lambda found: " = " if found[0] == "=" else found[0], message)
    return f"{message} Reading options go in site_data()." if _TABLE_OPTION.search(message) else message
