"""A formula as an outcome and a list of terms, expanded and ordered as R does it.

The operators and their order are R's. Nothing is evaluated, and no step of the expansion can grow past a limit.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from fedstan.errors import FedstanError
from fedstan.formulas.expression import (
    MAX_DEGREE,
    MAX_TERMS,
    Node,
    Token,
    column_node,
    parse_variable,
    tokenize,
    width,
)
from fedstan.notice import Notice
from fedstan.tables.columns import label
from fedstan.tables.extract import Verbatim

MAX_LENGTH = 4000
MAX_COLUMNS = 200
_MAX_PARTS = 250  # Also the most terms that a step of the expansion may hold before `-` removes some.

_APART = ("offset", "strata")  # they stand among the terms, but have no design column
_NO_OUTCOME = ("C", "poly", "bs", "ns", "cut", *_APART)
_Terms = list[frozenset[int]]


@dataclass(frozen=True)
class Formula:
    outcome: Node
    terms: tuple[tuple[Node, ...], ...]
    intercept: bool
    has_dot: bool
    mentioned: tuple[str, ...]
    offsets: tuple[Node, ...] = ()
    strata: tuple[str, ...] = ()  # columns whose values are each site's own, and so no part of the coding

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        return tuple(dict.fromkeys(node for term in self.terms for node in term))

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        return columns_of((*self.variables, *self.offsets))

    @cached_property
    def wholes(self) -> tuple[Node, ...]:
        """What R's model.frame has a column for."""
        outcome = self.outcome.args if self.outcome.op == "Surv" else (self.outcome,)
        return (*outcome, *self.variables, *self.offsets)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return columns_of(self.wholes)

    @cached_property
    def may_be_missing(self) -> frozenset[str]:
        """The columns that some rows can do without."""
        # A test of a scaled value needs constants that depend on the rows, so it cannot choose them.
        needed = (columns_of([node]) if _tests_scaled(node) else node.needs() for node in self.wholes)
        return frozenset(self.columns).difference(*needed)

    @cached_property
    def event(self) -> str | None:
        """The column that Surv() takes as its event, unless that is computed."""
        if self.outcome.op != "Surv":
            return None
        *times, event = self.outcome.args
        return event.value if event.op == "column" and event.value not in columns_of(times) else None

    @property
    def entry(self) -> Node | None:
        """When follow-up starts, if Surv() says."""
        return self.outcome.args[0] if self.outcome.op == "Surv" and len(self.outcome.args) == 3 else None

    def only_entry(self, column: str) -> bool:
        """Whether it is just the time of entry, at which a few people far later than the rest are usual."""
        return self.entry is not None and self.entry.value == column and column not in self.predictors

    def named(self, column: str) -> tuple[str, ...]:
        """The texts with which a column is compared."""
        tests = (node.args for node in self.nodes if node.args and node.args[-1].op == "text")
        return tuple(dict.fromkeys(label(text.value) for own, text in tests if own.value == column))

    def to_read(self, names: Iterable[str]) -> list[str]:
        """These columns and the strata, with a mark on each whose cells are labels."""
        marked = (Verbatim(name) if self.uses.get(name, set()) & {"C", "text"} else name for name in names)
        return [*marked, *map(Verbatim, self.strata)]

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        """Every operation, operands first."""
        whole = (self.outcome, *self.variables, *self.offsets)
        return tuple(dict.fromkeys(part for node in whole for part in node.walk()))

    @cached_property
    def uses(self) -> dict[str, set[str]]:
        """How each column is used: "bare", as a "number", in "C", or compared with "text"."""
        uses: dict[str, set[str]] = {name: set() for name in self.columns}
        for node in (self.outcome, *self.variables):
            if node.op == "column":
                uses[node.value].add("bare")
        for node in self.nodes:
            for arg in node.args:
                if arg.op == "column":
                    compared = node.args[-1].op == "text"
                    uses[arg.value].add("text" if compared else "C" if node.op == "C" else "number")
        return uses


def columns_of(nodes: Iterable[Node]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(part.value for node in nodes for part in node.walk() if part.op == "column"))


def _tests_scaled(node: Node) -> bool:
    tests = (
        part.args[0] if part.op == "ifelse" else part
        for part in node.walk()
        if part.op in ("ifelse", "&", "|")
    )
    return any(part.op in ("center", "scale") for test in tests for part in test.walk())


def check_formula(formula: str) -> None:
    """Refuse a formula that is malformed, too large, or uses anything outside the allowed list."""
    parse(formula)


def parse(formula: str, dot: Sequence[str] | None = None) -> Formula:
    """Parse a formula in which `.` stands for the columns `dot`, or for nothing yet."""
    if not isinstance(formula, str):
        raise FedstanError(f"The formula must be text such as 'y ~ age + sex', not {type(formula).__name__}.")
    if len(formula) > MAX_LENGTH:
        raise FedstanError(f"The formula has {len(formula)} characters; shorten it to {MAX_LENGTH} at most.")
    return _parse(formula, None if dot is None else tuple(dot))


