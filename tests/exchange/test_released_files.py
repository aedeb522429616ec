"""Files that releases saved, from the NHANES extract. They must open for ever, so never write them again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulated import absolute

import fedstan as fs
from fedstan.datasets import nhanes
from fedstan.exchange.loading import FORMATS

SAMPLES = Path(__file__).parents[1] / "samples"
FILES = sorted(SAMPLES.glob("v*/*.json"))
SINGLE = ["quantile", "rank", "literal", "custom"]


def test_every_format_has_a_sample_of_its_current_version():
    kept = {(d["format"], d["version"]) for d in (json.loads(path.read_text()) for path in FILES)}
    assert {(name, kind.model_fields["version"].default) for name, kind in FORMATS.items()} <= kept


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_file_opens_whole(path, tmp_path):
    fs.load(path).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize("name", [*SINGLE, "scan"])
def test_a_released_fit_gives_the_numbers_that_it_gave(name):
    expected = pd.read_csv(SAMPLES / "v1" / "summaries.csv", index_col=[0, 1]).loc[name]
    np.testing.assert_allclose(
        fs.load(SAMPLES / "v1" / f"{name}-fit.json").summary()[expected.columns], expected
    )


@pytest.mark.parametrize("name", SINGLE)
def test_a_study_begun_under_a_release_can_be_finished(name):
    broadcast, reply = (fs.load(SAMPLES / "v1" / f"{name}-{kind}.json") for kind in ("broadcast", "reply"))
    model = fs.Custom("sbp ~ age", absolute, name="median") if name == "custom" else None
    again = fs.respond(broadcast, nhanes().query("group == 'Other Hispanic'"), site=reply.site, model=model)
    old, new = (fs.combine(broadcast, [answer], borrow="all").summary() for answer in (reply, again))
    assert np.all(np.abs(new["estimate"] - old["estimate"]) <= 0.5 * old["std_error"])
