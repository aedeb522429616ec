"""The flags of a site's disclosure rules."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from fedstan.cli.options import option
from fedstan.common.signatures import Options


@dataclass(frozen=True, kw_only=True)
class DisclosureOptions(Options):
    max_ratio: Annotated[float | None, option("R", "Disclosure: most terms a row. Default 0.33.")] = None
    min_cell: Annotated[int | None, option("N", "Disclosure: fewest people in a group. Default 3.")] = None
    max_levels: Annotated[int | None, option("N", "Disclosure: most levels of a factor. Default 40.")] = None
    small_cells: Annotated[
        str | None, option("refuse|drop", "Disclosure: what to do with a cell under --min-cell.")
    ] = None
    policy: Annotated[
        str | None,
        option("NAME", "Disclosure: export rules. all-of-us, opensafely, genomics-england, finngen or acro."),
    ] = None
    ledger: Annotated[
        Path | None, option("FILE", "Disclosure: this site's record of whom it has answered for.")
    ] = None
    describe: Annotated[
        bool | None,
        Option(
            "--describe/--no-describe", help="Disclosure: send this site's column of Table 1, the default."
        ),
    ] = None
