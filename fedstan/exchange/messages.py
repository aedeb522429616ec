"""The broadcast, the reply and the saved fit. One that exists has been checked."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from fedstan.approximation import Chart, Quadratic
from fedstan.common.arrays import Array
from fedstan.common.records import Number, Since
from fedstan.errors import FedstanError
from fedstan.exchange.base import (
    MOST_SOURCES,
    RECEIVED,
    Hash,
    Matrix,
    Name,
    Part,
    Remark,
    Remarks,
    Share,
    Vector,
    has_control,
)
from fedstan.exchange.checklist import Sent
from fedstan.exchange.encoding import Extent
from fedstan.exchange.file import Message, Sealed, named_format, parts_of
from fedstan.exchange.request import request
from fedstan.exchange.sites import folded_name
from fedstan.exchange.smaller import Smaller, require_consistent
from fedstan.exchange.soundness import (
    require,
    require_definite,
    require_moderate,
    require_shape,
    symmetric_matrix,
)
from fedstan.exchange.summary import Summary
from fedstan.formulas import Coding
from fedstan.formulas.coding import Positive
from fedstan.formulas.expression import MAX_TERMS
from fedstan.formulas.optional import MOST_OPTIONAL
from fedstan.inference.algorithm import Plan
from fedstan.inference.combination import Evidence, weighted
from fedstan.inference.limits import MOST_LIMITS
from fedstan.inference.settings import MOST_POINTS, Settings, penalty_levels
from fedstan.inference.smaller import with_shared_error
from fedstan.models.families import AnyFamily

Rows = Annotated[tuple[Vector, ...], Field(fail_fast=True)]


class Sampling(Part):
    """How the target sampled. The vectors are by term."""

    sampler: Literal["stan", "metropolis"] = Field(description="The sampler")
    cmdstan: Name | None = Field(description="CmdStan's version")
    seed: int = Field(ge=0, lt=2**32, description="The random seed")
    draws: int = Field(ge=1, le=1_000_000, description="Draws kept from each chain")
    temperature: Number = Field(gt=0, description="The temperature")
    r_hat: Vector = Field(description="R-hat, the agreement of the chains, by term")
    ess: Vector = Field(description="The effective number of draws, by term")
    mc_error: Vector = Field(description="The Monte Carlo error, by term")


class Broadcast(Sealed):
    """What the target sends to every source. Made by `fit_target`; read by `load`."""

    noun: ClassVar[str] = "broadcast"
    extent: ClassVar[Extent] = Extent(50_000_000, 1_300_000, 100_000)

    format: Literal["fedstan.broadcast"] = named_format("fedstan.broadcast")
    site: Name = Field(description="The target's name")
    model: AnyFamily = Field(description="The model")
    coding: Coding = Field(description="How each site is to turn its columns into terms")
    site_specific: tuple[str, ...] = Field(
        max_length=MAX_TERMS, description="Terms that may differ between sites"
    )
    settings: Settings = Field(description="The algorithm's settings, which do not come from the data")
    sampling: Sampling = Field(description="How the target sampled")
    warnings: Remarks = Field(description="Warnings given at the target")
    summary: Summary = Field(description="A summary of the target's data at its own estimate")
    centre: Vector = Field(description="The target's own estimate of the coefficients, by term")
    basis: Matrix = Field(description="The change in each coefficient (rows) for a step in each coordinate")
    hemisphere: bool = Field(description="Whether the first coefficient is set to give unit length")
    offsets: Rows = Field(
        min_length=1,
        max_length=MOST_POINTS,
        description="Random steps from the estimate, one to a row, at which a source evaluates its objective",
    )
    limits: Annotated[Rows, Since(2)] = Field(
        default=(),
        max_length=MOST_LIMITS,
        description="Directions, one to a row, in which the target's data leave room for infinite coefficients",
    )
    optional: Annotated[tuple[Name, ...], Since(3)] = Field(
        default=(), max_length=MOST_OPTIONAL, description="Columns that a source may lack"
    )
    smaller: Annotated[tuple[Smaller, ...], Since(3)] = Field(
        default=(), max_length=2**MOST_OPTIONAL, description="The target's fits without some of those columns"
    )

    def model_post_init(self, context: Any) -> None:
        terms, family = self.coding.terms, self.model
        p, d = len(terms), family.dimension(len(terms))
        require(family.agrees_with(self.coding), "the model does not agree with the coding")
        require(not any(map(has_control, (*terms, family.title()))), "a name holds control characters")
        require(len(self.centre) == p, f"centre must have {p} numbers")
        require(len(self.summary.score) == d, f"summary.score must have {d} numbers")
        require_shape("basis", self.basis, p, d)
        require_shape("offsets", self.offsets, len(self.offsets), d)
        require(
            all(len(limit) == p and any(limit) for limit in self.limits), f"a limit must have {p} numbers"
        )
        rises = self.summary.rises
        require(len(rises) == len(self.limits) and None not in rises, "summary.rises must follow limits")
        for name in ("r_hat", "ess", "mc_error"):
            values = getattr(self.sampling, name)
            require(len(values) == p and min(values) >= 0, f"sampling.{name} must have {p} numbers from 0 up")
        require(
            self.hemisphere == (self.settings.literal and d < p),
            "hemisphere must be true for a literal rank model, and for no other",
        )
        specific = self.site_specific
        require(
            specific == tuple(term for term in terms if term in specific),
            "site_specific must list terms, once each and in their order",
        )
        require(len(specific) < (1 if self.settings.literal else d), "site_specific has too many terms")
        require_consistent(self.coding, self.optional, self.smaller)
        require(not self.summary.lacking, "the target's summary cannot lack a column")
        with np.errstate(all="ignore"):
            own = self.summary.quadratic()
            require_definite("summary.curvature", own.curvature)
            require_reportable(self, "the target's", np.zeros(d), own.covariance)
        self._require_seal(context)

    @property
    def _earlier(self) -> bool:
        """Whether an earlier release made it, so that its study keeps that release's rules and numbers."""
        return self.version < 3

    def _opening(self) -> list[str | list[str]]:
        return request(self.site, [(self.model, self.coding, self.optional)])

    def _sent(self, model: str) -> list[Sent]:
        return [
            Sent(
                self.site, model, self.software, self.summary, self.warnings, True, smaller=len(self.smaller)
            )
        ]

    def _brief(self) -> str:
        return f" {self.id[:8]} from {self.site!r}: {self.model.kind}, {len(self.centre)} terms"


