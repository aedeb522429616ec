"""A scan's three files. Each wraps the single-model files, which check themselves."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

from pydantic import Field

from fedstan.exchange.base import Hash, Message, Name, Part, Remark, Sealed, named_format
from fedstan.exchange.encoding import Extent
from fedstan.exchange.messages import Broadcast, FitRecord, Reply
from fedstan.exchange.soundness import require

MOST_MODELS = 2000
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
    extent: ClassVar[Extent] = Extent(200_000_000, 8_000_000, 2_000_000)

    format: Literal["fedstan.scan-broadcast"] = named_format("fedstan.scan-broadcast")
    site: Name = Field(description="The target's name")
    models: tuple[Fitted, ...] = _each_model("Each model that the target fitted")
    failures: tuple[Failure, ...] = _each_model("Each model that it could not fit", least=0)

    def model_post_init(self, context: Any) -> None:
        _require_one_site(self.site, [(one.name, one.broadcast.site) for one in self.models], self.failures)
        self._require_seal(context)


class ScanReply(Message):
    """What a source sends back for every model. Made by `fedstan.scan.respond`; read by `load`."""

    noun: ClassVar[str] = "scan reply"
    extent: ClassVar[Extent] = Extent(50_000_000, 2_000_000, 500_000)

    format: Literal["fedstan.scan-reply"] = named_format("fedstan.scan-reply")
    broadcast: Hash = Field(description="The hash of the scan broadcast that it answers")
    site: Name = Field(description="The source's name")
    models: tuple[Answered, ...] = _each_model("Each model, answered or declined")

    def model_post_init(self, context: Any) -> None:
        _require_one_site(self.site, [(one.name, one.reply.site) for one in self.models])


class ScanFitRecord(Message):
    """A combined scan, with all that went into it."""

    noun: ClassVar[str] = "scan fit"
    extent: ClassVar[Extent] = Extent(400_000_000, 16_000_000, 4_000_000)

    format: Literal["fedstan.scan-fit"] = named_format("fedstan.scan-fit")
    site: Name = Field(description="The target's name")
    models: tuple[Combined, ...] = _each_model("Each model that was combined")
    failures: tuple[Failure, ...] = _each_model("Each model that could not be fitted or combined", least=0)

    def model_post_init(self, context: Any) -> None:
        _require_one_site(
            self.site, [(one.name, one.fit.broadcast.site) for one in self.models], self.failures
        )
