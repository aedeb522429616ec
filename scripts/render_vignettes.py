"""Run the code blocks of Markdown pages, and write the vignettes' output and figures in place.

Usage: render_vignettes.py [NAME...], as in `render_vignettes.py getting-started`. By default, all of them.

Blocks fenced as python, r or sh run in order, with one session for each language. What a block prints goes
into an `output` block below it. An image `figures/NAME.png` is the `NAME.png` that the code saved. A comment
on the line above a block changes its treatment:

    <!-- skip: REASON -->   do not run it
    <!-- quiet -->          run it, but show no output
    <!-- file: PATH -->     save it under that name, in place of running it
    <!-- fails: TEXT -->    it must fail, and print TEXT; it may warn too
    <!-- warns: TEXT -->    it must warn, and each warning must hold TEXT

Any other error or warning raises `PageError`.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VIGNETTES = ROOT / "vignettes"
# The guide for a source has no data of its own: it runs in a source's folder, after the study.
FOLLOWERS = {"study": ("source-site", "hospital-b")}

BLOCK = re.compile(
    r"^(?:<!-- (?P<directive>skip|quiet|file|fails|warns)(?:: (?P<argument>[^\n]+?))? -->\n)?"
    r"```(?P<language>[^\n`]*)\n(?P<code>.*?)^```$(?P<output>\n\n```output\n.*?^```$)?",
    re.MULTILINE | re.DOTALL,
)
WARNING = re.compile(r"^.*Warning(?: messages?| in .*)?:.*$", re.MULTILINE)
FIGURE = re.compile(r"\]\(figures/([\w.-]+)\)")
END = "\x1e"

# Each session reads the path of a block from a line of input, runs it, and prints END and a status.
PYTHON = r"""
import os, sys, warnings
requests, sys.stdin = sys.stdin, open(os.devnull)
warnings.showwarning = lambda message, category, *rest: print(f"{category.__name__}: {message}")
scope = {"__name__": "__main__"}
for line in requests:
    status = 0
    try:
        with open(line.rstrip("\n"), encoding="utf-8") as file:
            exec(compile(file.read(), "<block>", "exec"), scope)
    except Exception as error:
        print(f"{type(error).__name__}: {error}")
        status = 1
    print(f"\x1e{status}")
"""
R = r"""
local({
  options(warn = 1, width = 110)
  requests <- file("stdin", open = "r")
  while (length(path <- readLines(requests, n = 1)) > 0) {
    status <- tryCatch({
      source(path, print.eval = TRUE, encoding = "UTF-8")
      0
    }, error = function(error) {
      cat("Error: ", conditionMessage(error), "\n", sep = "")
      1
    })
    cat("\036", status, "\n", sep = "")
    flush(stdout())
  }
})
"""
# A block gets its own shell, so that `set -e` ends only the block. Its folder and exports carry over.
SHELL = r"""
while read -r path; do
    bash -e -o pipefail -c '
        touch "$0.state" && . "$0.state"
        trap '\''{ export -p; printf "cd %q\n" "$PWD"; } > "$0.state"'\'' EXIT
        . "$0"' "$path" < /dev/null
    printf '\036%s\n' $?
