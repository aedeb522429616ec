"""From a broadcast and its replies to the record of a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedstan.arrays import Array
from fedstan.errors import recorded_warnings, warn
from fedstan.exchange.messages import Broadcast, FitRecord, Reply, Verdict
from fedstan.inference.borrowing import borrow_from
from fedstan.version import VERSION


def assemble(
    broadcast: Broadcast,
    replies: Sequence[Reply],
    *,
    borrow: Any,
    penalty: Any,
    penalty_level: float | tuple[float, ...] | None,
    draws: Array | None = None,
    quiet: bool = False,
) -> FitRecord:
    """Combine checked messages under checked options. `quiet` is for refits whose warnings were given already."""
    sources = {reply.site: reply.summary._quadratic() for reply in replies if reply.summary is not None}
    specific = len(broadcast.site_specific)
    combined, decisions = borrow_from(
        broadcast.summary._quadratic(),
        sources,
        specific=specific,
        named=None if borrow == "adaptive" else tuple(sources) if borrow == "all" else borrow,
        group=penalty == "group",
        level=penalty_level,
        settings=broadcast.settings,
        seed=broadcast.sampling.seed,
        strain=broadcast.model._strain,
    )
    verdicts, doubts = [], []
    for reply in replies:
        decision = decisions.get(reply.site)
        if decision is None:
            nothing = np.zeros(combined.weights.shape[1:]).tolist()
            fields = {"statistic": None, "p_value": None, "status": "declined", "reason": reply.declined}
            verdicts.append(Verdict.model_validate({"site": reply.site, "weights": nothing, **fields}))
            doubts.append(f"{reply.site!r} takes no part. {reply.declined}")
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
            doubts.append(decision.doubt)
    with recorded_warnings() as warnings:
        for doubt in () if quiet else doubts:
            warn(doubt)
    return FitRecord(
        software=VERSION,
        broadcast=broadcast,
        replies=tuple(replies),
        borrow=borrow,
        penalty=penalty,
        penalty_level=penalty_level,
        warnings=tuple(warnings),
        verdicts=tuple(verdicts),
        estimate=combined.z.tolist(),
        covariance=combined.covariance.tolist(),
        draws=None if draws is None else draws.tolist(),
    )