def chart_of(broadcast: Broadcast) -> Chart:
    return Chart(np.array(broadcast.centre), np.array(broadcast.basis), broadcast.hemisphere)


def smaller_of(broadcast: Broadcast, lacking: tuple[str, ...]) -> Smaller | None:
    return next((one for one in broadcast.smaller if one.lacking == lacking), None)


def plan_of(broadcast: Broadcast) -> Plan:
    specific, sampling = list(map(broadcast.coding.terms.index, broadcast.site_specific)), broadcast.sampling
    return Plan(broadcast.settings, sampling.seed, sampling.sampler, broadcast.model, specific)


def require_reportable(broadcast: Broadcast, whose: str, z: Array, covariance: Array) -> None:
    require_definite(f"{whose} covariance", covariance)
    chart, family = chart_of(broadcast), broadcast.model
    coefficients = chart.coefficients(z)
    jacobian = family.derivative(coefficients) @ chart.jacobian(z)
    require_moderate(f"{whose} estimate", np.append(coefficients, family.report(coefficients)))
    require_moderate(f"{whose} standard error", jacobian @ np.linalg.cholesky(covariance))


class Reply(Message):
    """What a source sends back: a summary, or the reason that it declined. Made by `respond`; read by `load`."""

    noun: ClassVar[str] = "reply"
    extent: ClassVar[Extent] = Extent(2_000_000, 30_000, 10_000)

    format: Literal["fedstan.reply"] = named_format("fedstan.reply")
    broadcast: Hash = Field(description="The hash of the broadcast that it answers")
    site: Name = Field(description="The source's name")
    warnings: Remarks = Field(description="Warnings given at the source")
    summary: Summary | None = Field(description="A summary of the source's data at the target's estimate")
    declined: Remark | None = Field(default=None, description="A reason for declining to take part")

    def model_post_init(self, context: Any) -> None:
        require((self.summary is None) != (self.declined is None), "give one of summary and declined")

    def _sent(self, model: str) -> list[Sent]:
        return [Sent(self.site, model, self.software, self.summary, self.warnings, is_target=False)]

    def _brief(self) -> str:
        content = "declined" if self.summary is None else f"{self.summary.rows.used} rows"
        return f" from {self.site!r} to {self.broadcast[:8]}: {content}"


