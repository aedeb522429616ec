"""From a broadcast and its replies to the record of a fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.notices import about, absences
from fedstan.exchange.base import MOST_REMARKED
from fedstan.exchange.messages import Broadcast, FitRecord, Reply, Verdict, plan_of, quadratics_of
from fedstan.inference.borrowing import PARTLY_POOLED, Doubt, borrow_from, usable_evidence
from fedstan.inference.combination import Evidence, Penalty
from fedstan.inference.partial import Pooled, partially, with_steady_floor
from fedstan.inference.pooling import PRIOR_SCALE
from fedstan.version import VERSION


def _has_kinds(software: str) -> bool:
    """A fit that an earlier release saved keeps that release's model, and so its numbers."""
    return not software.startswith(("0.1.", "0.2."))


def _pooling(
    broadcast: Broadcast, scale: float | None, software: str
) -> Callable[[Sequence[Evidence]], Pooled]:
    steps = np.array(broadcast.basis)[:, len(broadcast.site_specific) :]
    own, kinds = broadcast.summary.quadratic(), _has_kinds(software)

    def pooling(sources: Sequence[Evidence]) -> Pooled:
        target = with_steady_floor(own, sources, steps.shape[1]) if kinds and broadcast.model.centred else own
        return partially(target, sources, steps, scale, kinds)

    return pooling


def pooled(record: FitRecord) -> Pooled | None:
    """The posterior behind a partial fit. None if it has no source to pool with."""
    usable, _ = usable_evidence(
        quadratics_of(record.broadcast, record.replies, "partial"), None, len(record.broadcast.site_specific)
    )
    return (
        _pooling(record.broadcast, record.prior_scale, record.software)([*usable.values()])
        if usable
        else None
    )


def reassemble(record: FitRecord, replies: Sequence[Reply], **changes: Any) -> FitRecord:
    options = record.model_dump(include={"borrow", "penalty", "penalty_level", "prior_scale", "software"})
    return assemble(record.broadcast, replies, **options | changes)


def assemble(
    broadcast: Broadcast,
    replies: Sequence[Reply],
    *,
    borrow: Any,
    penalty: Any,
    penalty_level: float | tuple[float, ...] | None,
    prior_scale: float | None = None,
    draws: Array | None = None,
    software: str = VERSION,
) -> FitRecord:
    """Combine checked messages under checked options. Its warnings are recorded, and not yet issued."""
    own, sources = broadcast.summary.quadratic(), quadratics_of(broadcast, replies, borrow)
    named = None if borrow in ("adaptive", "partial") else tuple(sources) if borrow == "all" else borrow
    rule = (
        _pooling(broadcast, prior_scale, software)
        if borrow == "partial"
        else Penalty(penalty == "group", penalty_level)
    )
    combined, decisions, general = borrow_from(own, sources, named, rule, plan_of(broadcast))
    verdicts = []
    doubts: dict[Doubt, list[str]] = {}
    for reply in replies:
        decision = decisions.get(reply.site)
        if decision is None:
            nothing = np.zeros(combined.weights.shape[1:]).tolist()
            fields = {"statistic": None, "p_value": None, "status": "declined", "reason": reply.declined}
            verdicts.append(Verdict.model_validate({"site": reply.site, "weights": nothing, **fields}))
            continue
        verdicts.append(
            Verdict(
                site=reply.site,
                statistic=decision.statistic if decision.statistic < 1e150 else None,
                p_value=decision.p_value,
                status="borrowed" if decision.weights.any() else "excluded",
                reason=decision.reason + _lacks(reply),
                weights=decision.weights.tolist(),
                same_kind=decision.same_kind,
            )
        )
        if decision.doubt:
            doubts.setdefault(decision.doubt, []).append(reply.site)
    warnings = absences({reply.site: reply.declined for reply in replies if reply.declined})
    warnings += [about(sites, *doubt) for doubt, sites in doubts.items()] + general
    return FitRecord(
        software=software,
        broadcast=broadcast,
        replies=tuple(replies),
        borrow=borrow,
        penalty=penalty,
        penalty_level=penalty_level,
        prior_scale=prior_scale or (PRIOR_SCALE if borrow == "partial" else None),
        warnings=tuple(line[:MOST_REMARKED] for line in warnings),
        verdicts=tuple(verdicts),
        estimate=combined.z.tolist(),
        covariance=combined.covariance.tolist(),
        draws=None if draws is None else draws.tolist(),
    )


def reason_of(record: FitRecord, reply: Reply, verdict: Verdict) -> str:
    """Files of 0.2.0 give a pooled source a "chance of being like the other sites", which is no test of it."""
    pooled = record.borrow == "partial" and verdict.status == "borrowed" and not _has_kinds(record.software)
    return PARTLY_POOLED + _lacks(reply) if pooled else verdict.reason


def _lacks(reply: Reply) -> str:
    terms = () if reply.summary is None else reply.summary.uninformed
    if reply.summary is not None and (columns := reply.summary.lacking):
        return f"; it lacks {', '.join(columns)}, so it informs every term but {', '.join(terms)}"
    return f"; it could not inform {', '.join(terms)}" if terms else ""
