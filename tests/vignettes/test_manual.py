"""The README's code runs as written, and the manual's links lead somewhere."""

import re

import pytest
from render_vignettes import ROOT, run_page

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_the_readme_runs_in_each_language(tmp_path):
    printed = re.findall(r"(?ms)^```output\n(.*?)^```$", run_page(ROOT / "README.md", tmp_path))
    assert len(printed) == 3
    assert all("borrowed" in output and "artial pooling" in output for output in printed)
    assert (tmp_path / "report.html").is_file()
    assert (tmp_path / "forest.png").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