def check_replies(broadcast: Broadcast, replies: Sequence[Reply]) -> None:
    if len(replies) > MOST_SOURCES:
        raise FedstanError(f"There are {len(replies)} replies. Combine at most {MOST_SOURCES}.")
    seen, d = set(), len(broadcast.summary.score)
    for reply in replies:
        site = folded_name(reply.site)
        if reply.broadcast != broadcast.id:
            raise FedstanError(
                f"The reply from {reply.site!r} answers another broadcast ({reply.broadcast[:8]}, not "
                f"{broadcast.id[:8]}). Send that site this one, or combine with the one that it answered."
            )
        if site == folded_name(broadcast.site):
            raise FedstanError(f"The reply from {reply.site!r} is from the target itself. Leave it out.")
        if site in seen:
            raise FedstanError(f"There are two replies from {reply.site!r}. Keep one.")
        if reply.summary is not None and len(reply.summary.score) != d:
            raise FedstanError(
                f"The reply from {reply.site!r} has {len(reply.summary.score)} coordinates, and the broadcast "
                f"{d}. Ask that site to answer again."
            )
        if reply.summary is not None and len(reply.summary.rises) not in (0, len(broadcast.limits)):
            raise FedstanError(
                f"The reply from {reply.site!r} tests other limits. Ask that site to answer again."
            )
        if reply.summary is not None and reply.summary.unidentified >= d - len(broadcast.site_specific):
            raise FedstanError(f"The reply from {reply.site!r} informs no shared term. Leave it out.")
        if reply.summary and reply.summary.lacking and not smaller_of(broadcast, reply.summary.lacking):
            raise FedstanError(
                f"The reply from {reply.site!r} does without columns that the broadcast does not let it. Ask that "
                "site to answer again."
            )
        seen.add(site)


def quadratics_of(
    broadcast: Broadcast, replies: Sequence[Reply], borrow: str | Sequence[str]
) -> dict[str, Quadratic]:
    """By source, what it says of the target's coefficients.

    All that fit a smaller model share an error of the target's. Each is given that variance over its share of their
    rows, which under any weights adds up to at least the truth (covariance intersection).
    """
    summaries = {reply.site: reply.summary for reply in replies if reply.summary is not None}
    found = {site: one.quadratic() for site, one in summaries.items()}
    smaller = {
        site: model for site, one in summaries.items() if (model := smaller_of(broadcast, one.lacking))
    }
    rows = sum(found[site].n for site in smaller if isinstance(borrow, str) or site in borrow)
    for site, model in smaller.items():
        times = model.unexplained * max(rows / found[site].n, 1)
        found[site] = with_shared_error(found[site], broadcast.summary.quadratic(), times)
    return found


class Verdict(Part):
    """What the combination made of one reply."""

    site: Name = Field(description="The source's name")
    statistic: Annotated[float, Field(strict=True, ge=0, le=1e150)] | None = Field(
        description="Its dissimilarity from the target, unless that is infinite or the site declined"
    )
    p_value: Share | None = Field(description="The p-value of that dissimilarity")
    status: Literal["borrowed", "excluded", "declined"] = Field(description="Its status")
    reason: Remark = Field(description="The reason")
    weights: Matrix = Field(description="The weight of its own estimate, coordinates by shared coordinates")
    same_kind: Annotated[Share | None, Since(3)] = Field(
        default=None, description="Under partial pooling, its probability of being of the target's kind"
    )


