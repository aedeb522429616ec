"""Terms and messages as an R user writes them."""

import json
import math
import re
from collections.abc import Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

from fedstan.errors import FedstanError
from fedstan.formulas.coding import Coding, Factor, Layout, layout, level_position, levels_of
from fedstan.formulas.expression import Node, parse_variable, tokenize, width
from fedstan.models.declaration import built_in_models
from fedstan.notice import UNSAID, Voice, parts_of_call
from fedstan.results.hypotheses import terms_named
from fedstan.vocabulary import option_named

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
        self._wholes: dict[str, str] = {}  # each group's name in Python
        for term, factors in plan.products.items():
            name = first = ":".join(map(partial(self._part, plan), factors)) or "(Intercept)"
            # R lets the level 1 of `a` share a name with the column `a1`; options could not tell them apart.
            while name in self.terms.values():
                name = f"{first}.{sum(other.startswith(first) for other in self.terms.values())}"
            self.terms[term] = name
            group = ":".join(self._variable(factor.node) for factor in factors)
            self._groups.setdefault(group, []).append(term)
            self._wholes[group] = ":".join(factor.node.text for factor in factors)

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
        """The terms that an option means.

        With `groups`, a factor, spline or interaction stays one name, since the fit may yet drop a rare level.
        """
        known = {term: [term] for term in self.terms}
        known |= {group: [whole] for group, whole in self._wholes.items() if groups}
        known |= {r: [term] for term, r in self.terms.items()}
        if isinstance(name, str) and name and (name in known or _quoted(name) in known):
            return known.get(name) or known[_quoted(name)]
        nearest = get_close_matches(str(name), list(self.terms.values()), n=1)
        hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
        raise FedstanError(
            f"{option} names {name!r}, which is not a term. {hint}The terms are {', '.join(self.terms.values())}."
        )

    def worded(self, message: str) -> str:
        """A message in R's words, with the terms of its plain parts renamed too."""
        return self.in_text(in_r_words(message, self))

    def in_text(self, text: str) -> str:
        """Rename the terms in a sentence that has no fields, such as one from a file."""
        changed = sorted((term for term, r in self.terms.items() if term != r), key=len, reverse=True)
        pattern = rf"(?<![\w(.])(?:{'|'.join(map(re.escape, changed))})(?!\w)"
        return re.sub(pattern, lambda found: self.terms[found[0]], text) if changed else text


_FUNCTIONS = {
    "Table": "site_data",
    **{model.__name__: "fed_model" for model in built_in_models().values()},
    "Quantile": "fed_quantile",
    "Rank": "fed_rank",
    "Custom": "fed_custom",
    "Settings": "fed_settings",
    "Settings.paper": "paper_settings",
    "Disclosure": "fed_disclosure",
    "load": "read_fedstan",
    "check": "check_data",
    "combine": "combine_sites",
    "calibrate": "calibrate_risk",
    "validate": "validate_risk",
    "genome.fit_target": "genome_fit_target",
    "genome.respond": "genome_respond",
    "C": "factor",
    **{same: same for same in ("fit_target", "respond", "federate")},
}
_PHRASES = {
    "fedstan check": "check_data()",
    "fedstan doctor": "install_fedstan()",
    "fedstan setup": "install_fedstan()",
    "Run pip install": "Run install_fedstan() with that among its extras, and restart R, to get",
    "with data=": "as newdata",
    "scan[name].test": "joint_test(scan$fits[[name]], ...)",
    "list(...)": "names(scan$fits)",
    "target.broadcast": "target$broadcast",
    ".target": "$target",
    "a dictionary": "a named list",
    "True": "TRUE",
    "False": "FALSE",
    "None": "NULL",
}
_ARGUMENTS = {"boundary": "Boundary.knots", "data": "newdata"}
_MAKERS = {"Disclosure": "fed_disclosure", "Settings": "fed_settings"}


class RVoice(Voice):
    """R's words for one message. With `names`, terms are named as `model.matrix` names them."""

    def __init__(self, names: Names | None = None) -> None:
        self.terms = {} if names is None else names.terms
        self.named_a_reading_option = False

    def name(self, name: str) -> str:
        return _ARGUMENTS.get(name, name)

    def option(self, name: str, value: Any) -> str:
        found = option_named(name)
        home = found.home if found else ""
        self.named_a_reading_option |= home == "Table"
        if name in ("scale", "site_specific") and value is not UNSAID:
            value = list(map(self.term, value)) if isinstance(value, list | tuple) else self.term(value)
        if home in _MAKERS:
            return f"{_MAKERS[home]}({name} = {self.value(... if value is UNSAID else value)})"
        return f"{self.name(name)} =" + ("" if value is UNSAID else f" {self.value(value)}")

    def call(self, name: str) -> str:
        if phrase := _PHRASES.get(name):
            return phrase
        function, arguments = parts_of_call(name)
        # In R, the steps of one model take a list of models too.
        function = _FUNCTIONS[function.removeprefix("fs.").removeprefix("scan.")]
        if arguments is None:
            return function
        spelled = (one.replace("models=[...]", "model=list(...)").replace("=", " = ") for one in arguments)
        return f"{function}({', '.join(spelled)})"

    def term(self, term: str) -> str:
        return self.terms.get(term, term)

    def value(self, value: Any) -> str:
        if isinstance(value, Mapping):
            return f"list({', '.join(f'{str(key)!r} = {self.value(one)}' for key, one in value.items())})"
        if isinstance(value, list | tuple | set):
            return f"{'list' if isinstance(value, set) else 'c'}({', '.join(map(self.value, value))})"
        if isinstance(value, float) and not math.isfinite(value):
            return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
        if value is None or isinstance(value, bool):
            return _PHRASES[repr(value)]
        return "..." if value is ... else repr(value)


def in_r_words(message: str, names: Names | None = None) -> str:
    """A notice as an R user would write it. Other text stays as it is."""
    voice = RVoice(names)
    return voice.say(message) + " Reading options go in site_data()." * voice.named_a_reading_option
