"""Results as tab-separated text: the GWAS Catalog's format, GWAS-SSF, for one tau, or every value of a file."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from fedstan.common.validation import number, refused
from fedstan.errors import FedstanError, tell
from fedstan.genome.scoring.contrasts import two_sided
from fedstan.genome.store import NAMING, Store, at_taus
from fedstan.runtime.files import PathLike, as_path, replacing

_NUMBERED = {"X": "23", "Y": "24", "MT": "25"}
_MISSING = "#NA"


def scanned_tau(tau: object, taus: Sequence[float]) -> float:
    if (found := round(number("tau", tau, above=0, below=1), 9)) not in taus:
        raise refused("tau", tau, f"Choose one that was scanned: {', '.join(f'{one:g}' for one in taus)}.")
    return found


def _standard(table: Any, tau: float, prefix: str) -> Any:
    """The eight columns that the standard requires, in its order, then those that it encourages, then ours."""
    (estimate,), (error,), (p_value,) = (
        at_taus(prefix + name, [tau]) for name in ("estimate", "std_error", "p_value")
    )
    names, absent = table["variant"], pa.repeat(_MISSING, table.num_rows)
    known = set(table.column_names)
    columns = {
        "chromosome": [_NUMBERED.get(name, name) for name in table["chromosome"].to_pylist()],
        "base_pair_location": table["position"],
        "effect_allele": table["effect_allele"],
        "other_allele": table["other_allele"],
        "beta": table[estimate],
        "standard_error": table[error],
        "effect_allele_frequency": table["effect_allele_frequency"] if "n" in known else absent,
        "p_value": two_sided(table[estimate].to_numpy() / table[error].to_numpy().astype(float))
        if prefix
        else table[p_value],
        "rsid": pc.if_else(pc.match_substring_regex(names, "^rs[0-9]+$"), names, _MISSING),
        # After borrowing, no count of people describes the estimate.
        "n": table["n"] if "n" in known and not prefix else absent,
        "variant": names,
        "p_across_taus": table[f"{prefix}p_across_taus"],
    }
    return pa.table(columns)


def export(store: Store[Any], path: PathLike, tau: float | None, prefix: str) -> None:
    """`prefix` is that of the chosen result's columns. A name that ends in .gz is compressed."""
    if as_path(path).resolve() == store.path:
        raise FedstanError(f"{path} is the file that is being exported. Give the text a name of its own.")
    wanted = list(store.columns)
    if tau is not None:
        tau = scanned_tau(tau, store.header.taus)
        wanted = [
            name
            for name in wanted
            if name.endswith((f"_{tau!r}", "across_taus", "frequency")) or name in (*NAMING, "n")
        ]
        if not store.header.scan.described:
            tell(
                "The site withheld its allele frequencies, which the GWAS Catalog requires. They are written as #NA."
            )
    options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    compression = "gzip" if as_path(path).suffix == ".gz" else None
    with replacing(path) as temporary, pa.output_stream(temporary, compression) as stream:
        for at, table in enumerate(store.groups(wanted)):
            table = table if tau is None else _standard(table, tau, prefix)
            stream.write(("\t".join(table.column_names) + "\n").encode() * (at == 0))
            try:
                csv.write_csv(table, stream, options)
            except pa.ArrowInvalid as error:
                raise FedstanError(
                    "A variant's name or allele holds a quotation mark, which other tools would misread. Rename it."
                ) from error
