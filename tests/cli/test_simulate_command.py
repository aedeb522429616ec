import runpy

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

from fedstan.cli import app
from fedstan.simulation import run_study

MINE = """
import pandas as pd
import fedstan as fs

def site(rng, n):
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": x + rng.normal(size=n)})

design = fs.simulation.Design(
    "mine", fs.Quantile("y ~ x"), lambda rng, n: (site(rng, n), {"twin": site(rng, n)}), {"x": 1}, ["twin"]
)
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)


def test_the_command_gives_the_librarys_numbers(tmp_path):
    line = (
        "simulate quantile-2 mine.py:design --sizes 150,200 --replications 2 --seed 7 --methods target,robust "
        "--workers 2 --checkpoint study.jsonl --table summary.csv --table sites=sites.csv --plot figure.pdf"
    )
    result = CliRunner().invoke(app, line.split())
    assert result.exit_code == 0, (result.output, result.exception)
    designs = ["quantile-2", runpy.run_path("mine.py")["design"]]
    study = run_study(
        designs, sizes=[150, 200], replications=2, seed=7, methods=["target", "robust"], workers=1
    )
    assert_frame_equal(pd.read_csv("summary.csv"), study.summary())
    assert_frame_equal(pd.read_csv("sites.csv"), study.sites())
    assert repr(study) in result.stdout
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("auc-9", "Choose one of"),
        ("mine.py", "mine.py:NAME"),
        ("mine.py:other", "does not define 'other'"),
        ("mine.py:site", "Give a Design"),
        ("absent.py:design", "no file absent.py"),
        ("auc-1 --plot figure.txt", "image format"),
        ("auc-1 --sizes many", "Give a number"),
        ("mine.py:design --checkpoint mine.py", "also an input"),
    ],
)
def test_mistakes(words, message):
    result = CliRunner().invoke(app, f"simulate {words} --sizes 100 --replications 1".split())
    assert (result.exit_code, message in result.output) == (2, True), result.output
