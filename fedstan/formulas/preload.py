"""Reading a table once for several models or several sites."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fedstan.errors import FedstanError, warn
from fedstan.formulas.adjusters import fetch_adjusted
from fedstan.formulas.coding import Coding, layout
from fedstan.formulas.formula import dot_columns, parse
from fedstan.notice import Notice
from fedstan.tables.columns import listing, tidy
from fedstan.tables.extract import Verbatim
from fedstan.tables.table import Data, Table

_MAX_SITES = 1000


def formula_columns(formula: str, names: Sequence[str], extra: Sequence[str] = ()) -> list[str]:
    parsed = parse(formula, dot_columns(formula, names, extra))
    return [*parsed.to_read(parsed.columns), *extra]


def preload(data: Data, models: Sequence[str | Coding], extra: Sequence[str] = ()) -> Table:
    """Read once the columns of many formulas or codings. A bad column fails only those that use it, when they do."""

    def wanted(names: Sequence[str]) -> Iterable[str]:
        columns = list(extra)
        for model in models:
            if isinstance(model, Coding):
                columns += layout(model).needed
            # A formula that cannot be expanded raises the same error again when its own model is coded.
            else:
                with suppress(FedstanError):
                    columns += formula_columns(model, names)
        return columns

    return Table(fetch_adjusted(data, wanted))


def split_sites(data: Data, column: str, formula: str) -> dict[str, Table]:
    """Split a pooled table by the column that names each row's site."""

    def others(names: Sequence[str]) -> list[str]:
        return [name for name in names if name.casefold() != tidy(column).casefold()]

    if column in parse(formula).columns:
        raise FedstanError(
            f"The site column {column!r} is constant at each site. Remove it from the formula."
        )
    extract = fetch_adjusted(data, lambda names: [Verbatim(column), *formula_columns(formula, others(names))])
    sites = extract.column(column)
    sites.require_exact(f"Column {column!r}")
    sites = sites.levels(column) if sites.values is not None or sites.declared else sites.text
    extract = replace(extract, names=others(extract.names))
    unnamed = np.count_nonzero(sites.codes < 0)
    if unnamed:
        warn(
            Notice(
                "Column {name!r} names no site in {count} of its rows, which were left out.",
                name=column,
                count=unnamed,
            )
        )
    present = {sites.labels[at]: at for at in np.unique(sites.codes) if at >= 0}
    if not 0 < len(present) <= _MAX_SITES:
        raise FedstanError(
            f"Column {column!r} names {len(present)} sites; it must name from 1 to {_MAX_SITES}. Check that "
            "it is the site column."
        )
    if len({name.casefold() for name in present}) < len(present):
        raise FedstanError(
            Notice(
                "Some sites in column {name!r} differ only in letter case: {sites}. Merge or rename them "
                "with {levels:option}.",
                name=column,
                sites=listing(sorted(present), 20),
            )
        )
    rows = {name: np.flatnonzero(sites.codes == present[name]) for name in sorted(present)}
    return {name: Table(extract.take(chosen)) for name, chosen in rows.items()}
