"""The target's frozen coding: all that a source needs to build the same design columns."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from fedstan.common.records import Number, Record, Since
from fedstan.errors import FedstanError
from fedstan.formulas.expression import MAX_DEGREE, MAX_NAME, MAX_TERMS, Node, knotless_width, width
from fedstan.formulas.formula import MAX_COLUMNS, MAX_LENGTH, Formula, columns_of, parse, too_many_terms
from fedstan.notice import Notice
from fedstan.tables.columns import TRUTH_LEVELS, label, listing, match_labels, tidy
from fedstan.tables.labels import MAX_LABEL

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME)]
Text = Annotated[str, Field(min_length=1, max_length=MAX_LENGTH)]
Positive = Annotated[float, Field(strict=True, ge=1e-150, le=1e150)]
Flag = Annotated[bool, Field(strict=True)]


class ColumnCoding(Record):
    """A column that every site must hold. An "ordered" one is a rank outcome, with levels lowest first."""

    name: Name
    kind: Literal["number", "text", "logical", "ordered"]
    levels: tuple[Name, ...] = Field(default=(), max_length=MAX_LENGTH // 4)
    location: Number | None = None
    scale: Positive | None = None
    two_valued: Flag = False
    label: Annotated[str | None, Since(3)] = Field(
        default=None, min_length=1, max_length=MAX_LABEL, description="Its label in the target's file"
    )
    any_value: Annotated[Flag, Since(3)] = Field(
        default=False,
        description="Whether `levels` are only the values that the formula names, and any other is allowed",
    )
    may_be_missing: Annotated[Flag, Since(3)] = Field(
        default=False, description="Whether a row that lacks it is kept wherever the formula does not need it"
    )
    one_is_censored: Annotated[Flag, Since(3)] = Field(
        default=False,
        description="Of an event: whether the target writes 1 for a censored time and 2 for an event",
    )
    empty_bands: Annotated[tuple[tuple[Text, Name], ...], Since(3)] = Field(
        default=(),
        max_length=MAX_LENGTH // 2,
        description="Each cut() of it, with an interval that holds no row of the target",
    )
    cause: Annotated[int | None, Since(3)] = Field(
        default=None,
        strict=True,
        ge=1,
        description="Of a status: the event's code, with which others but 0 compete",
    )


class Scaling(Record):
    """A call of center() or scale(): (x - center) / scale."""

    name: Text
    center: Number
    scale: Positive


class Polynomial(Record):
    """An orthogonal polynomial, by the three-term recurrence of its columns."""

    name: Text
    centers: tuple[Number, ...] = Field(min_length=1, max_length=MAX_DEGREE)
    norms: tuple[Positive, ...] = Field(min_length=2, max_length=MAX_DEGREE + 1)


class Spline(Record):
    """The interior and boundary knots of a call of bs() or ns()."""

    name: Text
    knots: tuple[Number, ...] = Field(max_length=MAX_TERMS)
    boundary: tuple[Number, Number]


Constant = Scaling | Polynomial | Spline


class Coding(Record):
    """How the target turned its table into design columns."""

    formula: Text
    dot: tuple[Name, ...] = Field(default=(), max_length=MAX_COLUMNS)
    outcome: Text
    outcome_kind: Literal["numeric", "ordered"]
    intercept: Flag
    terms: tuple[Text, ...] = Field(min_length=1, max_length=MAX_TERMS)
    extra: tuple[Name, ...] = Field(default=(), max_length=MAX_TERMS)
    columns: tuple[ColumnCoding, ...] = Field(min_length=1, max_length=MAX_COLUMNS + MAX_TERMS)
    scalings: tuple[Scaling, ...] = Field(default=(), max_length=MAX_COLUMNS)
    polynomials: tuple[Polynomial, ...] = Field(default=(), max_length=MAX_TERMS)
    splines: tuple[Spline, ...] = Field(default=(), max_length=MAX_TERMS)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        # A ValueError lets pydantic say where in the enclosing file the fault is.
        try:
            layout(self)
        except FedstanError as error:
            raise ValueError(str(error)) from None
        return self

    @property
    def cause(self) -> int | None:
        return next((column.cause for column in self.columns if column.cause), None)

    def describe(self) -> list[str]:
        """State in plain sentences everything that the coding holds."""
        return list(_sentences(self))


class Factor(NamedTuple):
    """One multiplicand of a design column: a level's indicator, or a column of a numeric variable."""

    node: Node
    position: int


class Layout(NamedTuple):
    formula: Formula
    columns: dict[str, ColumnCoding]
    constants: dict[str, Constant]
    products: dict[str, tuple[Factor, ...]]

    @property
    def needed(self) -> list[str]:
        """Every column that a site must hold."""
        return self.formula.to_read(self.columns)


