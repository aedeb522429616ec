"""MkDocs' hook. The site has the repository's layout, so that a page's links work in both."""

from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PUBLISHED = (
    "README.md",
    "LICENSE",
    "docs/**/*.*",
    "vignettes/*.*",
    "vignettes/figures/*",
    "fedstan/datasets/CREDIT.md",
    "scripts/render_vignettes.py",
)


def on_files(files, config):
    theme = [file for file in files if file.src_dir != config.docs_dir]
    names = [path.relative_to(ROOT).as_posix() for pattern in PUBLISHED for path in ROOT.glob(pattern)]
    return Files(
        [*theme, *(File(name, str(ROOT), config.site_dir, config.use_directory_urls) for name in names)]
    )
