"""The printed summary."""

import textwrap

import pandas as pd
from rich.cells import cell_len

from fedstan.display.content import Grid, page
from fedstan.display.findings import Findings
from fedstan.display.formatting import counted, plain

WIDTH = 100
_MOST_PRINTED = 60  # rows of a scan
_GAP = "  "
_NAME_WIDTH = 36  # a longer name takes a line of its own, so that it does not push the numbers away


def as_text(result: Findings) -> str:
    shown = page(result)
    lines = _wrapped(shown.title)
    for name, value in shown.facts:
        lines += _wrapped(value, f"{name + ':':9}")
    for section in shown.sections.values():
        lines += ["", section.title, "=" * len(section.title)]
        for position, part in enumerate(section.parts):
            lines += [""] * (position > 0)
            if isinstance(part, Grid):
                lines += _table(part)
            elif isinstance(part, str):
                lines += _wrapped(part)
            else:
                lines += [line for item in part for line in _wrapped(item, "- ")]
    return "\n".join(line.rstrip() for line in lines)


def as_scan_text(title: str, table: pd.DataFrame, lost: int, declined: int) -> str:
    lines = [title, ""]
    if len(table) > _MOST_PRINTED:
        lines[1:] = [f"The {_MOST_PRINTED} of {len(table):,} rows with the smallest q-values:", ""]
        table = table.sort_values(["q_value", "p_value"])[:_MOST_PRINTED]
    shown = table.drop(columns=["outcome", "tau"])
    lines += shown.to_string(index=False, float_format="{:.4g}".format, na_rep="-").splitlines()
    if lost or declined:
        lines += [
            "",
            f"Missing: {counted(lost, 'model')}, and {counted(declined, 'answer')} from sources. See the failures.",
        ]
    return "\n".join(map(plain, lines))


def _wrapped(text: str, lead: str = "") -> list[str]:
    """Lines that hang from the end of `lead`."""
    indent = cell_len(lead)
    # textwrap counts characters, and East Asian ones take two columns.
    for room in range(WIDTH - indent, 0, -1):
        lines = textwrap.wrap(text, room, break_on_hyphens=False) or [""]
        if max(map(cell_len, lines)) <= WIDTH - indent:
            break
    return [lead + lines[0], *(" " * indent + line for line in lines[1:])]


def _table(grid: Grid) -> list[str]:
    rows = [grid.header, *grid.rows]
    words = len(grid.header) - grid.prose
    widths = {j: max(cell_len(row[j]) for row in rows) for j in range(1, len(grid.header))}
    taken = sum(width + len(_GAP) for width in widths.values())
    if grid.prose > 1 and taken + max(cell_len(row[0]) for row in rows) > WIDTH:
        # Sentences squeezed into a narrow column are hard to read, so they follow the table instead.
        shorter = Grid(grid.header[:-1], [row[:-1] for row in grid.rows], grid.groups, grid.prose - 1)
        notes = [line for row in grid.rows if row[-1] for line in _wrapped(f"{row[0]}: {row[-1]}", "- ")]
        return [*_table(shorter), "", *notes]
    room = min(_NAME_WIDTH, WIDTH - taken)
    first = max(len(grid.header[0]), *(cell_len(row[0]) * (cell_len(row[0]) <= room) for row in rows))

    lines = []
    if grid.groups:
        line, start = " " * first, 1
        for title, span in grid.groups:
            width = sum(widths[j] + len(_GAP) for j in range(start, start + span)) - len(_GAP)
            line += _GAP + f" {title} ".center(width, "-")
            start += span
        lines.append(line)
    for row in rows:
        name = row[0]
        if cell_len(name) > first:
            lines += _wrapped(name)
            name = ""
        cells = [row[j].rjust(width) if j < words else row[j].ljust(width) for j, width in widths.items()]
        lines.append(_GAP.join([name + " " * (first - cell_len(name)), *cells]))
    return lines
