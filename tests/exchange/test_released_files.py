"""Files that releases saved, from the NHANES extract. They must open for ever, so never write them again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyarrow.parquet import read_metadata
from simulated import absolute

import fedstan as fs
from fedstan.common.records import LATEST, content_of
from fedstan.datasets import nhanes
from fedstan.exchange.loading import FORMATS

SAMPLES = Path(__file__).parents[1] / "samples"
FILES = sorted(SAMPLES.glob("v*/*.json"))
SINGLE = ["quantile", "rank", "literal", "custom"]


def test_every_format_has_a_sample_of_each_version():
    kept = {(d["format"], d["version"]) for d in (json.loads(path.read_text()) for path in FILES)}
    headers = (json.loads(read_metadata(path).metadata[b"fedstan"]) for path in SAMPLES.glob("v*/*.parquet"))
    kept |= {(d["format"], d["version"]) for d in headers}
    first = {name: kind.model_fields["version"].default for name, kind in FORMATS.items()}
    assert {(name, version) for name in FORMATS for version in range(first[name], LATEST + 1)} <= kept


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_file_opens_whole(path, tmp_path):
    fs.load(path).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_the_content_that_is_hashed_is_that_which_is_written(path):
    message = FORMATS[json.loads(text := path.read_text())["format"]].model_validate_json(text)
    assert content_of(message) == message.model_dump()


@pytest.mark.parametrize(
    "path", sorted(SAMPLES.glob("v*/*-fit.json")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_a_released_fit_gives_the_numbers_that_it_gave(path):
    expected = pd.read_csv(path.with_name("summaries.csv"), index_col=[0, 1]).loc[
        path.name.removesuffix("-fit.json")
    ]
    np.testing.assert_allclose(fs.load(path).summary()[expected.columns], expected)


@pytest.mark.parametrize("name", SINGLE)
def test_a_study_begun_under_a_release_can_be_finished(name):
    broadcast, reply = (fs.load(SAMPLES / "v1" / f"{name}-{kind}.json") for kind in ("broadcast", "reply"))
    model = fs.Custom("sbp ~ age", absolute, name="median") if name == "custom" else None
    rows = nhanes().query("group == 'Other Hispanic'")
    again = fs.respond(broadcast, rows, site=reply.site, model=model)
    assert again.version == 1
    old, new = (fs.combine(broadcast, [answer], borrow="all") for answer in (reply, again))
    if name != "rank":
        assert np.all(np.abs(new.params - old.params) <= 0.5 * old.summary()["std_error"])
        return
    # The saved reply missed this source's optimum, so the new one must rank its rows better.
    rows = rows.dropna(subset=["diabetes", "age", "waist", "sex"])
    old_score, new_score = (fit.predict(rows).rank()[rows["diabetes"] == 1].sum() for fit in (old, new))
    assert new_score > old_score