done
"""
SESSIONS = {
    "python": [sys.executable, "-u", "-c", PYTHON],
    "r": ["Rscript", "--no-init-file", "-e", "eval(parse(text = Sys.getenv('PAGE_R_SESSION')))"],
    "sh": ["bash", "-c", SHELL],
}


class PageError(Exception):
    """A block failed or warned when it should not have, or did not when it should."""


@dataclass
class _Session:
    process: subprocess.Popen[str]
    block: Path

    def run(self, code: str) -> tuple[str, bool]:
        """Give what the code printed, and whether it failed."""
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        self.block.write_text(code, encoding="utf-8")
        print(self.block, file=self.process.stdin, flush=True)
        printed = ""
        for line in self.process.stdout:
            text, ended, status = line.partition(END)
            printed += text
            if ended:
                return printed, int(status) != 0
        raise PageError(f"The session ended during this block:\n{code}\n{printed}")


@contextmanager
def _session(language: str, folder: Path) -> Iterator[_Session]:
    with tempfile.TemporaryDirectory() as private:
        environment = os.environ | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "RETICULATE_PYTHON": sys.executable,
            "FEDSTAN_QUIET": "1",
            "COLUMNS": "110",
            "LC_ALL": "C.UTF-8",
        }
        if language == "r":
            libraries = filter(None, [private, os.environ.get("R_LIBS")])
            environment |= {"R_LIBS": os.pathsep.join(libraries), "PAGE_R_SESSION": R}
            install = ["R", "CMD", "INSTALL", "--no-docs", "--no-byte-compile", "-l", private]
            done = subprocess.run([*install, str(ROOT / "r_wrapper")], capture_output=True, text=True)
            if done.returncode:
                raise PageError(f"The R package could not be installed:\n{done.stderr}")
        with subprocess.Popen(
            SESSIONS[language],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        ) as process:
            yield _Session(process, Path(private, "block"))


def _fault(printed: str, failed: bool, directive: str | None, expected: str) -> str | None:
    warned = WARNING.findall(printed)
    if failed != (directive == "fails"):
        return "failed" if failed else "did not fail"
    if failed and expected not in " ".join(printed.split()):
        return f"failed without saying {expected!r}"
    if directive == "warns" and not warned:
        return "did not warn"
    if not failed and any(directive != "warns" or expected not in line for line in warned):
        return "gave an unexpected warning"
    return None


def run_page(page: Path, folder: Path, *, then: Mapping[str, str] | None = None) -> str:
    """Run a Markdown page's python, r and sh blocks in `folder`. The page itself is not changed.

    Parameters
    ----------
    page
        The Markdown file. The module's docstring lists the comments that it may hold.
    folder
        Where the code runs and writes. `python`, `fedstan` and the R package are this checkout's.
    then
        More code for each language, run in the page's session after its last block.

    Returns
    -------
    str
        The page's text with fresh output blocks.

    Examples
    --------
    ``run_page(ROOT / "docs" / "results.md", tmp_path, then={"python": "fit.save('fit.json')"})``
    """
    text = page.read_text(encoding="utf-8")
    sessions: dict[str, _Session] = {}
    with ExitStack() as stack:

        def run(
            language: str, code: str, where: str, directive: str | None = None, expected: str = ""
        ) -> str:
            if language not in sessions:
                sessions[language] = stack.enter_context(_session(language, folder))
            printed, failed = sessions[language].run(code)
            if fault := _fault(printed, failed, directive, expected):
                raise PageError(f"{page.name}, {where}: the block {fault}.\n\n{code}\n{printed}")
            return "\n".join(line.rstrip() for line in printed.splitlines()).strip("\n")

        def render_block(block: re.Match[str]) -> str:
            language, directive, argument = block["language"], block["directive"], block["argument"] or ""
            source = block[0].removesuffix(block["output"] or "")
            if directive == "file":
                (folder / argument).write_text(block["code"], encoding="utf-8")
            if directive in ("skip", "file") or language not in SESSIONS:
                return source
            line = text.count("\n", 0, block.start()) + 1
            printed = run(language, block["code"], f"line {line}", directive, argument)
            return f"{source}\n\n```output\n{printed}\n```" if printed and directive != "quiet" else source

        rendered = BLOCK.sub(render_block, text)
        for language, code in (then or {}).items():
            run(language, code, "after the last block")
    return rendered


def vignette_names() -> list[str]:
    """The vignettes that start from an empty folder."""
    others = {"README", *(follower for follower, _ in FOLLOWERS.values())}
    return sorted(page.stem for page in VIGNETTES.glob("*.md") if page.stem not in others)


def run_vignette(name: str, folder: Path, *, then: Mapping[str, str] | None = None) -> dict[Path, str]:
    """Run a vignette, and any page that follows on from it, in an empty folder. Give each one's new text."""
    for script in VIGNETTES.glob("simulate_*.py"):
        shutil.copy(script, folder)
    page = VIGNETTES / f"{name}.md"
    pages = {page: run_page(page, folder, then=then)}
    if name in FOLLOWERS:
        follower, place = FOLLOWERS[name]
        page = VIGNETTES / f"{follower}.md"
        pages[page] = run_page(page, folder / place)
    for page, text in pages.items():
        for path in (ROOT, folder, Path(sys.prefix), Path.home() / ".cache"):
            if f"{path}{os.sep}" in text:
                raise PageError(f"{page.name} prints a path of this machine, {path}.")
        for figure in FIGURE.findall(text):
            if not (folder / figure).is_file():
                raise PageError(f"{page.name} shows {figure}, which its code does not save.")
    return pages


def _shrink(source: Path, destination: Path, width: int = 1100) -> None:
    from PIL import Image

    with Image.open(source) as original:
        image = original.convert("RGB")
    image.thumbnail((width, 10 * width), Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(destination, optimize=True)


def main(names: list[str]) -> None:
    for name in names or vignette_names():
        if name not in vignette_names():
            raise PageError(f"There is no vignette {name!r}. Choose from {', '.join(vignette_names())}.")
        print(f"Rendering {name}", file=sys.stderr)
        with tempfile.TemporaryDirectory() as scratch:
            for page, text in run_vignette(name, Path(scratch)).items():
                page.write_text(text, encoding="utf-8")
                for figure in FIGURE.findall(text):
                    _shrink(Path(scratch, figure), VIGNETTES / "figures" / figure)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except PageError as error:
        sys.exit(str(error))
