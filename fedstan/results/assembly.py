"""From a broadcast and its replies to the record of a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.notices import about, absences
from fedstan.exchange.base import MOST_REMARKED
from fedstan.exchange.messages import Broadcast, FitRecord, Reply, Verdict, plan_of
from fedstan.inference.borrowing import borrow_from
from fedstan.inference.combination import Penalty
from fedstan.version import VERSION


def assemble(
    broadcast: Broadcast,
    replies: Sequence[Reply],
    *,
    borrow: Any,
    penalty: Any,
    penalty_level: float | tuple[float, ...] | None,
    draws: Array | None = None,
) -> FitRecord:
    """Combine checked messages under checked options. Its warnings are recorded, and not yet issued."""
    sources = {reply.site: reply.summary.quadratic() for reply in replies if reply.summary is not None}
    named = None if borrow == "adaptive" else tuple(sources) if borrow == "all" else borrow
    chosen = Penalty(penalty == "group", penalty_level)
    combined, decisions = borrow_from(
        broadcast.summary.quadratic(), sources, named, chosen, plan_of(broadcast)
    )
    verdicts = []
    doubts: dict[str, list[str]] = {}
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
                reason=decision.reason,
                weights=decision.weights.tolist(),
            )
        )
        if decision.doubt:
            doubts.setdefault(decision.doubt, []).append(reply.site)
    warnings = absences({reply.site: reply.declined for reply in replies if reply.declined})
    warnings += [about(sites, doubt) for doubt, sites in doubts.items()]
    return FitRecord(
        software=VERSION,
        broadcast=broadcast,
        replies=tuple(replies),
        borrow=borrow,
        penalty=penalty,
        penalty_level=penalty_level,
        warnings=tuple(line[:MOST_REMARKED] for line in warnings),
        verdicts=tuple(verdicts),
        estimate=combined.z.tolist(),
        covariance=combined.covariance.tolist(),
        draws=None if draws is None else draws.tolist(),
    )
