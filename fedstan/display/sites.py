"""The sites of a result, and their rows, in words."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from fedstan.display.formatting import counted, listed, plain
from fedstan.exchange import Broadcast, Summary

if TYPE_CHECKING:  # it imports pandas, which a source's command does without
    from fedstan.display.findings import Findings

_MOST_NAMED = 8


def summaries(fit: "Findings") -> list[tuple[str, Summary | None]]:
    """The target and then each source, under their display names."""
    sources = [(plain(reply.site), reply.summary) for reply in fit.replies]
    return [(target_name(fit.broadcast), fit.broadcast.summary), *sources]


def answered(fit: "Findings") -> list[tuple[str, Summary]]:
    return [(site, summary) for site, summary in summaries(fit) if summary is not None]


def lenders(fit: "Findings") -> list[Summary]:
    """The sources that were borrowed from."""
    pairs = zip(fit.replies, fit.record.verdicts if fit.record else (), strict=True)
    return [reply.summary for reply, verdict in pairs if reply.summary and verdict.status == "borrowed"]


def kinds(fit: "Findings") -> list[str]:
    """Which sources go with the target, if partial pooling found more than one kind of site."""
    verdicts = fit.record.verdicts if fit.record else ()
    chances = {plain(one.site): one.same_kind for one in verdicts if one.same_kind is not None}
    alike = {site: chance for site, chance in chances.items() if chance >= 0.5}
    if len(alike) == len(chances):
        return []
    if not alike:
        return ["No source was found to be of the target's kind."]
    named = listed(list(alike)) if len(alike) <= _MOST_NAMED else f"{len(alike)} of them"
    return [
        f"Of {len(chances)} sources, {named} {'was' if len(alike) == 1 else 'were'} found to be of the target's kind, "
        f"with a posterior probability of at least {int(100 * min(alike.values()))}%."
    ]


def target_name(broadcast: Broadcast) -> str:
    site = plain(broadcast.site)
    return site if site.lower() == "target" else f"{site} (target)"


def rounded(summary: Summary) -> bool:
    """Whether the site's disclosure rules rounded its counts of rows."""
    return summary.rules is not None and summary.rules.step > 1


def about(sites: Iterable[Summary]) -> str:
    """What goes before a count of these sites' rows."""
    return "about " * any(map(rounded, sites))


def rows_used(*sites: Summary, noun: str = "row") -> str:
    return about(sites) + counted(sum(one.rows.used for one in sites), noun)


def rows_of(*sites: Summary) -> str:
    """Such as "290 of 300 rows"."""
    used, read = sum(one.rows.used for one in sites), sum(one.rows.read for one in sites)
    return f"{about(sites)}{used:,} of {counted(read, 'row')}"


def causes(summary: Summary) -> str:
    return "; ".join(f"{plain(cause)}: {count:,}" for cause, count in summary.rows.dropped.items() if count)


def how_drawn(summary: Summary) -> str:
    """Such as "weighted, 30 clusters, 15 strata"; nothing for independent rows of equal weight."""
    if (drawn := summary.drawn) is None:
        return ""
    parts = ["weighted"] * drawn.weighted + [f"{drawn.clusters or 0:,} clusters"] * bool(drawn.clusters)
    parts += ["weighted for missing values"] * summary.reweighted
    parts += [f"{summary.copies} imputed copies"] * bool(summary.copies)
    return ", ".join(parts + [f"{drawn.strata:,} strata"] * (drawn.strata > 1))
