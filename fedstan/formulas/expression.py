"""One variable of a formula, such as ``log(age)``, as a tree of allowed operations.

Python's parser only ever sees placeholders and operators, and its tree is never compiled or run.
"""

import ast
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from fedstan.errors import FedstanError
from fedstan.formulas import cuts
from fedstan.notice import Notice

MAX_DEPTH = 12
MAX_POWER = 20
MAX_DEGREE = 10
MAX_TERMS = 60
MAX_NAME = 200
_MAX_TOKENS = 200
_MAX_CHAIN = 60

FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
LOGICAL = (*COMPARISONS, "&", "|", "!", "in")
_WHOLE_TERMS = {
    "C": ("ref",),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "boundary"),
    "ns": ("df", "knots", "boundary"),
    "cut": ("breaks", "labels", "include.lowest", "right"),
    "offset": (),
}
# Functions of several variables: how each is written, and the fewest and most that it takes.
_SEVERAL = {
    "ifelse": ("ifelse(test, yes, no)", 3, 3),
    "pmin": ("pmin(x, y, ...)", 2, 20),
    "pmax": ("pmax(x, y, ...)", 2, 20),
    "strata": ("strata(column, ...)", 1, 5),
    "Surv": ("Surv(time, event) or Surv(entry, exit, event)", 2, 3),
}
_OUTERMOST = (*_WHOLE_TERMS, "strata", "Surv")
_CALLS = (*FUNCTIONS, "I", "center", "scale", *_WHOLE_TERMS, *_SEVERAL)
_TRUTH = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_SPELLING = {"^": "**", "&": "and", "|": "or", "!": "not", "%in%": "@"}
_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.And: "&", ast.Or: "|",
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
}  # fmt: skip
_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:`(?P<quoted>[^`]+)`|(?P<string>"[^"]*"|'[^']*')|(?P<name>{_NAME})"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<symbol>\*\*|%in%|[=!<>]=|[-+*/^:~()\[\],=<>&|!.]))"
)


class Token(NamedTuple):
    kind: str
    text: str


@dataclass(frozen=True)
class Node:
    """An operation, its operands, and its spelling in term names."""

    op: str
    text: str
    args: tuple["Node", ...] = ()
    value: Any = None
    options: tuple[tuple[str, Any], ...] = ()

    def option(self, name: str, default: Any = None) -> Any:
        return dict(self.options).get(name, default)

    def walk(self) -> Iterator["Node"]:
        """Yield operands before the operations that use them."""
        for arg in self.args:
            yield from arg.walk()
        yield self

    @property
    def logical(self) -> bool:
        return self.op in LOGICAL or (self.op == "I" and self.args[0].logical)

    def needs(self) -> set[str]:
        """The columns without which it is missing whatever the others hold, as in R."""
        if self.op == "column":
            return {self.value}
        parts = [arg.needs() for arg in self.args]
        if self.op == "ifelse":
            return parts[0] | (parts[1] & parts[2])
        if self.op in ("&", "|"):
            return set.intersection(*parts)
        return set() if self.op == "in" else set().union(*parts)


def column_node(name: str) -> Node:
    if not 0 < len(name) <= MAX_NAME or not name.isprintable():
        raise FedstanError(
            f"The column name {name[:40]!r} is empty, too long or holds control characters. Rename it."
        )
    return Node("column", name, value=name)


def tokenize(formula: str) -> list[Token]:
    tokens, at, depth = [], 0, 0
    formula = formula.rstrip()
    while at < len(formula):
        found = _TOKEN.match(formula, at)
        if found is None or found.lastgroup is None:
            raise FedstanError(
                f"The formula cannot be read from {formula[at:].lstrip()[:20]!r}. Close every quote, and "
                "put a column name with unusual characters in backticks, as in `waist (cm)`."
            )
        token = Token(found.lastgroup, found[found.lastgroup])
        if token.kind == "symbol":
            depth += (token.text in "([") - (token.text in ")]")
        if depth > MAX_DEPTH:
            raise FedstanError(f"The formula nests brackets more than {MAX_DEPTH} deep. Simplify it.")
        if depth < 0:
            break
        tokens.append(token)
        at = found.end()
    if depth:
        raise FedstanError("The brackets in the formula do not match. Close each one that is opened.")
    return tokens


def parse_variable(tokens: list[Token]) -> Node:
    """Read a column name or one call."""
    if len(tokens) > _MAX_TOKENS:
        raise FedstanError("One term of the formula is too long. Compute it as a column of the data.")
    node = _Reader(tokens).read()
    if not any(part.op == "column" for part in node.walk()):
        raise FedstanError(f"The term {node.text} uses no column. Remove it from the formula.")
    return node


class _Reader:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.written = "".join(token.text for token in tokens)[:80]
        self.slots: dict[str, Token] = {}

    def refuse(self, reason: str) -> FedstanError:
        return FedstanError(
            Notice("The formula cannot use {written!r}: {reason}.", written=self.written, reason=reason)
        )

    def read(self) -> Node:
        words = []
        for token, following in zip(self.tokens, [*self.tokens[1:], None], strict=True):
            if token.kind == "symbol":
                words.append(_SPELLING.get(token.text, token.text))
                continue
            if token.kind == "name" and following in (Token("symbol", "("), Token("symbol", "=")):
                token = Token("word", token.text)
            words.append(f"v{len(words)}")
            self.slots[words[-1]] = token
        try:
            tree = ast.parse(" ".join(words), mode="eval").body
        except SyntaxError:
            raise self.refuse("check its operators and commas, and put unusual names in backticks") from None
        layer: list[ast.AST] = [tree]
        for _ in range(_MAX_CHAIN):
            layer = [child for parent in layer for child in ast.iter_child_nodes(parent)]
        if layer:
            raise self.refuse("it chains too many operations; compute it as a column of the data")
        return self.node(tree, top=True)

    def spell(self, tree: ast.expr) -> str:
        def original(found: re.Match[str]) -> str:
            if found[0] not in self.slots:
                return {"and": "&", "or": "|", "not ": "!", "@": "%in%"}[found[0]]
            kind, text = self.slots[found[0]]
            if kind == "string":
                return repr(text[1:-1])
            return f"`{text}`" if kind == "quoted" and not re.fullmatch(_NAME, text) else text

        return re.sub(r"v\d+|and|or|not |@", original, ast.unparse(tree))

    def node(self, tree: ast.expr, *, top: bool = False, text_allowed: bool = False) -> Node:
        match tree:
            case ast.Name(id=slot):
                return self.leaf(self.slots[slot], text_allowed)
            case ast.Call(func=ast.Name(id=slot)):
                return self.call(self.slots[slot].text, tree, top)
            case ast.UnaryOp(op=ast.UAdd()):
                op, args = "I", [self.node(tree.operand)]
            case ast.UnaryOp(op=ast.USub() | ast.Not()):
                op, args = "!" if isinstance(tree.op, ast.Not) else "negate", [self.node(tree.operand)]
            case ast.BinOp(op=ast.MatMult()):
                return self.membership(tree)
            case ast.BinOp() if type(tree.op) in _OPERATORS:
                op, args = _OPERATORS[type(tree.op)], [self.node(tree.left), self.node(tree.right)]
                if op == "**" and not self.small_power(args[1]):
                    raise self.refuse(f"a power is one number from -{MAX_POWER} to {MAX_POWER}, or a column")
            case ast.BoolOp():
                op, args = _OPERATORS[type(tree.op)], [self.node(value) for value in tree.values]
            case ast.Compare(ops=[comparison], comparators=[right]):
                op = _OPERATORS[type(comparison)]
                args = [self.node(side, text_allowed=op in ("==", "!=")) for side in (tree.left, right)]
                args.sort(key=lambda arg: arg.op == "text")
                if args[1].op == "text" and args[0].op != "column":
                    raise self.refuse("text can only be compared with a column")
            case _:
                raise self.refuse("only arithmetic, single comparisons and the listed functions are allowed")
        return Node(op, self.spell(tree), tuple(args))

    def membership(self, tree: ast.BinOp) -> Node:
        """`x %in% c(a, b)` is `x == a | x == b`, but false where x is missing."""
        inner, values = self.node(tree.left), self.constant(tree.right)
        values = values if isinstance(values, tuple) else (values,)
        kinds = set(map(type, values))
        if isinstance(tree.left, ast.BinOp) or kinds not in ({str}, {float}):
            raise self.refuse(
                "write x %in% c(1, 2) or x %in% c('a', 'b'), with any arithmetic on x inside I()"
            )
        if kinds == {str} and inner.op != "column":
            raise self.refuse("text can only be compared with a column")
        leaves = (Node("text" if kinds == {str} else "number", repr(value), value=value) for value in values)
        tests = tuple(Node("==", f"{inner.text} == {leaf.text}", (inner, leaf)) for leaf in leaves)
        return Node("in", self.spell(tree), tests)

    def small_power(self, power: Node) -> bool:
        parts = list(power.walk())
        if any(part.op == "column" for part in parts):
            return True
        return all(part.op != "**" and abs(part.value or 0) <= MAX_POWER for part in parts)

    def leaf(self, token: Token, text_allowed: bool) -> Node:
        kind, text = token
        if kind == "string":
            if not text_allowed:
                raise self.refuse("quoted text can only follow == or !=; put column names in backticks")
            return Node("text", text, value=text[1:-1])
        if kind == "number":
            if not math.isfinite(float(text)):
                raise self.refuse("a number in it is too large")
            return Node("number", text, value=float(text))
        if kind == "name" and text in _TRUTH:
            return Node("number", text, value=_TRUTH[text])
        return column_node(text)

    def call(self, name: str, tree: ast.Call, top: bool) -> Node:
        if name.startswith("np.") and name[3:] in FUNCTIONS:
            name = name[3:]
        if name not in _CALLS:
            raise self.refuse(
                f"{name[:40]!r} is not an allowed function. They are {', '.join(_CALLS)}. A column name "
                "with brackets goes in backticks"
            )
        if name in _OUTERMOST and not top:
            raise self.refuse(f"{name}() cannot stand inside another function")
        if name in _SEVERAL:
            return self.of_several(name, tree)
        allowed = _WHOLE_TERMS.get(name, ())
        given = [(self.slots[key.arg].text if key.arg else "", key.value) for key in tree.keywords]
        given += list(zip(allowed, tree.args[1:], strict=False))
        keys = [key for key, _ in given]
        if not 1 <= len(tree.args) <= 1 + len(allowed) or len(set(keys) & set(allowed)) < len(keys):
            raise self.refuse(f"write {name}({', '.join(['x', *(f'{key}=...' for key in allowed)])})")
        inner = self.node(tree.args[0])
        if name == "C" and inner.op != "column" and not inner.logical:
            raise self.refuse(Notice("{C:call}() takes a column or a comparison"))
        options = {key: self.constant(value) for key, value in given}
        if name == "cut":
            if any(part.op in ("center", "scale", "text") for part in inner.walk()):
                raise self.refuse("cut() takes a column of numbers, or arithmetic on such columns")
            options = cuts.checked(options, self.refuse)
        else:
            self.check_options(name, options)
        return Node(name, self.spell(tree), (inner,), options=tuple(options.items()))

    def of_several(self, name: str, tree: ast.Call) -> Node:
        form, fewest, most = _SEVERAL[name]
        if tree.keywords or not fewest <= len(tree.args) <= most:
            raise self.refuse(f"write {form}, without naming the arguments")
        args = tuple(self.node(arg, text_allowed=name == "ifelse") for arg in tree.args)
        if any(arg.op == "text" for arg in args):
            raise self.refuse("ifelse() gives numbers. For categories, use the comparison itself, or cut()")
        if name == "strata" and any(arg.op != "column" for arg in args):
            raise self.refuse("strata() takes columns, as in strata(centre, sex)")
        return Node(name, self.spell(tree), args)

    def constant(self, tree: ast.expr) -> Any:
        match tree:
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return tuple(map(self.constant, items))
            case ast.Call(func=ast.Name(id=slot), args=items, keywords=[]) if self.slots[slot].text == "c":
                return tuple(map(self.constant, items))
        node = self.node(tree, text_allowed=True)
        if node.text.removeprefix("-") in ("Inf", "inf", "np.inf"):
            return -math.inf if node.op == "negate" else math.inf
        if node.op == "negate" and node.args[0].op == "number":
            return -float(node.args[0].value)
        if node.op not in ("number", "text"):
            raise self.refuse("its options must be plain numbers or quoted text, as in df=4 or ref='Male'")
        return node.value

    def check_options(self, name: str, options: dict[str, Any]) -> None:
        for key, limit in (("degree", MAX_DEGREE), ("df", MAX_TERMS)):
            if key in options:
                if not isinstance(options[key], float) or options[key] not in range(1, limit + 1):
                    raise self.refuse(f"{key} must be a whole number from 1 to {limit}")
                options[key] = int(options[key])
        for key in ("knots", "boundary"):
            if key in options:
                values = options[key] if isinstance(options[key], tuple) else (options[key],)
                finite = all(isinstance(value, float) and math.isfinite(value) for value in values)
                if not finite or len(set(values)) < len(values):
                    example = (
                        Notice("{knots:option}", knots=[40, 60])
                        if key == "knots"
                        else Notice("{boundary:option}", boundary=[40, 60])
                    )
                    raise self.refuse(f"{key} must be a list of different numbers, as in " + example)
                options[key] = tuple(sorted(values))
        if len(options.get("boundary", (0, 1))) != 2:
            raise self.refuse(
                Notice(
                    "{boundary:name} must be two numbers, as in {boundary:option}",
                    boundary=[20, 80],
                )
            )
        if not isinstance(options.get("raw", False), bool):
            raise self.refuse(Notice("raw must be {yes:value} or {no:value}", yes=True, no=False))
        if isinstance(options.get("ref"), tuple):
            raise self.refuse("ref must be one level")
        if "df" in options and "knots" in options:
            raise self.refuse("give df or knots, not both")
        if name == "bs" and options.get("df", MAX_TERMS) < options.get("degree", 3):
            raise self.refuse("df must be at least the degree, which is 3 by default")


def width(node: Node) -> int:
    """Count the columns of a numeric variable."""
    if node.op == "poly":
        return node.option("degree", 1)
    if node.op in ("bs", "ns"):
        return node.option("df", len(node.option("knots", ())) + knotless_width(node))
    return 1


def knotless_width(spline: Node) -> int:
    return spline.option("degree", 3) if spline.op == "bs" else 1
