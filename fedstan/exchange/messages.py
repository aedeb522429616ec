"""The broadcast, the reply and the saved fit."""

import hashlib
import json
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from fedstan.data import Coding, RowCount
from fedstan.exchange.files import PathLike, write_text
from fedstan.inference.quadratic import Quadratic
from fedstan.models.custom import CustomFamily
from fedstan.models.model import Number, Record
from fedstan.models.objective import Chart
from fedstan.models.quantile import QuantileFamily
from fedstan.models.rank import RankFamily
from fedstan.settings import Settings

Vector = tuple[Number, ...]
Matrix = tuple[Vector, ...]
AnyFamily = Annotated[QuantileFamily | RankFamily | CustomFamily, Field(discriminator="kind")]


class Message(Record):
    """A whole file."""

    def save(self, path: PathLike) -> None:
        """Write this as JSON, which `fedstan.load` reads. An existing file is replaced only by a complete one."""
        write_text(path, self.model_dump_json(indent=1) + "\n")


class Summary(Record):
    """A site's objective at the target's estimate, in the broadcast's coordinates."""

    rows: RowCount
    score: Vector
    curvature: Matrix
    score_variance: Matrix
    explained: Number
    repaired: bool

    @classmethod
    def _of(cls, quadratic: Quadratic, rows: RowCount) -> "Summary":
        return cls(
            rows=rows,
            score=quadratic.score.tolist(),
            curvature=quadratic.curvature.tolist(),
            score_variance=quadratic.score_variance.tolist(),
            explained=quadratic.explained,
            repaired=quadratic.repaired,
        )

    def _quadratic(self) -> Quadratic:
        arrays = map(np.array, (self.score, self.curvature, self.score_variance))
        return Quadratic(self.rows.used, *arrays, explained=self.explained, repaired=self.repaired)  # type: ignore[misc]


class Sampling(Record):
    """How the target sampled. The vectors are by term."""

    sampler: Literal["stan", "metropolis"]
    cmdstan: str | None
    seed: int
    draws: int
    temperature: Number
    r_hat: Vector
    ess: Vector
    mc_error: Vector


class Broadcast(Message):
    """What the target sends to every source. Made by `fit_target`; read by `load`."""

    format: Literal["fedstan.broadcast"] = "fedstan.broadcast"
    version: Literal[1] = 1
    id: str
    software: str
    site: str
    model: AnyFamily
    coding: Coding
    site_specific: tuple[str, ...]
    settings: Settings
    sampling: Sampling
    warnings: tuple[str, ...]
    summary: Summary
    centre: Vector
    basis: Matrix
    hemisphere: bool
    offsets: Matrix

    @classmethod
    def _sealed(cls, **fields: Any) -> "Broadcast":
        """The broadcast with these fields, and their hash as its id."""
        return cls(
            id=content_hash(cls.model_construct(id="", **fields).model_dump(mode="json", warnings=False)),
            **fields,
        )

    @cached_property
    def _chart(self) -> Chart:
        return Chart(np.array(self.centre), np.array(self.basis), self.hemisphere)


def content_hash(document: dict[str, Any]) -> str:
    """SHA-256 of everything but the id, whatever the file's layout."""
    content = {key: value for key, value in document.items() if key != "id"}
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


class Reply(Message):
    """What a source sends back: a summary, or the reason that it declined. Made by `respond`; read by `load`."""

    format: Literal["fedstan.reply"] = "fedstan.reply"
    version: Literal[1] = 1
    broadcast: str
    software: str
    site: str
    warnings: tuple[str, ...]
    summary: Summary | None
    declined: str | None = None


class Verdict(Record):
    """What the combination made of one reply."""

    site: str
    statistic: Number | None  # null when infinite, or when the site declined
    p_value: Number | None
    status: Literal["borrowed", "excluded", "declined"]
    reason: str
    weights: Matrix  # coordinates by shared coordinates; it multiplies the source's own estimate


class FitRecord(Message):
    """A combined fit, with all that went into it."""

    format: Literal["fedstan.fit"] = "fedstan.fit"
    version: Literal[1] = 1
    software: str
    broadcast: Broadcast
    replies: tuple[Reply, ...]
    borrow: Literal["adaptive", "all"] | tuple[str, ...]
    penalty: Literal["group", "lasso"]
    penalty_level: Number | Vector | None
    warnings: tuple[str, ...]
    verdicts: tuple[Verdict, ...]
    estimate: Vector
    covariance: Matrix
    draws: tuple[Matrix, ...] | None  # chains by draws by terms; absent when combined from a broadcast alone