def dot_columns(formula: str, names: Sequence[str], extra: Sequence[str] = ()) -> tuple[str, ...]:
    """Choose what `.` stands for among a table's columns, spelled as in the formula where it names them."""
    parsed = parse(formula)
    if not parsed.has_dot:
        return ()
    spelling = {name.casefold(): name for name in (*parsed.mentioned, *extra) if name not in names}
    taken = {*columns_of([parsed.outcome, *parsed.offsets]), *parsed.strata, *extra}
    spelled = (spelling.get(name.casefold(), name) for name in names)
    return tuple(dict.fromkeys(name for name in spelled if name not in taken))


def too_many_terms() -> FedstanError:
    return FedstanError(f"The formula gives more than {MAX_TERMS} design columns. Use fewer terms or levels.")


@lru_cache(maxsize=256)
def _parse(formula: str, dot: tuple[str, ...] | None) -> Formula:
    if not all(character.isprintable() or character.isspace() for character in formula):
        raise FedstanError("The formula holds control or invisible characters. Type it again.")
    tokens, tilde = tokenize(formula), Token("symbol", "~")
    if tokens.count(tilde) != 1 or tilde in (tokens[0], tokens[-1]):
        raise FedstanError(f"The formula {formula[:80]!r} must have the form 'outcome ~ predictors'.")
    at = tokens.index(tilde)
    left, right = _parts(tokens[:at]), _parts(tokens[at + 1 :])
    outcome = left[0]
    if len(left) > 1 or not isinstance(outcome, Node) or outcome.op in _NO_OUTCOME:
        raise FedstanError(
            "The left of ~ must be one column or a transform such as log(y). Put arithmetic inside I(), "
            "and a name with spaces or signs in backticks."
        )
    if len(right) > _MAX_PARTS * 2 or len(dot or ()) > MAX_COLUMNS:
        raise too_many_terms()
    expansion = _Expansion(dot or ())
    found = sorted(expansion.terms(_operator_tree(right), sign=1), key=len)
    terms = tuple(tuple(expansion.variables[index] for index in sorted(term)) for term in found)
    has_dot = Token("symbol", ".") in right
    mentioned = columns_of(part for part in (outcome, *right) if isinstance(part, Node))
    terms, offsets, strata = _set_apart(terms)
    parsed = Formula(outcome, terms, expansion.intercept, has_dot, mentioned, offsets, strata)
    if sum(math.prod(map(width, term)) for term in terms) > MAX_TERMS or len(parsed.columns) > MAX_COLUMNS:
        raise too_many_terms()
    if not terms and not parsed.intercept and not (has_dot and dot is None):
        raise FedstanError("The formula has no terms. Add a predictor to the right of ~.")
    own = columns_of([outcome]) if outcome.op in ("column", "Surv") else ()
    if parsed.entry is not None:  # known at the start, so it may be a predictor
        own = tuple(set(own) - set(columns_of([parsed.entry])) | {parsed.event or ""})
    if (outcome,) in terms or set(own) & {*parsed.predictors, *strata}:
        raise FedstanError(
            Notice(
                "The outcome {outcome:term} is also a predictor. Remove it from the right of ~.",
                outcome=outcome.text,
            )
        )
    return parsed


def _set_apart(
    terms: tuple[tuple[Node, ...], ...],
) -> tuple[tuple[tuple[Node, ...], ...], tuple[Node, ...], tuple[str, ...]]:
    """The ordinary terms, the offsets, and the columns of the strata."""
    for term in terms:
        for node in term:
            if node.op == "Surv":
                raise FedstanError(f"{node.text} is an outcome. Put it on the left of ~.")
            if node.op in _APART and len(term) > 1:
                raise FedstanError(
                    f"{node.text} cannot be part of an interaction. Add it to the formula with +."
                )
    offsets, strata = (tuple(term[0] for term in terms if term[0].op == op) for op in _APART)
    return tuple(term for term in terms if term[0].op not in _APART), offsets, columns_of(strata)


def _parts(tokens: list[Token]) -> list[Node | Token]:
    """Gather each name or call into a variable, leaving the formula's own operators and numbers."""
    parts: list[Node | Token] = []
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        if token.kind == "name" and tokens[end : end + 1] == [Token("symbol", "(")]:
            depth = 0
            while end < len(tokens) and (depth or end == at + 1):
                if tokens[end].kind == "symbol":
                    depth += (tokens[end].text == "(") - (tokens[end].text == ")")
                end += 1
        if token.kind == "symbol" and token.text not in ("+", "-", "*", "/", ":", "**", "^", "(", ")", "."):
            raise FedstanError(
                f"The formula cannot use {token.text!r} between terms. Put arithmetic and comparisons "
                "inside I(), and a name with unusual characters in backticks."
            )
        parts.append(token if token.kind in ("symbol", "number") else parse_variable(tokens[at:end]))
        at = end
    return parts


