"""The runner of Markdown pages lets no error or warning through."""

import pytest
from render_vignettes import PageError, run_page


def block(language, code, directive=None):
    return (f"<!-- {directive} -->\n" if directive else "") + f"```{language}\n{code}\n```\n\n"


def render(folder, text):
    page = folder / "page.md"
    page.write_text(text)
    rendered = run_page(page, folder)
    assert page.read_text() == text
    return rendered


def test_state_carries_over_and_stale_output_is_replaced(tmp_path):
    start = (
        block("python", "VALUE = 6", "file: module.py")
        + block("python", "from module import VALUE")
        + block("sh", "mkdir -p inner; cd inner; export WORD=kept; echo hidden", "quiet")
        + block("sh", "exit 1", "skip: an example")
        + block("python", "import warnings; warnings.warn('meant')", "warns: meant")
        + block("output", "UserWarning: meant")
        + block("json", "{}")
    )
    python, shell = block("python", "print(VALUE * 7)"), block("sh", 'echo "$WORD ${PWD##*/}"')
    expected = start + python + block("output", "42") + shell + block("output", "kept inner")
    assert render(tmp_path, start + python + block("output", "stale") + shell) == expected
    assert render(tmp_path, expected) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (block("python", "1 / 0"), "line 1: the block failed"),
        (block("python", "raise SystemExit"), "session ended"),
        (block("sh", "false | cat\necho on"), "the block failed"),
        (block("r", "stop('no')"), "the block failed"),
        (block("python", "import warnings; warnings.warn('odd')"), "unexpected warning"),
        (block("sh", "echo 'Warning: odd' >&2", "quiet"), "unexpected warning"),
        (block("sh", "echo 'Warning: odd'", "warns: other"), "unexpected warning"),
        (block("r", "x <- as.numeric('a')"), "unexpected warning"),
        (block("sh", "true", "fails: no"), "did not fail"),
        (block("sh", "false", "fails: because"), "without saying"),
        (block("sh", "true", "warns: odd"), "did not warn"),
    ],
)
def test_faults_are_caught(tmp_path, text, message):
    with pytest.raises(PageError, match=message):
        render(tmp_path, text)
