"""The counts that a file states: none of a small group, and none from which one follows by subtraction."""

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from fedstan.common.arrays import Array, significant
from fedstan.errors import tell, warn
from fedstan.exchange.disclosure import Disclosure, step_of
from fedstan.exchange.summary import Drawn, Summary
from fedstan.formulas.adjusters import columns_of
from fedstan.formulas.design import Design, RowCount
from fedstan.formulas.drawing import ZERO_WEIGHT, groups
from fedstan.formulas.kept_rows import UNMATCHED
from fedstan.notice import Notice
from fedstan.runtime.progress import announce
from fedstan.stored import Fixed

OTHER_REASONS = "other reasons"
_LARGE_LOSS = 0.25  # of the rows


def rounded(count: float, step: int, least: int) -> int:
    """To the nearest multiple of the step that is not a small count. Zero stays zero."""
    return max(math.floor(count / step + 0.5), -(-least // step)) * step if count > 0 else 0


def _listed(counts: Mapping[str, int]) -> str:
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())


def stated_rows(design: Design, rules: Disclosure) -> RowCount:
    """The rows as a file counts them. The screen hears of a large loss, and of what the file does not count."""
    origin, least, exact = design.source, rules.min_cell, design.rows
    if exact.read == exact.used:
        return exact
    person = np.arange(exact.read)  # beyond the table's rows are those that only a joined table has
    if design.sample.person is not None:
        person[: origin.rows.total] = -2 - groups(origin.extract, [str(origin.extract.drawing.cluster_by)])

    def few(rows: Array) -> bool:
        # The first rows mostly settle it, which spares counting the people in many.
        return len(rows) > 0 and all(
            len(np.unique(person[part])) < least for part in (rows[: 10 * least], rows)
        )

    def besides(rows: Array, others: Array) -> Array:
        return rows[~np.isin(rows, others, kind="table")]

    reasons = dict(origin.rows.left_out)
    if len(joined := np.arange(origin.rows.total, exact.read)):
        reasons[UNMATCHED] = np.append(reasons.get(UNMATCHED, joined[:0]), joined)
    private = set(columns_of(design.adjusted_for)) - set(origin.plan.needed)
    shown = {reason: rows for reason, rows in reasons.items() if reason not in private and not few(rows)}
    times = np.bincount(np.concatenate([joined[:0], *shown.values()]), minlength=exact.read)
    rest = np.unique(besides(np.concatenate(list(reasons.values())), np.flatnonzero(times)))
    if len(rest) and not few(rest):
        shown[OTHER_REASONS], times[rest] = rest, 1
    counted = np.flatnonzero(times)
    total, dropped = len(counted), {reason: len(rows) for reason, rows in shown.items()}
    # The total less one reason, and the sum of the reasons less the total, are counts too.
    if few(np.flatnonzero(times > 1)) or any(few(besides(counted, rows)) for rows in shown.values()):
        step = step_of(rules)
        total, dropped = (
            rounded(total, step, least),
            {key: rounded(n, step, least) for key, n in dropped.items()},
        )
    stated = RowCount(read=exact.used + total, used=exact.used, dropped=dropped)
    unshown = {reason: len(rows) for reason, rows in reasons.items() if reason not in shown}
    if account_for(design, total) or stated == exact:
        return stated
    if stated.read < exact.read and unshown.keys() - {*origin.plan.needed, *private, ZERO_WEIGHT, UNMATCHED}:
        tell(
            Notice("Rows were dropped ({reasons}).", reasons=_listed(unshown))
            + Notice(
                " They are fewer than {min_cell:name}, so the file does not count them, even among the rows read."
            )
        )
    else:
        announce(
            f"Used {exact.used:,} of {exact.read:,} rows (left out for {_listed(exact.dropped)}). The file rounds or "
            "omits what is too few to count."
        )
    return stated


def account_for(design: Design, counted: int = 0) -> bool:
    """Warn if many rows were left out, and say whether they were. A file counts `counted` of them."""
    exact = design.rows
    asked = exact.dropped.get(ZERO_WEIGHT, 0) + design.source.extract.only_joined
    used = exact.used if design.sample.response is None else len(design.described)
    lost, read = exact.read - used - asked, exact.read - asked
    if lost <= _LARGE_LOSS * read:
        return False
    warn(
        Notice(
            "{lost:,} of {read:,} rows ({share:.0%}) were left out ({reasons}).",
            lost=lost, read=read, share=lost / read, reasons=_listed(exact.dropped),
        )
        + Notice(
            " If they differ from the rest, the fit is biased. Look for the cause, leave that column out, or make up "
            "for missing values with {incomplete:option}.",
            incomplete="weight",
        ),
        shared=Fixed.MANY_LEFT_OUT.about(rows=counted),
    )  # fmt: skip
    return True


def stated_design(design: Design, least: int) -> Drawn | None:
    """Rows less clusters would count a lone family."""
    sample, rows = design.sample, len(design.y)
    if sample.plain:
        return None
    clusters = max(min(sample.units, rows - least), 2) if sample.units < rows else None
    freedom = sample.freedom if sample.freedom < 100 or least == 1 else significant(sample.freedom, 2)
    if clusters is not None and clusters < sample.units:
        freedom = max(min(freedom, clusters - sample.strata), 2)
    return Drawn(
        weighted=sample.has_sampling_weights, clusters=clusters, strata=sample.strata, freedom=freedom
    )


def stated_copies(design: Design, copies: int, least: int) -> int | None:
    """To say that values were imputed is to say that people lack them, so there must be enough of those."""
    if copies == 1:
        return None
    origin = design.source
    return copies if design.sample.people(origin.imputed[origin.positions]) >= least else None


def on_grid(share: float, std_error: float, grid: float) -> tuple[float, float]:
    """A share of the rows, in steps of several people. Its standard error must not tell the exact share either."""
    stated = min(max(round(share / grid), 1), math.floor(1 / grid + 1e-9) - 1) * grid
    ratio = stated * (1 - stated) / (share * (1 - share))
    return stated, significant(math.sqrt(std_error**2 * ratio + grid**2 / 12), 3)


def differ_by_few(summaries: Iterable[Summary], least: int) -> bool:
    """Whether two models' counts of one kind would give a small count by subtraction."""
    kinds: dict[object, set[int]] = {}
    for one in summaries:
        rows, clusters = one.rows, one.drawn and one.drawn.clusters
        totals = (rows.read, rows.used, rows.read - rows.used, clusters or 0)
        for kind, count in (*enumerate(totals), *rows.dropped.items()):
            kinds.setdefault(kind, set()).add(count)
    return any(high - low < least for counts in kinds.values() for low, high in pairwise(sorted(counts)))


def coarsened(summary: Summary, rules: Disclosure) -> Summary:
    """With every count rounded. The score variance is rescaled, so that the estimate's covariance is as it was."""
    step, least, rows = step_of(rules), rules.min_cell, summary.rows
    used, gone = rounded(rows.used, step, least), rounded(rows.read - rows.used, step, least)
    dropped = {reason: rounded(count, step, least) for reason, count in rows.dropped.items()}
    changes: dict[str, object] = {
        "rows": RowCount(read=used + gone, used=used, dropped=dropped),
        "score_variance": (np.array(summary.score_variance) * used / rows.used).tolist(),
        "rules": summary.rules and summary.rules.model_copy(update={"step": step}),
    }
    if (drawn := summary.drawn) is not None:
        many = drawn.clusters is not None and drawn.clusters >= least
        clusters = rounded(drawn.clusters or 0, step, least) if many else drawn.clusters
        freedom = drawn.freedom if drawn.freedom < 20 else drawn.freedom // 5 * 5
        changes["drawn"] = drawn.model_copy(update={"clusters": clusters, "freedom": freedom})
    if (performance := summary.performance) is not None and performance.below is not None:
        below = on_grid(*performance.below, step / used) if used >= 2 * step else None
        rate = performance.below_rate if below else None
        changes["performance"] = performance.model_copy(update={"below": below, "below_rate": rate})
    return Summary(**{**dict(summary), **changes})
