"""A genome scan for R. Its variants are too many to cross with each call, so an R object names a file of them."""

import uuid
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import fedstan as fs
from fedstan.bridge.wire import Vector, record, strings
from fedstan.errors import FedstanError
from fedstan.exchange.file import saved_text
from fedstan.exchange.genome_messages import GenomeBroadcast


@cache
def _folder() -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="fedstan-")


def is_result(value: object) -> bool:
    """Without importing them, since a source's installation may lack what they need."""
    return type(value).__name__ in ("GenomeBroadcast", "GenomeReply", "GenomeFit")


def to_r(result: Any, spellings: dict[str, str] | None) -> Vector:
    state: dict[str, Any] = {"spellings": spellings or None}
    fields = {"printed": strings(repr(result).splitlines()), "state": state}
    if isinstance(result, GenomeBroadcast):
        state["json"] = saved_text(result)
        return record(
            ["fedstan_genome_broadcast", "fedstan_genome", "fedstan_message"], site=result.site, **fields
        )
    state["path"] = str(Path(_folder().name) / f"{uuid.uuid4().hex}.parquet")
    result.save(state["path"])
    if isinstance(result, fs.genome.GenomeReply):
        return record(
            ["fedstan_genome_reply", "fedstan_genome", "fedstan_message"], site=result.site, **fields
        )
    return record(
        ["fedstan_genome_fit", "fedstan_genome", "fedstan_message"],
        site=result.broadcast.site,
        broadcast=to_r(result.broadcast, spellings),
        sites=result.sites,
        **fields,
    )


def from_path(path: str) -> Any:
    if not Path(path).is_file():
        raise FedstanError(
            "A scan's variants last only as long as the R session that made or read them. Keep them with "
            "write_fedstan(), and open that file with read_fedstan()."
        )
    return fs.load(path)


def answer(method: str, x: Any, options: dict[str, Any]) -> Any:
    """A method of a fit or a reply. A table comes with the name of its result."""
    found = getattr(x, method)(**{name: value for name, value in options.items() if value is not None})
    return {"table": found, "interval": found.columns.name} if isinstance(found, pd.DataFrame) else found
