"""The report's section for a privacy officer: what left each site."""

from typing import Any

from fedstan.display.content import Grid, Section, target_name
from fedstan.display.findings import FitFindings
from fedstan.display.formatting import plain
from fedstan.exchange import Summary, saved_text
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
    parts: list[str | Grid | list[str]] = [
        "No record, identifier, or value for any one person left any site. Each site sent one file, computed from all "
        "of its records together.",
        Grid(header, rows, prose=1),
        "A reply holds:",
        [item[0].upper() + item[1:] + "." for item in WHAT_A_REPLY_HOLDS],
        "The broadcast holds the same for the target. It adds the model, the names and categories of its columns, a "
        "rounded mean and spread of each numeric one, any exact means, standard deviations or knots that the model "
        "needs, and random numbers that do not come from the data.",
        "Each site applied its own disclosure rules before writing its file. By default they refuse a category of "
        "fewer than 3 people, and a model with more than one term for every 3 people. No file records which rules "
        "were in force, so ask the site.",
        "No noise was added, so this is not differential privacy. A file gives away what a published table of that "
        "site's own coefficients would, and answers to many similar requests could be compared to learn more. This "
        "report shows every site's results: share it only as they have agreed. The command `fedstan inspect FILE` "
        "lists everything in a file.",
    ]
    return Section("For a privacy officer: what left each site", parts)
