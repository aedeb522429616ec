"""Table 1: who each site's people are, and how far they differ from the target's."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from fedstan.display.content import Grid, Section, target_name
from fedstan.display.formatting import listed, plain
from fedstan.errors import FedstanError
from fedstan.exchange import Broadcast, Reply, Summary
from fedstan.exchange.summary import EVENTS, Characteristic

Label = Callable[[str], str]
_DIFFERENCE = "standardised difference"
_STATISTICS = ("count", "percent", "mean", "sd", "median", _DIFFERENCE, "missing")
_SITES_ACROSS = 5


def _sites(broadcast: Broadcast, replies: Sequence[Reply]) -> dict[str, Summary]:
    return {broadcast.site: broadcast.summary, **{one.site: one.summary for one in replies if one.summary}}


def _figures(name: str, one: Characteristic, used: int) -> Iterator[tuple[str, str, float]]:
    """Each line's name, a statistic and its value."""
    if one.counts is None:
        figures = {"mean": one.mean, "sd": one.sd, "median": one.median}
        yield from ((name, statistic, value) for statistic, value in figures.items() if value is not None)
        return
    counts = {level: math.nan if count is None else count for level, count in one.counts.items()}
    total = used if None in one.counts.values() else sum(counts.values())
    for level, count in counts.items():
        if EVENTS not in counts or level == EVENTS or len(counts) > 2:
            line = f"{name}: events" if level == EVENTS and len(counts) == 2 else f"{name} = {level}"
            yield line, "count", count
            yield line, "percent", 100 * count / total


def table_one(broadcast: Broadcast, replies: Sequence[Reply], label: Label = str) -> pd.DataFrame:
    """A column for each site that took part. NaN is withheld, or does not apply."""
    sites = _sites(broadcast, replies)
    if not any(summary.characteristics for summary in sites.values()):
        raise FedstanError(
            "No site's file describes its people: each withheld that, or the study began under a fedstan before "
            "0.3.0. For Table 1, fit the target again and have the sources answer again."
        )
    lines: dict[str, dict[str, dict[str, dict[str, float]]]] = {}  # by column, line, statistic and site
    for site, summary in sites.items():
        for name, one in (summary.characteristics or {}).items():
            for line, statistic, value in _figures(label(name), one, summary.rows.used):
                lines.setdefault(name, {}).setdefault(line, {}).setdefault(statistic, {})[site] = value
    cells = {
        ("Rows", "used"): {site: float(summary.rows.used) for site, summary in sites.items()},
        ("Rows", "left out"): {site: float(one.rows.read - one.rows.used) for site, one in sites.items()},
    }
    for name in dict.fromkeys([*lines, *(column.name for column in broadcast.coding.columns)]):
        for line, figures in lines.get(name, {}).items():
            figures[_DIFFERENCE] = _differences(figures, broadcast.site)
            cells |= {
                (line, statistic): figures[statistic] for statistic in _STATISTICS if statistic in figures
            }
        if missing := {
            site: float(one.rows.dropped[name]) for site, one in sites.items() if name in one.rows.dropped
        }:
            cells[label(name), "missing"] = missing
    index = pd.MultiIndex.from_tuples(list(cells), names=["characteristic", "statistic"])
    return pd.DataFrame(list(cells.values()), index, pd.Index(list(sites), name="site"), dtype=float)


def _differences(figures: dict[str, dict[str, float]], target: str) -> dict[str, float]:
    """Each source's mean less the target's, over the root of their average variance."""
    shares = {site: percent / 100 for site, percent in figures.get("percent", {}).items()}
    moments = {site: (share, share * (1 - share)) for site, share in shares.items()}
    moments |= {site: (mean, figures["sd"][site] ** 2) for site, mean in figures.get("mean", {}).items()}
    centre, variance = moments.pop(target, (math.nan, math.nan))
    return {
        site: (mean - centre) / math.sqrt(both) if (both := (own + variance) / 2) > 0 else math.nan
        for site, (mean, own) in moments.items()
    }


def table_one_section(broadcast: Broadcast, replies: Sequence[Reply], label: Label = str) -> Section | None:
    sites = _sites(broadcast, replies)
    if not any(summary.characteristics for summary in sites.values()):
        return None
    table, rows = table_one(broadcast, replies, label), []
    for line in table.index.unique("characteristic"):
        figures = pd.DataFrame(table.xs(line))
        for heading, write in _WRITERS.items():
            if heading[0] in figures.index:
                cells = [write(figures[site]) if figures[site].notna()[heading[0]] else "-" for site in sites]
                rows.append([plain(f"{line}{heading[1]}"), *cells])
    names = [target_name(broadcast), *map(plain, table.columns[1:])]
    # The target stands in every table, since the others are compared with it.
    runs = [
        range(first, min(first + _SITES_ACROSS, len(names)))
        for first in range(1, max(len(names), 2), _SITES_ACROSS)
    ]
    grids = [
        Grid(
            ["Characteristic", *(names[at] for at in (0, *run))],
            [[row[0], *(row[1 + at] for at in (0, *run))] for row in rows],
        )
        for run in runs
    ]
    note = (
        "These are the rows that the model used, without weights. In square brackets is the standardised difference "
        "from the target: the difference in means over the pooled standard deviation (SD). To protect the people in "
        "them, sites round counts and add a little noise, so levels may not add up to the total. A dash is a figure "
        "that was withheld, or a count of few people or none."
    )
    if silent := [plain(site) for site, summary in sites.items() if not summary.characteristics]:
        note += f" No characteristics came from {listed(silent)}."
    return Section("Table 1: the people at each site", [*grids, note])


def _apart(figures: pd.Series) -> str:
    difference = figures.get(_DIFFERENCE, np.nan)
    return "" if np.isnan(difference) else f" [{round(difference, 2) + 0.0:+.2f}]"


_WRITERS: dict[tuple[str, str], Callable[[pd.Series], str]] = {
    ("used", " used"): lambda one: f"{one['used']:,.0f}",
    ("left out", " left out"): lambda one: f"{one['left out']:,.0f}",
    ("count", ", n (%)"): lambda one: f"{one['count']:,.0f} ({one['percent']:.1f}%){_apart(one)}",
    ("mean", ", mean (SD)"): lambda one: f"{one['mean']:g} ({one['sd']:g}){_apart(one)}",
    ("median", ", median follow-up"): lambda one: f"{one['median']:g}",
    ("missing", ", missing"): lambda one: f"{one['missing']:,.0f}",
}
