"""The flags of a site's disclosure rules."""

from dataclasses import dataclass
from typing import Annotated

from fedstan.cli.options import option
from fedstan.common.signatures import Options


@dataclass(frozen=True, kw_only=True)
class DisclosureOptions(Options):
    max_ratio: Annotated[float | None, option("R", "Disclosure: most terms a row. Default 0.33.")] = None
    min_cell: Annotated[int | None, option("N", "Disclosure: fewest rows in a cell. Default 3.")] = None
    max_levels: Annotated[int | None, option("N", "Disclosure: most levels of a factor. Default 40.")] = None
    small_cells: Annotated[
        str | None, option("refuse|drop", "Disclosure: what to do with a cell under --min-cell.")
    ] = None