def _malformed() -> FedstanError:
    return FedstanError(
        "The formula has a missing or misplaced operator. Join terms with +, and put a name with spaces or "
        "a leading digit in backticks, as in `21001-0.0`."
    )


class _Operation(NamedTuple):
    symbol: str
    args: tuple["_Tree", ...]


_Tree = _Operation | Node | Token
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4, "^": 4}


def _operator_tree(parts: list[Node | Token]) -> _Tree:
    """By precedence climbing. A sign may open a group, and a minus may follow a plus; no other operators may meet."""
    rest = parts[::-1]

    def following() -> str:
        return rest[-1].text if rest and isinstance(rest[-1], Token) and rest[-1].kind == "symbol" else ""

    def operand(signs: str) -> _Tree:
        symbol = following()
        if not rest or (symbol not in ("", ".", "(") and symbol not in signs):
            raise _malformed()
        part = rest.pop()
        if symbol in ("+", "-"):
            return _Operation(symbol, (group(2, "-" * (symbol == "+")),))
        if symbol != "(":
            return part
        inner = group(1, "+-")
        if following() != ")":
            raise _malformed()
        rest.pop()
        return inner

    def group(least: int, signs: str) -> _Tree:
        tree = operand(signs)
        while _PRECEDENCE.get(symbol := following(), 0) >= least:
            rest.pop()
            binding = _PRECEDENCE[symbol] + (symbol not in ("**", "^"))
            tree = _Operation(symbol, (tree, group(binding, "-" * (symbol == "+"))))
        return tree

    tree = group(1, "+-")
    if rest:
        raise _malformed()
    return tree


class _Expansion:
    def __init__(self, dot: tuple[str, ...]) -> None:
        self.dot = [column_node(name) for name in dot]
        self.variables: list[Node] = []
        self.positions: dict[Node, int] = {}
        self.intercept = True

    def single(self, node: Node) -> frozenset[int]:
        position = self.positions.setdefault(node, len(self.variables))
        if position == len(self.variables):
            self.variables.append(node)
        return frozenset([position])

    def terms(self, part: _Tree, sign: int = 0) -> _Terms:
        """Expand a subtree. `sign` says whether it is added or removed, and is 0 inside a product."""
        if isinstance(part, Node):
            return [self.single(part)]
        if isinstance(part, Token):
            if part.text == ".":
                return [self.single(node) for node in self.dot]
            if not sign or part.text not in ("0", "1"):
                raise FedstanError(
                    f"The number {part.text[:20]} cannot be a term. Use + 0 or - 1 to drop the intercept, "
                    "I() for arithmetic, and backticks round a name such as `21001-0.0`."
                )
            self.intercept = (part.text == "1") == (sign > 0)
            return []
        symbol, args = part
        if symbol in ("+", "-"):
            left = self.terms(args[0], sign) if len(args) == 2 else []
            right = self.terms(args[-1], sign if symbol == "+" else -sign)
            return _unique(left + right) if symbol == "+" else [term for term in left if term not in right]
        left = self.terms(args[0])
        if symbol in ("**", "^"):
            return self.power(left, args[1])
        right = self.terms(args[1])
        if symbol == ":":
            return _cross(left, right)
        if symbol == "*":
            return _unique(left + right + _cross(left, right))
        return _unique(left + _cross([frozenset().union(*left)], right))

    def power(self, base: _Terms, power: _Tree) -> _Terms:
        if not isinstance(power, Token) or power.text not in map(str, range(1, MAX_DEGREE + 1)):
            raise FedstanError(
                f"The power of a group of terms must be a whole number from 1 to {MAX_DEGREE}."
            )
        if len(base) == 1 and len(base[0]) == 1 and not self.dot:
            name = self.variables[min(base[0])].text
            raise FedstanError(
                f"Outside I(), a power crosses terms and would leave {name} as it is. "
                f"Write I({name}^{power.text}) to raise it to a power."
            )
        terms = base
        for _ in range(int(power.text) - 1):
            terms = _cross(base, terms)
        return terms


def _cross(left: _Terms, right: _Terms) -> _Terms:
    return _unique(a | b for a in left for b in right)


def _unique(terms: Iterable[frozenset[int]]) -> _Terms:
    seen: dict[frozenset[int], None] = {}
    for term in terms:
        seen[term] = None
        if len(seen) > _MAX_PARTS:
            raise too_many_terms()
    return list(seen)


def outcome_of(formula: str) -> str:
    """The left side: a plain column's name, or an expression."""
    node = parse(formula).outcome
    return str(node.value) if node.op == "column" else node.text
