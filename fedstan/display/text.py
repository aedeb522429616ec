"""The printed summary."""

import textwrap

from rich.cells import cell_len

from fedstan.display.content import Grid, Page, page
from fedstan.display.findings import Findings, ScanFindings
from fedstan.display.scan_content import scan_page

WIDTH = 100
_GAP = "  "
_NAME_WIDTH = 36  # a longer name takes a line of its own, so that it does not push the numbers away


def as_text(result: Findings | ScanFindings) -> str:
    return page_as_text(scan_page(result) if isinstance(result, ScanFindings) else page(result))


def page_as_text(shown: Page) -> str:
    lines = _wrapped(shown.title)
    for name, value in shown.facts:
        lines += _wrapped(value, f"{name + ':':9}")
    for section in shown.sections.values():
        lines += ["", section.title, "=" * len(section.title)]
        for part in section.parts:
            if isinstance(part, Grid):
                lines += _table(part)
            elif isinstance(part, str):
                lines += _wrapped(part)
            else:
                lines += [line for item in part for line in _wrapped(item, "- ")]
    return "\n".join(line.rstrip() for line in lines)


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
        # Sentences squeezed into a narrow column are hard to read. The report and the result's own table have them.
        return _table(Grid(grid.header[:-1], [row[:-1] for row in grid.rows], prose=grid.prose - 1))
    room = min(_NAME_WIDTH, WIDTH - taken)
    first = max(len(grid.header[0]), *(cell_len(row[0]) * (cell_len(row[0]) <= room) for row in rows))

    lines = []
    for row in rows:
        name = row[0]
        if cell_len(name) > first:
            lines += _wrapped(name)
            name = ""
        pads = {j: " " * (width - cell_len(row[j])) for j, width in widths.items()}
        cells = [pad + row[j] if grid.names <= j < words else row[j] + pad for j, pad in pads.items()]
        lines.append(_GAP.join([name + " " * (first - cell_len(name)), *cells]))
    return lines
