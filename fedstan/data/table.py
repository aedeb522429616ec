"""One site's data, with that site's own reading options."""

import codecs
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union

import numpy as np
import pandas as pd

from fedstan.data.coding import Coding
from fedstan.data.columns import listing, tidy
from fedstan.data.extract import Extract, Wanted, read_extract
from fedstan.data.formula import dot_columns, parse
from fedstan.data.readers import is_polars
from fedstan.data.sheet import Reading
from fedstan.errors import FedstanError, warn

if TYPE_CHECKING:
    import polars as pl

Source: TypeAlias = Union[str, os.PathLike[str], pd.DataFrame, "pl.DataFrame"]
_MAX_SITES = 1000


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

    Examples
    --------
    >>> leeds = Table("leeds.csv", rename={"gender": "sex"}, missing={"age": [-9, 999]})
    """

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
    ) -> None:
        self.source = source
        self.join = _several(join)
        for item in (source, *self.join):
            if not _is_source(item):
                raise FedstanError(
                    f"Data must be a path or a pandas or polars DataFrame, not {type(item).__name__}."
                )
        self.id = id
        self.rename = _by_column("rename", rename, "{'gender': 'sex'}", str)
        self.levels = _by_column("levels", levels, "{'sex': {'M': 'Male'}}", Mapping)
        codes = _by_column("missing", missing, "{'age': [-9, 999]}", object)
        self.missing = {name: _several(values) for name, values in codes.items()}
        self.unseen = unseen
        self.flip = _several(flip)
        _require(unseen in ("refuse", "drop"), "unseen", "'refuse' or 'drop'", unseen)
        _require(all(isinstance(name, str) for name in self.flip), "flip", "a list of column names", flip)
        for option, value in (("id", id), ("sheet", sheet), ("encoding", encoding), ("separator", separator)):
            _require(value is None or isinstance(value, str), option, "text", value)
        self.reading = _reading(sheet, encoding, separator, decimal, skip)

    def __repr__(self) -> str:
        # Never the rows: a repr ends up in logs and tracebacks.
        path = isinstance(self.source, str | os.PathLike)
        return f"Table({str(self.source)!r})" if path else "Table(<in memory>)"


Data: TypeAlias = Union[Table, str, os.PathLike[str], pd.DataFrame, "pl.DataFrame"]


def _is_source(item: object) -> bool:
    return isinstance(item, str | os.PathLike | pd.DataFrame | Extract) or is_polars(item)


def _several(given: Any) -> tuple[Any, ...]:
    if given is None:
        return ()
    return tuple(given) if isinstance(given, Iterable) and not _is_source(given) else (given,)


def _require(holds: object, option: str, rule: str, value: object) -> None:
    if not holds:
        raise FedstanError(f"{option}= must be {rule}, not {repr(value)[:80]}.")


def _by_column(option: str, given: Any, example: str, kind: type) -> dict[str, Any]:
    given = {} if given is None else given
    fits = isinstance(given, Mapping) and all(isinstance(value, kind) for value in given.values())
    _require(fits, option, f"a dictionary by column, such as {example}", given)
    return {str(name): value for name, value in given.items()}


def _reading(
    sheet: str | None, encoding: str | None, separator: str | None, decimal: str | None, skip: Any
) -> Reading:
    if encoding is not None:
        try:
            codecs.lookup(encoding)
        except (LookupError, ValueError):
            _require(False, "encoding", "an encoding such as 'utf-8' or 'cp1252'", encoding)
    separator = "\t" if separator in ("tab", r"\t") else separator
    one_character = separator is None or (len(separator) == 1 and separator not in '"\r\n')
    _require(one_character, "separator", "one character, or 'tab'", separator)
    _require(decimal in (None, ".", ","), "decimal", "'.' or ','", decimal)
    whole = isinstance(skip, int | float | np.integer) and 0 <= skip < 10**9 and skip == int(skip)
    _require(skip is None or whole, "skip", "a whole number of lines", skip)
    return Reading(sheet, encoding, separator, decimal, None if skip is None else int(skip))


def fetch(data: Data, wanted: Wanted) -> Extract:
    """Read the columns that `wanted` chooses, given the table's names."""
    table = data if isinstance(data, Table) else Table(data)
    return table.source if isinstance(table.source, Extract) else read_extract(table, wanted)


def formula_columns(formula: str, names: Sequence[str], extra: Sequence[str] = ()) -> list[str]:
    return [*parse(formula, dot_columns(formula, names, extra)).columns, *extra]


def _in_memory(extract: Any) -> Table:
    return Table(extract)


def preload(data: Data, models: Sequence[str | Coding], extra: Sequence[str] = ()) -> Table:
    """Read once the columns that many models need.

    Parameters
    ----------
    data
        The site's table.
    models
        Formulas or codings. A column that is absent or bad fails only those that use it, when they do.
    extra
        Further columns to hold.

    Examples
    --------
    >>> frame = pd.DataFrame({"y": [1.5, 2.5], "age": [30, 40], "bmi": [22.0, 27.5]})
    >>> preload(frame, ["y ~ age", "y ~ bmi"])
    Table(<in memory>)
    """

    def wanted(names: Sequence[str]) -> Iterable[str]:
        columns = list(extra)
        for model in models:
            if isinstance(model, Coding):
                columns += [column.name for column in model.columns]
            # A formula that cannot be expanded raises the same error again when its own model is coded.
            else:
                with suppress(FedstanError):
                    columns += formula_columns(model, names)
        return dict.fromkeys(columns)

    return _in_memory(fetch(data, wanted))


def split_sites(data: Data, column: str, formula: str) -> dict[str, Table]:
    """Split a pooled table by the column that names each row's site.

    Examples
    --------
    >>> frame = pd.DataFrame({"y": [1.5, 2.5], "age": [30, 40], "site": ["Leeds", "Boston"]})
    >>> list(split_sites(frame, "site", "y ~ ."))
    ['Boston', 'Leeds']
    """

    def others(names: Sequence[str]) -> list[str]:
        return [name for name in names if name.casefold() != tidy(column).casefold()]

    if column in parse(formula).columns:
        raise FedstanError(
            f"The site column {column!r} is constant at each site. Remove it from the formula."
        )
    extract = fetch(data, lambda names: [column, *formula_columns(formula, others(names))])
    sites = extract.column(column)
    sites = sites.levels(column) if sites.values is not None or sites.declared else sites.text
    extract = replace(extract, names=others(extract.names))
    unnamed = np.count_nonzero(sites.codes < 0)
    if unnamed:
        warn(
            f"Column {column!r} names no site in {unnamed} of its rows, which were left out.",
            shared=f"Rows with no site in column {column!r} were left out.",
        )
    present = {sites.labels[at]: at for at in np.unique(sites.codes) if at >= 0}
    if not 0 < len(present) <= _MAX_SITES:
        raise FedstanError(
            f"Column {column!r} names {len(present)} sites; it must name from 1 to {_MAX_SITES}. Check that "
            "it is the site column."
        )
    if len({name.casefold() for name in present}) < len(present):
        raise FedstanError(
            f"Some sites in column {column!r} differ only in letter case: {listing(sorted(present), 20)}. "
            "Merge or rename them with levels=."
        )
    rows = {name: np.flatnonzero(sites.codes == present[name]) for name in sorted(present)}
    return {name: _in_memory(extract.take(chosen)) for name, chosen in rows.items()}
