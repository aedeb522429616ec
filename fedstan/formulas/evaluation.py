"""A site's checked columns, and the values of a formula's trees on them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.formulas import cuts
from fedstan.formulas.bases import polynomial_basis, spline_basis
from fedstan.formulas.coding import (
    ColumnCoding,
    Constant,
    Factor,
    Polynomial,
    Scaling,
    Spline,
    level_position,
    levels_of,
)
from fedstan.formulas.expression import FUNCTIONS, LOGICAL, Node

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in FUNCTIONS},
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "negate": np.negative,
    "==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater,
    ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or, "!": np.logical_not,
    "pmin": np.minimum, "pmax": np.maximum,
}  # fmt: skip


@dataclass
class Rows:
    """A site's columns under a coding. `keep` is applied on use, so that one copy exists at a time."""

    total: int
    keep: Array | None = None
    numbers: dict[str, Array] = field(default_factory=dict)
    codes: dict[str, Array] = field(default_factory=dict)
    left_out: dict[str, Array] = field(
        default_factory=dict
    )  # the positions of the rows that each reason costs
    outside: Array | None = None  # rows that are no part of the sample, whose missing cells are not counted

    @property
    def used(self) -> int:
        return self.total if self.keep is None else int(np.count_nonzero(self.keep))

    @property
    def dropped(self) -> dict[str, int]:
        return {reason: len(rows) for reason, rows in self.left_out.items()}

    def kept(self, values: Array) -> Array:
        return values if self.keep is None else values[self.keep]

    def number(self, name: str) -> Array:
        return self.kept(self.numbers[name]).astype(np.float64, copy=False)

    def drop(self, reason: str, gone: Array) -> None:
        """The one way in which a row leaves the model."""
        if gone.any():
            self.left_out[reason] = np.flatnonzero(gone)
            self.keep = ~gone if self.keep is None else self.keep & ~gone


@dataclass
class Evaluator:
    rows: Rows
    columns: Mapping[str, ColumnCoding]
    constants: Mapping[str, Constant]

    def finite(self, node: Node) -> Array:
        """Evaluate a numeric expression on the rows in use."""
        if node.op == "column":
            return self.rows.number(node.value)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._value(node), self.rows.used)
        return _checked(values, node.text)

    def _value(self, node: Node) -> Any:
        if node.op == "column":
            return self.rows.number(node.value)
        if node.op == "number":
            return np.float64(node.value)
        if node.args[-1].op == "text":
            name = node.args[0].value
            level = level_position(node.args[1].value, self.columns[name].levels, node.text)
            return _OPERATIONS[node.op](self.rows.kept(self.rows.codes[name]), level).astype(np.float64)
        args = [self._value(arg) for arg in node.args]
        if node.op in ("I", "offset"):
            return args[0]
        if node.op == "ifelse":
            return np.where(np.isnan(args[0]), np.nan, np.where(args[0] != 0, args[1], args[2]))
        if isinstance(scaling := self.constants.get(node.text), Scaling):
            return (args[0] - scaling.center) / scaling.scale
        operation = _OPERATIONS[node.op]
        values = operation(args[0]) if len(args) == 1 else reduce(operation, args)
        if node.op in LOGICAL:
            # A comparison must not turn an undefined value into False.
            return np.where(reduce(np.logical_or, map(np.isnan, args)), np.nan, values)
        return values

    def codes(self, node: Node) -> Array:
        """Each row's position among the levels of a factor."""
        if node.op == "cut":
            return cuts.intervals(self.finite(node.args[0]), dict(node.options))
        inner = node.args[0] if node.op == "C" else node
        if inner.op == "column":
            return self.rows.kept(self.rows.codes[inner.value])
        return self.finite(inner).astype(np.intp)

    def offset(self, nodes: Sequence[Node]) -> Array | None:
        return np.sum([self.finite(node) for node in nodes], axis=0) if nodes else None

    def basis(self, node: Node) -> list[Array]:
        x, constant = self.finite(node.args[0]), self.constants.get(node.text)
        if isinstance(constant, Spline):
            return spline_basis(x, node, constant)
        if isinstance(constant, Polynomial):
            return polynomial_basis(x, constant)
        return [x ** (power + 1) for power in range(node.option("degree", 1))]

    def matrix(self, products: Mapping[str, tuple[Factor, ...]]) -> Array:
        x = np.empty((self.rows.used, len(products)), order="F")
        bases: dict[str, list[Array]] = {}

        def values(node: Node, position: int) -> Array:
            if levels_of(node, self.columns):
                return self.codes(node) == position
            if node.op not in ("poly", "bs", "ns"):
                return self.finite(node)
            if node.text not in bases:
                bases[node.text] = self.basis(node)
            return bases[node.text][position]

        with np.errstate(all="ignore"):
            for out, (term, factors) in zip(x.T, products.items(), strict=True):
                out[:] = values(*factors[0]) if factors else 1.0
                for factor in factors[1:]:
                    out *= values(*factor)
                if len(factors) > 1 or (factors and factors[0].node.text in bases):
                    _checked(out, term)
        return x


def _checked(values: Array, name: str) -> Array:
    bad = len(values) - np.count_nonzero(np.isfinite(values))
    if bad:
        raise FedstanError(
            f"{name} is infinite or undefined in {bad} of {len(values)} rows, as with the logarithm of zero "
            "or a division by zero. Change the transform, or declare the values that cause it with missing=."
        )
    return values
