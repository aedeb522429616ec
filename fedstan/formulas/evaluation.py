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
    levels_of,
)
from fedstan.formulas.expression import FUNCTIONS, LOGICAL, Node
from fedstan.notice import Notice
from fedstan.tables.columns import label, lookup, match_labels

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in FUNCTIONS},
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "negate": np.negative,
    "==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater,
    ">=": np.greater_equal, "!": np.logical_not,
    "pmin": np.minimum, "pmax": np.maximum,
}  # fmt: skip


@dataclass
class Rows:
    """A site's columns under a coding. `keep` is applied on use, so that one copy exists at a time.

    A missing cell is NaN among `numbers` and -1 among `codes`. A row in use has one only where the formula does not
    need it.
    """

    total: int
    keep: Array | None = None
    numbers: dict[str, Array] = field(default_factory=dict)
    codes: dict[str, Array] = field(default_factory=dict)
    left_out: dict[str, Array] = field(
        default_factory=dict
    )  # the positions of the rows that each reason costs
    outside: Array | None = None  # rows that are no part of the sample, whose missing cells are not counted
    # Of a column that may hold any value: its place among those that the formula names, or one past them.
    matches: dict[str, Array] = field(default_factory=dict)

    @property
    def used(self) -> int:
        return self.total if self.keep is None else int(np.count_nonzero(self.keep))

    @property
    def dropped(self) -> dict[str, int]:
        return {reason: len(rows) for reason, rows in self.left_out.items()}

    def kept(self, values: Array) -> Array:
        return values if self.keep is None else values.compress(self.keep, axis=0)

    def number(self, name: str) -> Array:
        return self.kept(self.numbers[name]).astype(np.float64, copy=False)

    def places(self, name: str) -> Array:
        return self.kept(self.matches[name] if name in self.matches else self.codes[name])

    def lacks(self, name: str) -> Array:
        text = name in self.matches or name in self.codes
        return self.places(name) < 0 if text else np.isnan(self.number(name))

    def among_all(self, chosen: Array) -> Array:
        """From a mask of the rows in use to one of all rows."""
        mask = np.zeros(self.total, bool)
        mask[np.s_[:] if self.keep is None else self.keep] = chosen
        return mask

    def note_matches(self, name: str, matches: Array) -> None:
        """Such a column has neither levels of its own nor any number, so nothing can describe its values."""
        self.matches[name], self.numbers[name] = matches, np.broadcast_to(np.nan, self.total)

    def drop(self, reason: str, gone: Array) -> None:
        """The one way in which a row leaves the model."""
        if gone.any():
            positions, earlier = np.flatnonzero(gone), self.left_out.get(reason)
            self.left_out[reason] = positions if earlier is None else np.union1d(earlier, positions)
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
            values = np.broadcast_to(self.value(node), self.rows.used)
        return _checked(values, node.text)

    def known(self, node: Node) -> Array:
        """Likewise, but without the rows that lack it and do not need it."""
        if any(part.op == "column" and self.columns[part.value].may_be_missing for part in node.walk()):
            values = self.value(node)
            return _checked(values if np.isnan(values).all() else values[~np.isnan(values)], node.text)
        return self.finite(node)

    def value(self, node: Node) -> Any:
        """With NaN where R would give NA."""
        if node.op == "column":
            return self.rows.number(node.value)
        if node.op == "number":
            return np.float64(node.value)
        if node.args[-1].op == "text":
            name = node.args[0].value
            level, places = (
                match_labels([label(node.args[1].value)], self.columns[name].levels)[0],
                self.rows.places(name),
            )
            return np.where(places < 0, np.nan, _OPERATIONS[node.op](places, level))
        args = [self.value(arg) for arg in node.args]
        if node.op == "in":
            return reduce(np.logical_or, (arg == 1 for arg in args)).astype(np.float64)
        if node.op in ("&", "|"):
            # One false settles &, and one true settles |, whatever is missing.
            settled = reduce(np.logical_or, (arg == 0 if node.op == "&" else np.abs(arg) > 0 for arg in args))
            unknown = reduce(np.logical_or, map(np.isnan, args))
            return np.where(settled, node.op == "|", np.where(unknown, np.nan, node.op == "&"))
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

    def bands(self, cut: Node) -> Array:
        """Each row's position among all the intervals of a cut(), or -1."""
        return cuts.intervals(self.finite(cut.args[0]), dict(cut.options))

    def codes(self, node: Node) -> Array:
        """Each row's position among the levels of a factor."""
        if node.op == "cut":
            held = levels_of(node, self.columns)
            return lookup(
                [held.index(b) if b in held else -1 for b in node.option("labels")], self.bands(node), -1
            )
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
            Notice(
                "{name} is infinite or undefined in {bad} of {count} rows, as with the logarithm of zero or a "
                "division by zero. Change the transform, or declare the values that cause it with {missing:option}.",
                name=name,
                bad=bad,
                count=len(values),
            )
        )
    return values
