"""One site's data, with that site's own reading options."""

import codecs
import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.tables.readers import is_pandas, is_polars
from fedstan.tables.sheet import Reading

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Source: TypeAlias = Union[str, os.PathLike[str], "pd.DataFrame", "pl.DataFrame", "Loaded"]
# From the columns of the rows that lack a value, and each one's person, to those rows that weights must not describe.
Guard: TypeAlias = Callable[[Array, Array | None], Array]


class Loaded:
    """Columns that have been read already."""


@dataclass(frozen=True)
class Drawing:
    """The columns that say how the rows were drawn, and what is to make up for missing values."""

    weights: str | None = None
    cluster_by: str | None = None
    stratify_by: str | None = None
    lonely_psu: str = "fail"
    incomplete: str = "drop"
    imputed_by: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weights, self.cluster_by, self.stratify_by) if name is not None]


class Table:
    """One site's data, and how to read it. Nothing is read until a model needs it.

    Parameters
    ----------
    source
        A path to a local file, or a pandas or polars frame.
    join
        Further files or frames about the same people, matched on `id`.
    id
        The column that identifies a person. PLINK's ``IID`` is used when every table has one.
    rename
        ``{"the site's column name": "the model's"}``.
    levels
        ``{"column": {"the site's value": "the model's"}}``.
    missing
        ``{"column": [codes that mean missing]}``.
    unseen
        What to do with rows whose level the target never saw: "refuse", or "drop" and count them.
    flip
        Genotype columns that count the other allele, to be read as 2 minus the count.
    sheet
        The worksheet, when a workbook has several.
    encoding, separator, decimal
        For text files, when they cannot be told from the file.
    skip
        The number of lines above the header, when it is not found unaided.
    skip_under
        The number of rows under the header that describe the columns, such as their questions or units.
    adjust_for
        Terms that only this site has, such as ``["PC1", "C(centre)"]``. They are fitted here, and neither their
        values nor their coefficients leave.
    weights
        The column of sampling weights. Only their ratios matter, and a row of weight 0 is left out.
    cluster_by
        The column that groups rows which are not independent: relatives, repeated visits, or a survey's primary
        sampling units.
    stratify_by
        The column of a survey's strata. Clusters may be numbered afresh in each.
    lonely_psu
        What a stratum with one cluster adds to the variance, as in R's survey: "fail" refuses it; "certainty" adds
        nothing; "adjust" adds its distance from the mean of all clusters; "average" adds the other strata's average.
    incomplete
        What to do with rows that lack a predictor: "drop" them, or "weight" each complete row by the inverse of its
        chance of being complete, given the outcome and the model's other columns.
    imputed_by
        The column that numbers completed copies of the rows, such as mice's ``".imp"``. Copy 0, if there is one, is the
        original. Each copy is fitted, and Rubin's rules make one result of them.
    genotypes
        A .bed, .pgen or .bgen file, or a list of them, whose people are matched on `id`. A formula may then name a
        variant and the allele to count, as in ``rs7903146_T``.

    Examples
    --------
    >>> leeds = Table("leeds.csv", rename={"gender": "sex"}, missing={"age": [-9, 999]})
    """

    adjust_for: tuple[str, ...] = ()
    drawing = Drawing()
    genotypes: tuple[str | os.PathLike[str], ...] = ()
    _left_out: tuple[Any, ...] = ()
    _guard: Guard | None = None

    def __init__(
        self,
        source: Source,
        *,
        join: Sequence[Source] = (),
        id: str | None = None,
        rename: Mapping[str, str] | None = None,
        levels: Mapping[str, Mapping[Any, Any]] | None = None,
        missing: Mapping[str, Sequence[Any]] | None = None,
        unseen: Literal["refuse", "drop"] = "refuse",
        flip: Sequence[str] = (),
        sheet: str | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        skip: int | None = None,
        adjust_for: Sequence[str] = (),
        weights: str | None = None,
        cluster_by: str | None = None,
        stratify_by: str | None = None,
        skip_under: int | None = None,
        lonely_psu: Literal["fail", "certainty", "adjust", "average"] = "fail",
        incomplete: Literal["drop", "weight"] = "drop",
        imputed_by: str | None = None,
        genotypes: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        self.source = source
        self.join = _several(join)
        for item in (source, *self.join):
            if not _is_source(item):
                raise FedstanError(
                    f"Data must be a path or a pandas or polars DataFrame, not {type(item).__name__}."
                )
        self.genotypes = _several(genotypes)
        if not all(isinstance(path, str | os.PathLike) for path in self.genotypes):
            raise FedstanError(
                Notice(
                    "{genotypes:option} must be a path, or a list of paths. A frame goes in {join:option}."
                )
            )
        self.id = id
        self.rename = _by_column(Notice("{rename:option}"), rename, {"gender": "sex"}, str)
        self.levels = _by_column(Notice("{levels:option}"), levels, {"sex": {"M": "Male"}}, Mapping)
        codes = _by_column(Notice("{missing:option}"), missing, {"age": [-9, 999]}, object)
        self.missing = {name: _several(values) for name, values in codes.items()}
        self.unseen = unseen
        self.flip, self.adjust_for = _several(flip), _several(adjust_for)
        usable = all(isinstance(term, str) and term.strip() for term in self.adjust_for)
        terms = Notice("a list of terms, such as {terms:value}", terms=["PC1", "C(centre)"])
        _require(usable, Notice("{adjust_for:option}"), terms, adjust_for)
        _require(unseen in ("refuse", "drop"), Notice("{unseen:option}"), "'refuse' or 'drop'", unseen)
        _require(
            all(isinstance(name, str) for name in self.flip),
            Notice("{flip:option}"),
            "a list of column names",
            flip,
        )
        for option, value in (
            (Notice("{id:option}"), id),
            (Notice("{sheet:option}"), sheet),
            (Notice("{encoding:option}"), encoding),
            (Notice("{separator:option}"), separator),
        ):
            _require(value is None or isinstance(value, str), option, "text", value)
        known = lonely_psu in ("fail", "certainty", "adjust", "average")
        _require(
            known, Notice("{lonely_psu:option}"), "'fail', 'certainty', 'adjust' or 'average'", lonely_psu
        )
        _require(
            incomplete in ("drop", "weight"), Notice("{incomplete:option}"), "'drop' or 'weight'", incomplete
        )
        self.drawing = Drawing(weights, cluster_by, stratify_by, lonely_psu, incomplete, imputed_by)
        for option, value in (
            (Notice("{weights:option}"), weights),
            (Notice("{cluster_by:option}"), cluster_by),
            (Notice("{stratify_by:option}"), stratify_by),
            (Notice("{imputed_by:option}"), imputed_by),
        ):
            if not isinstance(value, str | None):  # not shown: it may be a column of data
                raise FedstanError(
                    option + f" must be the name of a column, not of type {type(value).__name__}."
                )
        self.reading = _reading(sheet, encoding, separator, decimal, skip, skip_under)

    def __repr__(self) -> str:
        # Never the rows: a repr ends up in logs and tracebacks.
        path = isinstance(self.source, str | os.PathLike)
        return f"Table({str(self.source)!r})" if path else "Table(<in memory>)"


Data: TypeAlias = Union[Table, str, os.PathLike[str], "pd.DataFrame", "pl.DataFrame"]


def as_table(data: Data) -> Table:
    return data if isinstance(data, Table) else Table(data)


def without_rows(data: Data, positions: Any) -> Table:
    """The table as though it had never held the rows at these positions."""
    table = copy.copy(as_table(data))
    table._left_out = (*table._left_out, positions)
    return table


def rows_left_out(table: Table) -> tuple[Any, ...]:
    return table._left_out


def _no_one(features: Array, person: Array | None) -> Array:
    return np.zeros(len(features), bool)


def guarded(data: Data, guard: Guard = _no_one) -> Table:
    """The table as a step reads it that writes a file: under disclosure rules, and one imputed copy at a time."""
    table = copy.copy(as_table(data))
    table._guard = guard
    return table


def with_source(data: Data, source: Loaded) -> Table:
    table = copy.copy(as_table(data))
    table.source = source
    return table


def guard_of(table: Table) -> Guard | None:
    return table._guard


def dropping_unseen(data: Data) -> Table:
    table = copy.copy(as_table(data))
    table.unseen = "drop"
    return table


def _is_source(item: object) -> bool:
    return isinstance(item, str | os.PathLike | Loaded) or is_pandas(item) or is_polars(item)


def _several(given: Any) -> tuple[Any, ...]:
    if given is None:
        return ()
    return tuple(given) if isinstance(given, Iterable) and not _is_source(given) else (given,)


def _require(holds: object, option: Notice, rule: str, value: object) -> None:
    if not holds:
        given = Notice("{value:value}", value=value) if len(repr(value)) <= 80 else repr(value)[:80]
        raise FedstanError(option + Notice(" must be {rule}, not {given}.", rule=rule, given=given))


def _by_column(option: Notice, given: Any, example: dict, kind: type) -> dict[str, Any]:
    given = {} if given is None else given
    fits = isinstance(given, Mapping) and all(isinstance(value, kind) for value in given.values())
    rule = Notice("{a dictionary:call} by column, such as {example:value}", example=example)
    _require(fits, option, rule, given)
    return {str(name): value for name, value in given.items()}


def _reading(
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    skip: Any,
    skip_under: Any,
) -> Reading:
    if encoding is not None:
        try:
            codecs.lookup(encoding)
        except (LookupError, ValueError):
            _require(False, Notice("{encoding:option}"), "an encoding such as 'utf-8' or 'cp1252'", encoding)
    separator = "\t" if separator in ("tab", r"\t") else separator
    one_character = separator is None or (len(separator) == 1 and separator not in '"\r\n')
    _require(one_character, Notice("{separator:option}"), "one character, or 'tab'", separator)
    _require(decimal in (None, ".", ","), Notice("{decimal:option}"), "'.' or ','", decimal)
    return Reading(
        sheet,
        encoding,
        separator,
        decimal,
        _lines(Notice("{skip:option}"), skip),
        _lines(Notice("{skip_under:option}"), skip_under),
    )


def _lines(option: Notice, count: Any) -> int | None:
    whole = isinstance(count, int | float | np.integer) and 0 <= count < 10**9 and count == int(count)
    _require(count is None or whole, option, "a whole number of lines", count)
    return None if count is None else int(count)
