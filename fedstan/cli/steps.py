"""The flags of each step, which the commands for one model and those for a scan share."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import fedstan as fs
from fedstan.cli.disclosure import DisclosureOptions
from fedstan.cli.options import ModelOptions, SamplingOptions, TableOptions, chosen, option
from fedstan.cli.writing import check_outputs
from fedstan.common.signatures import Options
from fedstan.errors import FedstanError

Replies = Annotated[list[Path] | None, Argument(metavar="REPLY...", help="One from each source.")]


@dataclass(frozen=True, kw_only=True)
class Site(DisclosureOptions, TableOptions):
    data: Annotated[
        Path,
        Argument(metavar="DATA", help="A table: CSV, Parquet, xlsx, Stata, SAS, SPSS, RDS or PLINK text."),
    ]

    def files(self, data: Path | None) -> list[Path]:
        """With the ledger and its key, which no output may replace."""
        ledger = [] if self.ledger is None else [self.ledger, Path(f"{self.ledger}.key")]
        return [*super().files(data), *ledger]

    def keywords(self) -> dict[str, Any]:
        rules = chosen(self, DisclosureOptions)
        return {"disclosure": fs.Disclosure(**rules) if rules else None}


@dataclass(frozen=True, kw_only=True)
class _Fitting(Site, SamplingOptions, ModelOptions):
    def keywords(self) -> dict[str, Any]:
        return {**super().keywords(), "seed": self.seed, "sampler": self.sampler, "settings": self.settings()}


@dataclass(frozen=True, kw_only=True)
class Sending(Site):
    site: Annotated[str, option("NAME", "This site's name.")]
    out: Annotated[Path, option("FILE", "Where to write the file that this site sends.")]

    def send(self, message: Any, noun: str) -> None:
        message.save(self.out)
        print(f"Wrote the {noun} to {self.out}.")
        print(f"Before you send it, see all that it holds: fedstan inspect {shlex.quote(str(self.out))}")


@dataclass(frozen=True, kw_only=True)
class Target(Sending, _Fitting):
    def fit(self, step: Callable[..., Any], models: Any, **more: Any) -> Any:
        return step(models, self.read(self.data), site=self.site, **self.keywords(), **more)


@dataclass(frozen=True, kw_only=True)
class _Received(Options):
    broadcast: Annotated[Path, Argument(metavar="BROADCAST", help="The file that the target sent.")]


@dataclass(frozen=True, kw_only=True)
class Source(Sending, _Received):
    def answer(
        self, step: Callable[..., Any], kind: Any, parquet: bool = False, **more: Any
    ) -> tuple[Any, Any]:
        """The broadcast and the reply."""
        check_outputs([self.out], [self.broadcast, *self.files(self.data)], self.out if parquet else None)
        message = loaded(self.broadcast, kind)
        return message, step(message, self.read(self.data), site=self.site, **self.keywords(), **more)


@dataclass(frozen=True, kw_only=True)
class Split(Site):
    site_column: Annotated[str, option("COLUMN", "The column that names each row's site.")]
    target: Annotated[str, option("NAME", "The site whose coefficients are wanted.")]

    def split(self, formulas: list[str]) -> dict[str, Any]:
        """The arguments of `federate`, but for the model and the borrowing."""
        from fedstan.formulas.preload import preload, split_sites
        from fedstan.tables.columns import listing, match_labels

        pooled, column = self.read(self.data), self.site_column
        sites = split_sites(
            preload(pooled, formulas, [column]) if formulas[1:] else pooled, column, formulas[0]
        )
        (position,) = match_labels([self.target], list(sites))
        if position < 0:
            raise FedstanError(
                f"--target is {self.target!r}, which column {column!r} does not hold. Choose from {listing(sites, 20)}."
            )
        name = list(sites)[position]
        return {"target": sites.pop(name), "sources": sites, "site": name, **self.keywords()}


@dataclass(frozen=True, kw_only=True)
class Pooled(Split, _Fitting):
    pass


def loaded(path: Path, *kinds: Any) -> Any:
    from fedstan.exchange.loading import load_message

    return load_message(path, *kinds)