def levels_of(node: Node, columns: Mapping[str, ColumnCoding]) -> tuple[str, ...]:
    """The levels of a variable, or none if it is numeric."""
    if node.op == "cut":
        empty = columns[columns_of([node])[0]].empty_bands
        return tuple(band for band in node.option("labels") if (node.text, band) not in empty)
    inner = node.args[0] if node.op == "C" else node
    if inner.logical:
        return TRUTH_LEVELS
    if inner.op == "column" and (node.op == "C" or columns[inner.value].kind != "number"):
        return columns[inner.value].levels
    return ()


def level_position(value: object, levels: Sequence[str], where: str) -> int:
    position = match_labels([label(value)], levels)[0]
    if position < 0:
        raise FedstanError(
            f"{where} names the level {label(value)!r}, which the target's rows do not hold. "
            f"Choose from {listing(levels)}."
        )
    return position


def _choices(node: Node, levels: Sequence[str], contrast: bool) -> list[tuple[str, Factor]]:
    if not levels:
        if node.op in ("poly", "bs", "ns"):
            return [(f"{node.text}[{at + 1}]", Factor(node, at)) for at in range(width(node))]
        return [(node.text, Factor(node, 0))]
    if len(levels) < 2:
        raise FedstanError(
            Notice("{term:term} is constant: it has one level. Remove it from the formula.", term=node.text)
        )
    first = level_position(node.option("ref", levels[0]), levels, node.text)
    others = [at for at in range(len(levels)) if at != first]
    if contrast:
        return [(f"{node.text}[T.{levels[at]}]", Factor(node, at)) for at in others]
    return [(f"{node.text}[{levels[at]}]", Factor(node, at)) for at in (first, *others)]


def design_products(
    formula: Formula, columns: Mapping[str, ColumnCoding], intercept: bool
) -> dict[str, tuple[Factor, ...]]:
    """Name each design column and say what it is the product of, by the rules of R's model.matrix."""
    products: list[tuple[str, tuple[Factor, ...]]] = []
    if intercept and formula.intercept:
        products.append(("Intercept", ()))
    needs_constant = intercept and not formula.intercept
    earlier: list[set[str]] = [set()]
    for term in formula.terms:
        names, choices = {node.text for node in term}, []
        for node in term:
            levels = levels_of(node, columns)
            contrast = any(names - {node.text} <= other for other in earlier)
            if levels and needs_constant:
                contrast = needs_constant = False
            choices.append(_choices(node, levels, contrast))
        earlier.append(names)
        if len(products) + math.prod(map(len, choices)) > MAX_TERMS:
            raise too_many_terms()
        for chosen in itertools.product(*reversed(choices)):
            parts, factors = zip(*reversed(chosen), strict=True)
            products.append((":".join(parts), factors))
    if not products:
        raise FedstanError("The formula has no predictor, and this model has no intercept. Add a predictor.")
    if len(dict(products)) < len(products):
        raise FedstanError("Two design columns would have the same name. Rename the column that clashes.")
    return dict(products)


def constant_type(node: Node) -> type[Constant] | None:
    if node.op == "poly":
        return None if node.option("raw") else Polynomial
    if node.op in ("bs", "ns"):
        return Spline
    return Scaling if node.op in ("center", "scale") else None


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise FedstanError(f"The coding is inconsistent in {what}. Ask the target for a new broadcast.")


def _column_fits(column: ColumnCoding, uses: set[str], is_outcome: bool, ranked: bool) -> bool:
    levels = column.levels
    if len(set(levels)) < len(levels) or any(tidy(text) != text or not text.isprintable() for text in levels):
        return False
    if not f"{column.name}{column.label}".isprintable() or (column.location is None) != (
        column.scale is None
    ):
        return False
    if column.kind != "number" and (column.scale is not None or column.two_valued):
        return False
    if len(levels) > MAX_TERMS + 1 and not column.any_value:
        return False
    if is_outcome and column.kind != ("ordered" if ranked else "number"):
        return False
    return {
        "ordered": is_outcome,
        "number": "text" not in uses and bool(levels) == ("C" in uses),
        "text": "number" not in uses and bool(levels),
        "logical": levels == TRUTH_LEVELS,
    }[column.kind]


def _reading_fits(column: ColumnCoding, formula: Formula) -> bool:
    name = column.name
    cuts = (node for node in formula.variables if node.op == "cut" and columns_of([node])[0] == name)
    compared = column.kind == "text" and formula.uses.get(name) == {"text"}
    return (
        (not column.any_value or (compared and column.levels == formula.named(name)))
        and (not column.may_be_missing or name in formula.may_be_missing)
        and (not (column.one_is_censored or column.cause) or name == formula.event)
        and set(column.empty_bands) <= {(node.text, band) for node in cuts for band in node.option("labels")}
    )


