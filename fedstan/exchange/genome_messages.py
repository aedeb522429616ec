"""A genome scan's broadcast, and the headers of its reply and its fit, whose variants are in a Parquet table."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from fedstan.common.records import LATEST
from fedstan.exchange.base import MOST_SOURCES, Hash, Name, Part, Remarks
from fedstan.exchange.checklist import Line, Sent, under
from fedstan.exchange.encoding import Extent
from fedstan.exchange.file import Message, Sealed, named_format, parts_of
from fedstan.exchange.request import needs
from fedstan.exchange.soundness import require
from fedstan.exchange.summary import Rules, Spread, Terms
from fedstan.formulas import Coding, RowCount
from fedstan.formulas.design import Count

MOST_TAUS = 49
Tau = Annotated[float, Field(strict=True, gt=0, lt=1)]
Taus = Annotated[tuple[Tau, ...], Field(min_length=1, max_length=MOST_TAUS, description="The quantiles")]
Build = Annotated[Name | None, Field(description="The genome build, as the site stated it")]

_MEMBERSHIP = (
    "Someone who holds a person's genotypes can add up the results of very many variants, and so tell whether that "
    "person took part, and roughly where their trait lies. That is so of any genome-wide summary statistics, and no "
    "rule here prevents it. Send this file only to those whom your site may give such statistics."
)


def _version() -> Any:
    return Field(default=3, strict=True, ge=3, le=LATEST, description="The version of its format")


class GenomeBroadcast(Sealed):
    """What the target of a genome scan sends to every source. Made by `fedstan.genome.fit_target`; read by `load`."""

    noun: ClassVar[str] = "genome broadcast"
    extent: ClassVar[Extent] = Extent(2_000_000, 30_000, 30_000)

    format: Literal["fedstan.genome-broadcast"] = named_format("fedstan.genome-broadcast")
    version: int = _version()
    site: Name = Field(description="The target's name")
    coding: Coding = Field(description="How each site is to turn its columns into covariates")
    taus: Taus
    spread_ties: bool = Field(description="Whether sites spread a rounded outcome over its intervals")
    build: Build
    rules: Rules = Field(description="The target's disclosure rules")

    def model_post_init(self, context: Any) -> None:
        require(list(self.taus) == sorted(set(self.taus)), "taus must rise")
        self._require_seal(context)

    def _opening(self) -> list[str | list[str]]:
        taus = ", ".join(f"{tau:g}" for tau in self.taus)
        return [
            f"{self.site!r} asks your site to add each of its variants in turn to this quantile regression:",
            [f"{self.coding.formula!r}, at tau = {taus}"],
            f"You need genotypes on {self.build or 'the same build as the target'}, and a table with a row for each "
            "person and these columns:",
            list(needs(self.coding, ())),
            "What would go back is one table, with no row of your data and no identifier. For each variant that "
            "enough people carry, it would hold:",
            [
                "the variant's name, position and alleles",
                "an effect, a standard error and a p-value at each tau, with a little noise",
                "a rounded allele frequency and count of people, unless your site withholds them",
            ],
            _MEMBERSHIP,
        ]

    def _sent(self, model: str) -> list[Sent]:
        lines: list[Line] = [
            ("Levels of factors", "names", "all", "{least} at each"),
            ("Means, spreads, knots", "in the model", "all", "no one's value; noise"),
        ]
        return [
            Sent(
                self.site,
                model,
                self.software,
                None,
                (),
                True,
                lines=under(self.rules, lines),
                rules=self.rules,
            )
        ]


class Scanned(Part):
    """What a file says of one site's scan, besides its variants."""

    site: Name = Field(description="The site's name")
    build: Build
    rows: RowCount = Field(description="Counts of the site's rows")
    variants: Count = Field(ge=1, description="The number of its variants that have a result")
    least_carriers: Count = Field(description="The fewest people who carry any of them")
    described: bool = Field(description="Whether each variant has its allele frequency and count of people")
    adjusted_for: Terms = Field(description="The names of terms that only this site has")
    predictions: bool = Field(description="Whether whole-genome predictions were an offset")
    rules: Rules = Field(description="The site's disclosure rules")
    warnings: Remarks = Field(description="Warnings given at the site")

    def model_post_init(self, context: Any) -> None:
        require(1 <= self.rows.used <= self.rows.read, "rows.used must be from 1 to rows.read")

    def sent(self, software: str, taus: int, *, is_target: bool) -> Sent:
        rows = self.rows
        everyone, each = f"{rows.used:,}", f"{self.variants:,} variants"
        counted, carriers = (
            "{least}" + "; {step}" * (self.rules.step > 1),
            f"{self.least_carriers} or more carriers",
        )
        counts = {"Rows read": rows.read, "Rows used": rows.used}
        counts |= {f"Rows left out: {reason}": count for reason, count in rows.dropped.items()}
        lines: list[Line] = [(item, f"{count:,}", f"{count:,}", counted) for item, count in counts.items()]
        lines += [
            ("Names, positions, alleles", each, carriers, "{least}"),
            (
                "Effects, errors, p-values",
                f"{each} by {taus}",
                carriers,
                "{least}" + "; noise" * (not is_target),
            ),
            *[("Frequencies, people called", each, everyone, "{least}; noise; rounded")] * self.described,
            *[("Warnings", f"{len(self.warnings)} in all", "none", "a fixed sentence")] * bool(self.warnings),
        ]
        lines = under(self.rules, lines)
        return Sent(self.site, "", software, None, self.warnings, is_target, lines=lines, rules=self.rules)