class FitRecord(Message):
    """A combined fit, with all that went into it."""

    noun: ClassVar[str] = "fit"
    extent: ClassVar[Extent] = Extent(200_000_000, 8_000_000, 1_000_000)

    format: Literal["fedstan.fit"] = named_format("fedstan.fit")
    broadcast: Broadcast = Field(description="The whole broadcast")
    replies: tuple[Reply, ...] = Field(
        max_length=MOST_SOURCES, fail_fast=True, description="Each whole reply"
    )
    borrow: (
        Literal["adaptive", "all", "partial"] | Annotated[tuple[Name, ...], Field(max_length=MOST_SOURCES)]
    ) = Field(description="Which sources could be borrowed from")
    penalty: Literal["group", "lasso"] = Field(description="The penalty")
    penalty_level: Number | Vector | None = Field(description="The penalty's level")
    prior_scale: Annotated[Positive | None, Since(2)] = Field(
        default=None, description="The scale of partial pooling's prior on the spread between sites"
    )
    warnings: Remarks = Field(description="Warnings given when combining")
    verdicts: tuple[Verdict, ...] = Field(
        max_length=MOST_SOURCES, fail_fast=True, description="What was made of each reply"
    )
    estimate: Vector = Field(description="The combined estimate, in the broadcast's coordinates")
    covariance: Matrix = Field(description="Its covariance")
    draws: Annotated[tuple[Rows, ...], Field(min_length=1, max_length=64, fail_fast=True)] | None = Field(
        description="The target's draws of the coefficients, chains by draws by terms"
    )

    def model_post_init(self, context: Any) -> None:
        broadcast = self.broadcast
        p, d = len(broadcast.centre), len(broadcast.summary.score)
        require(self.borrow != "partial" or self.prior_scale, "partial pooling needs its prior_scale")
        require(len(self.estimate) == d, f"estimate must have {d} numbers")
        covariance = symmetric_matrix("covariance", self.covariance, d)
        with np.errstate(all="ignore"):
            require_reportable(broadcast, "the combined", np.array(self.estimate), covariance)
        require(
            [verdict.site for verdict in self.verdicts] == [reply.site for reply in self.replies],
            "verdicts must follow replies, site by site",
        )
        for verdict, reply in zip(self.verdicts, self.replies, strict=True):
            require_shape("weights", verdict.weights, d, d - len(broadcast.site_specific))
            used, declined = any(map(any, verdict.weights)), reply.summary is None
            require(
                (verdict.status == "borrowed", verdict.status == "declined") == (used, declined),
                f"the status of {verdict.site!r} does not agree with its reply and weights",
            )
        for chain in self.draws or ():
            require_shape("each chain of draws", chain, broadcast.sampling.draws, p)
        if context == RECEIVED:
            self._require_derivable()

    def _require_derivable(self) -> None:
        """The estimate and its covariance must be what the stated weights make of the replies."""
        try:
            check_replies(self.broadcast, self.replies)
            if self.penalty_level is not None:
                penalty_levels(self.penalty_level)
        except FedstanError as error:
            raise ValueError(str(error)) from None
        d, specific = len(self.estimate), len(self.broadcast.site_specific)
        sources, weights = [], []
        with np.errstate(all="ignore"):
            quadratics = quadratics_of(self.broadcast, self.replies, self.borrow)
            for verdict, reply in zip(self.verdicts, self.replies, strict=True):
                if verdict.status == "borrowed" and reply.summary is not None:
                    evidence = Evidence.of(quadratics[reply.site], specific)
                    if evidence is None:
                        raise ValueError(f"{reply.site!r} has weights, but cannot be borrowed from")
                    sources.append(evidence)
                    weights.append(verdict.weights)
            stacked = np.reshape(weights, (len(weights), d, d - specific))
            found = weighted(self.broadcast.summary.quadratic(), sources, stacked)
            errors = np.sqrt(np.diag(self.covariance))
            require(
                (np.abs(found.z - self.estimate) <= 1e-3 * (errors + np.abs(self.estimate))).all(),
                "estimate does not follow from the replies and their weights",
            )
            if self.borrow == "partial":  # whose covariance is a posterior's, not the weights'
                return
            # A release may widen the covariance, so only one that claims too much precision is damage.
            allowance = (self.covariance - found.covariance) / np.outer(errors, errors)
            require(
                np.isfinite(allowance).all() and np.linalg.eigvalsh(allowance)[0] > -1e-3,
                "covariance does not follow from the replies and their weights",
            )

    def _sent(self, model: str) -> list[Sent]:
        return [part for message in (self.broadcast, *self.replies) for part in parts_of(message, model)]

    def _brief(self) -> str:
        return f" for {self.broadcast.site!r}: {len(self.replies)} replies"
