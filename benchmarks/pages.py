"""Writing a benchmark's tables into the manual, between markers."""

import platform
import re
from pathlib import Path

import psutil

DOCS = Path(__file__).parents[1] / "docs"
RECORDS = DOCS.with_name("build") / "validation"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(page, name, text):
    """Replace what stands between `<!-- name -->` and `<!-- end -->`, and print it."""
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = pattern.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text())
    if count != 1:
        raise SystemExit(f"{path} must hold the marker <!-- {name} --> exactly once.")
    path.write_text(updated)
    print(text, end="\n\n", flush=True)


def hardware():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    memory = psutil.virtual_memory().total / 2**30
    return f"{psutil.cpu_count()} cores of {processor}, {memory:.0f} GiB, Python {platform.python_version()}"
