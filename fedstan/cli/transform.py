"""Arithmetic on coefficients, for `--transform`. The text is parsed and walked, never run."""

import ast
import math
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

from fedstan.errors import FedstanError

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
}
_FUNCTIONS: dict[str, Callable[[float], float]] = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt}


def arithmetic(texts: Sequence[str]) -> Callable[[Any], dict[str, float]]:
    """A function of the coefficients, by term, that gives each expression's value.

    Examples
    --------
    >>> arithmetic(["10 * age"])({"age": 0.5})
    {'10 * age': 5.0}
    """
    parts = {text: _parsed(text) for text in texts}
    return lambda params: {text: part(params) for text, part in parts.items()}


def _parsed(text: str) -> Callable[[Any], float]:
    source = re.sub(r"`([^`]+)`", lambda match: repr(match[1]), text).strip()
    try:
        return _walk(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError):
        raise FedstanError(
            f"--transform has {text!r}. Use terms (in backticks if need be), numbers, + - * / **, and "
            f"{', '.join(_FUNCTIONS)}."
        ) from None


def _walk(node: ast.expr) -> Callable[[Any], float]:
    match node:
        case ast.Name(id=term) | ast.Constant(value=str(term)):
            return lambda params: float(params[term])
        case ast.Constant(value=int(value) | float(value)):
            return lambda params: float(value)
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            function, operands = _OPERATORS[type(sign)], [operand]
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
            function, operands = _OPERATORS[type(operation)], [left, right]
        case ast.Call(func=ast.Name(id=name), args=[operand], keywords=[]) if name in _FUNCTIONS:
            function, operands = _FUNCTIONS[name], [operand]
        case _:
            raise ValueError(node)
    parts = list(map(_walk, operands))
    return lambda params: function(*(part(params) for part in parts))