class GenomeReplyHeader(Message):
    """What a source's reply says besides its variants."""

    noun: ClassVar[str] = "genome reply"
    extent: ClassVar[Extent] = Extent(2_000_000, 30_000, 10_000)

    format: Literal["fedstan.genome-reply"] = named_format("fedstan.genome-reply")
    version: int = _version()
    broadcast: Hash = Field(description="The hash of the broadcast that it answers")
    taus: Taus
    scan: Scanned = Field(description="The source's scan")

    def _opening(self) -> list[str | list[str]]:
        return [_MEMBERSHIP]

    def _sent(self, model: str) -> list[Sent]:
        return [self.scan.sent(self.software, len(self.taus), is_target=False)]


class Lender(Part):
    """One source of a fit."""

    reply: GenomeReplyHeader = Field(description="The header of its reply")
    inflation: Spread = Field(description="Its median chi-squared statistic, over that with no effects")
    matches: dict[Name, Count] = Field(
        max_length=20, description="The target's variants, by how they matched"
    )


class GenomeFitHeader(Message):
    """What a target's scan, alone or combined, says besides its variants."""

    noun: ClassVar[str] = "genome fit"
    extent: ClassVar[Extent] = Extent(50_000_000, 3_000_000, 1_000_000)

    format: Literal["fedstan.genome-fit"] = named_format("fedstan.genome-fit")
    version: int = _version()
    broadcast: GenomeBroadcast = Field(description="The whole broadcast")
    scan: Scanned = Field(description="The target's scan")
    sources: tuple[Lender, ...] = Field(max_length=MOST_SOURCES, fail_fast=True, description="The sources")
    borrow: Literal["partial", "adaptive", "all"] = Field(description="The way of borrowing that was chosen")
    loci: Count = Field(description="The number of loci from which partial pooling learnt the spread")
    spread: tuple[tuple[Spread, Spread], ...] = Field(
        max_length=10,
        description="Effects at the sources, and the target's spread about each, in its standard errors",
    )

    def model_post_init(self, context: Any) -> None:
        sent = self.broadcast
        require(
            all(one.reply.broadcast == sent.id for one in self.sources), "a reply answers another broadcast"
        )

    @property
    def taus(self) -> tuple[float, ...]:
        return self.broadcast.taus

    def _opening(self) -> list[str | list[str]]:
        return [
            "A fit is meant to stay at the target, whose own effects are in it without noise.",
            _MEMBERSHIP,
        ]

    def _sent(self, model: str) -> list[Sent]:
        replies = [part for one in self.sources for part in parts_of(one.reply)]
        return [
            *parts_of(self.broadcast),
            self.scan.sent(self.software, len(self.taus), is_target=True),
            *replies,
        ]
