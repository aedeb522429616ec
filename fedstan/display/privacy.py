"""The report's section for a privacy officer: what left each site."""

from collections.abc import Sequence
from typing import Any

from fedstan.display.content import Grid, Section, target_name
from fedstan.display.findings import FitFindings, ScanFindings
from fedstan.display.formatting import listed, plain
from fedstan.exchange import Summary, saved_text
from fedstan.exchange.checklist import Sent, protection
from fedstan.exchange.file import parts_of
from fedstan.exchange.request import WHAT_A_REPLY_HOLDS


def _numbers(value: Any) -> int:
    if isinstance(value, dict | list | tuple):
        return sum(map(_numbers, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def _row(site: str, sent: str, summary: Summary | None, size: int) -> list[str]:
    counts = (
        ["-", "0"] if summary is None else [f"{summary.rows.used:,}", f"{_numbers(summary.model_dump()):,}"]
    )
    return [site, *counts, f"{size / 1000:.1f} kB", sent]


def what_left(fit: FitFindings) -> Section:
    broadcast = fit.broadcast
    rows = [
        _row(
            target_name(broadcast),
            "A broadcast, to each source",
            broadcast.summary,
            len(saved_text(broadcast)),
        )
    ]
    for reply in fit.record.replies:
        sent = "A reply, to the target" if reply.summary else "Only its reason for declining"
        rows.append(_row(plain(reply.site), sent, reply.summary, len(saved_text(reply))))
    header = ["Site", "Records summarised", "Numbers in its summary", "File size", "What it sent"]
    return _section(parts_of(fit.record), "A reply holds:", Grid(header, rows, prose=1))


def what_left_for_a_scan(scan: ScanFindings) -> Section:
    sent = [part for one in scan.models.values() for part in parts_of(one.record or one.broadcast)]
    return _section(sent, "For each model, a reply holds:")


def _section(sent: Sequence[Sent], lead: str, *sizes: Grid) -> Section:
    protections: dict[str, dict[str, None]] = {}
    for part in sent:
        protections.setdefault(protection(part), {})[plain(part.site)] = None
    parts: list[str | Grid | list[str]] = [
        "Each site sent one file, computed from all of its records together, under its own disclosure rules.",
        *sizes,
        [f"{listed(list(sites))}: {sentence}" for sentence, sites in protections.items()],
        lead,
        [item[0].upper() + item[1:] + "." for item in WHAT_A_REPLY_HOLDS],
        "The broadcast holds the same for the target. It adds the model, the names and categories of its columns, a "
        "rounded mean and spread of each numeric one, any centres, scales or knots that the model needs, and random "
        "numbers that do not come from the data.",
        "This is not differential privacy. A file gives away about what a published table of that site's own "
        "coefficients would, and many files about the same people tell more than one. This report shows every "
        "site's results: share it only as they have agreed. The command `fedstan inspect FILE` lists everything in a "
        "file, with a table for an output checker.",
    ]
    return Section("For a privacy officer: what left each site", parts)