def _constant_fits(node: Node, constant: Constant) -> bool:
    if isinstance(constant, Scaling):
        return node.op == "scale" or constant.scale == 1
    if isinstance(constant, Polynomial):
        return len(constant.centers) == len(constant.norms) - 1 == width(node)
    knots = (constant.boundary[0], *constant.knots, constant.boundary[1])
    return (
        all(low < high for low, high in itertools.pairwise(knots))
        and len(constant.knots) == width(node) - knotless_width(node)
        and node.option("knots", constant.knots) == constant.knots
        and node.option("boundary", constant.boundary) == constant.boundary
    )


@lru_cache(maxsize=256)
def layout(coding: Coding) -> Layout:
    """Derive the design columns from the formula, and check that every other field agrees with it."""
    formula = parse(coding.formula, coding.dot)
    _require(formula.has_dot or not coding.dot, "dot")
    _require(coding.outcome == formula.outcome.text, "its outcome")
    names = list(dict.fromkeys((*formula.columns, *coding.extra)))
    _require([column.name for column in coding.columns] == names, "its list of columns")
    columns = {column.name: column for column in coding.columns}
    for name, column in columns.items():
        uses = formula.uses.get(name, set()) | ({"number"} if name in coding.extra else set())
        is_outcome = formula.outcome.op == "column" and formula.outcome.value == name
        _require(_column_fits(column, uses, is_outcome, coding.outcome_kind == "ordered"), f"column {name!r}")
        _require(_reading_fits(column, formula), f"column {name!r}")
    given: list[Constant] = [*coding.scalings, *coding.polynomials, *coding.splines]
    constants = {constant.name: constant for constant in given}
    needed = {node.text: node for node in formula.nodes if constant_type(node)}
    _require(len(given) == len(needed) and set(constants) == set(needed), "its list of constants")
    for name, node in needed.items():
        _require(type(constants[name]) is constant_type(node) and _constant_fits(node, constants[name]), name)
    for node in formula.nodes:
        if node.args and node.args[-1].op == "text":
            level_position(node.args[1].value, columns[node.args[0].value].levels, node.text)
    products = design_products(formula, columns, coding.intercept)
    _require(tuple(products) == coding.terms, "its terms")
    return Layout(formula, columns, constants, products)


def _all(items: Sequence[object]) -> str:
    return ", ".join(map(repr, items))


def _sentences(coding: Coding) -> Iterator[str]:
    yield f"The formula is {coding.formula!r}."
    if coding.dot:
        yield f"Its dot stands for the target's columns {_all(coding.dot)}."
    use = "as a number" if coding.outcome_kind == "numeric" else "only through its order"
    yield f"The outcome is {coding.outcome!r}, used {use}."
    if strata := parse(coding.formula).strata:
        yield f"Rows are compared only within groups of {_all(strata)}, whose values stay at each site."
    if not coding.intercept:
        yield "The model never has an intercept."
    yield f"The design columns are {_all(coding.terms)}."
    if coding.extra:
        yield f"The objective also reads {_all(coding.extra)}."
    kinds = {"number": "numbers", "text": "categories", "logical": "true or false", "ordered": "the outcome"}
    for column in coding.columns:
        labelled = "" if column.label is None else f", labelled {column.label!r},"
        text = f"Column {column.name!r}{labelled} holds {kinds[column.kind]}"
        if column.any_value:
            text += f", of which the formula names {_all(column.levels)}; any other is allowed"
        elif column.levels:
            text += (
                f", with the levels {_all(column.levels)}{' from low to high' * (column.kind == 'ordered')}"
            )
        if column.two_valued:
            text += ", and takes two values at the target"
        if column.scale is not None:
            text += f"; its rounded mean there is {column.location!r} and its rounded spread {column.scale!r}"
        if column.one_is_censored:
            text += "; the target writes 1 for a censored time and 2 for an event, which are read as 0 and 1"
        if column.cause:
            text += (
                f"; {column.cause} is read as the event (1), 0 as censored, and other codes as competing (2)"
            )
        if column.may_be_missing:
            text += "; it may be missing where the formula does not need it"
        yield text + "."
        for cut, band in column.empty_bands:
            yield f"The interval {band!r} of {cut} holds no row of the target, and so is no level."
    for scaling in coding.scalings:
        spread = (
            "" if scaling.scale == 1 else f", and divides by about its standard deviation, {scaling.scale!r}"
        )
        yield f"{scaling.name} subtracts about the target's mean, {scaling.center!r}{spread}."
    for polynomial in coding.polynomials:
        yield (
            f"{polynomial.name} uses the centres {_all(polynomial.centers)} and the norms "
            f"{_all(polynomial.norms)}. They give, roughly, the target's row count and the variable's first "
            f"{2 * len(polynomial.centers)} moments."
        )
    for spline in coding.splines:
        knots = f"interior knots at {_all(spline.knots)}" if spline.knots else "no interior knots"
        yield (
            f"{spline.name} has {knots} and boundary knots at {_all(spline.boundary)}. Those that the "
            "formula does not state lie near quantiles of the target's values, and are no one person's."
        )
