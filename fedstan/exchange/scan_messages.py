"""A scan's three files. Each wraps the single-model files, which check themselves."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from fedstan.common.records import Number, Since
from fedstan.exchange.base import Hash, Name, Part, Remark
from fedstan.exchange.checklist import Sent
from fedstan.exchange.encoding import Extent
from fedstan.exchange.file import Message, Sealed, named_format, parts_of
from fedstan.exchange.messages import Broadcast, FitRecord, Reply
from fedstan.exchange.request import request
from fedstan.exchange.soundness import require, require_semidefinite, symmetric_matrix
from fedstan.models.quantile.model import QuantileFamily

MOST_MODELS = 2000
MOST_LINKED = 400  # taus times terms
_NAME = "The model's name"


def _each_model(description: str, least: int = 1) -> Any:
    return Field(min_length=least, max_length=MOST_MODELS, fail_fast=True, description=description)


class Failure(Part):
    """A model that could not be fitted."""

    model: Name = Field(description=_NAME)
    site: Name = Field(description="The site where it failed")
    reason: Remark = Field(description="The reason")


class Fitted(Part):
    """A model that the target fitted."""

    name: Name = Field(description=_NAME)
    broadcast: Broadcast = Field(description="Its whole broadcast")


class Answered(Part):
    """A model that a source answered or declined."""

    name: Name = Field(description=_NAME)
    reply: Reply = Field(description="Its whole reply")


class Combined(Part):
    """A model after borrowing."""

    name: Name = Field(description=_NAME)
    fit: FitRecord = Field(description="Its whole fit")


class Linked(Part):
    """How one site's estimates at several taus vary together."""

    site: Name = Field(description="The site's name")
    models: tuple[Name, ...] = Field(
        min_length=2, max_length=MOST_LINKED, description="The models, one for each tau"
    )
    covariance: tuple[Annotated[tuple[Number, ...], Field(max_length=MOST_LINKED, fail_fast=True)], ...] = (
        Field(
            min_length=2,
            max_length=MOST_LINKED,
            fail_fast=True,
            description="The covariance of its own estimates, in each model's coordinates in turn",
        )
    )

    def model_post_init(self, context: Any) -> None:
        matrix = symmetric_matrix("covariance", self.covariance, len(self.covariance))
        # Its six digits may leave it a little short of semi-definite.
        require_semidefinite("covariance", matrix + 1e-3 * np.diag(np.abs(matrix.diagonal())))


Links = Annotated[
    tuple[Linked, ...],
    Field(max_length=20_000, fail_fast=True, description="Covariances across taus"),
    Since(2),
]


def grids_of(broadcasts: Mapping[str, Broadcast]) -> list[list[str]]:
    """The names of the quantile models that differ only in tau, in its order."""
    grids: dict[Any, dict[float, str]] = {}
    for name, one in broadcasts.items():
        if isinstance(one.model, QuantileFamily):
            grids.setdefault((one.coding, one.site_specific), {}).setdefault(one.model.tau, name)
    return [[grid[tau] for tau in sorted(grid)] for grid in grids.values() if len(grid) > 1]


def _require_links(links: Sequence[Linked], sizes: Mapping[str, int]) -> None:
    """`sizes` holds each model's number of coordinates."""
    for link in links:
        own = {sizes[name] for name in link.models if name in sizes}
        require(
            all(size * len(link.models) == len(link.covariance) for size in own),
            "a covariance across taus does not have the size of its models",
        )


def _with_links(parts: Sequence[Sent], links: Sequence[Linked]) -> list[Sent]:
    sizes = {(link.site, link.models[0]): len(link.covariance) for link in links}
    return [part._replace(linked=sizes.get((part.site, part.model), 0)) for part in parts]


def _require_one_site(
    site: str, entries: Sequence[tuple[str, str]], failures: Sequence[Failure] = ()
) -> None:
    """`entries` holds each model's name and the site that it comes from."""
    entries = [*entries, *((failure.model, failure.site) for failure in failures)]
    require(len({name for name, _ in entries}) == len(entries), "two models have the same name")
    require(all(other == site for _, other in entries), f"every model must come from {site!r}")


class ScanBroadcast(Sealed):
    """What the target of a scan sends to every source. Made by `fedstan.scan.fit_target`; read by `load`."""

    noun: ClassVar[str] = "scan broadcast"
    extent: ClassVar[Extent] = Extent(200_000_000, 8_000_000, 3_000_000)

    format: Literal["fedstan.scan-broadcast"] = named_format("fedstan.scan-broadcast")
    site: Name = Field(description="The target's name")
    models: tuple[Fitted, ...] = _each_model("Each model that the target fitted")
    failures: tuple[Failure, ...] = _each_model("Each model that it could not fit", least=0)
    links: Links = ()

    def model_post_init(self, context: Any) -> None:
        _require_links(self.links, {one.name: len(one.broadcast.summary.score) for one in self.models})
        require(all(link.site == self.site for link in self.links), "links must be the target's own")
        _require_one_site(self.site, [(one.name, one.broadcast.site) for one in self.models], self.failures)
        self._require_seal(context)

    def _opening(self) -> list[str | list[str]]:
        return request(
            self.site,
            [(one.broadcast.model, one.broadcast.coding, one.broadcast.optional) for one in self.models],
        )

    def _sent(self, model: str) -> list[Sent]:
        return _with_links(
            [part for one in self.models for part in parts_of(one.broadcast, one.name)], self.links
        )


class ScanReply(Message):
    """What a source sends back for every model. Made by `fedstan.scan.respond`; read by `load`."""

    noun: ClassVar[str] = "scan reply"
    extent: ClassVar[Extent] = Extent(50_000_000, 2_000_000, 2_000_000)

    format: Literal["fedstan.scan-reply"] = named_format("fedstan.scan-reply")
    broadcast: Hash = Field(description="The hash of the scan broadcast that it answers")
    site: Name = Field(description="The source's name")
    models: tuple[Answered, ...] = _each_model("Each model, answered or declined")
    links: Links = ()

    def model_post_init(self, context: Any) -> None:
        _require_links(
            self.links, {one.name: len(s.score) for one in self.models if (s := one.reply.summary)}
        )
        require(all(link.site == self.site for link in self.links), "links must be the source's own")
        _require_one_site(self.site, [(one.name, one.reply.site) for one in self.models])

    def _sent(self, model: str) -> list[Sent]:
        return _with_links(
            [part for one in self.models for part in parts_of(one.reply, one.name)], self.links
        )


class ScanFitRecord(Message):
    """A combined scan, with all that went into it."""

    noun: ClassVar[str] = "scan fit"
    extent: ClassVar[Extent] = Extent(400_000_000, 16_000_000, 8_000_000)

    format: Literal["fedstan.scan-fit"] = named_format("fedstan.scan-fit")
    site: Name = Field(description="The target's name")
    models: tuple[Combined, ...] = _each_model("Each model that was combined")
    failures: tuple[Failure, ...] = _each_model("Each model that could not be fitted or combined", least=0)
    links: Links = ()

    def model_post_init(self, context: Any) -> None:
        _require_links(self.links, {one.name: len(one.fit.estimate) for one in self.models})
        _require_one_site(
            self.site, [(one.name, one.fit.broadcast.site) for one in self.models], self.failures
        )

    def _sent(self, model: str) -> list[Sent]:
        return _with_links([part for one in self.models for part in parts_of(one.fit, one.name)], self.links)
