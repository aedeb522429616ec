"""Programs and pickles from a release still work, and new pickles name no internal module."""

import pickle
import pickletools
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from simulated import QUANTILE, study

import fedstan as fs

RELEASED = {
    "data.coding": "Coding ColumnCoding",
    "data.design": "RowCount",
    "data.sheet": "Reading",
    "data.table": "Table",
    "exchange.disclosure": "Disclosure",
    "exchange.messages": "Broadcast FitRecord Reply Sampling Summary Verdict",
    "meta_analysis": "MetaAnalysis",
    "models.custom": "Custom CustomFamily",
    "models.quantile": "Quantile QuantileFamily",
    "models.rank": "Rank RankFamily",
    "results.fit": "Fit",
    "results.target_fit": "TargetFit",
    "scan.messages": "Answered Combined Failure Fitted ScanBroadcast ScanFitRecord ScanReply",
    "scan.results": "ScanFit ScanTarget",
    "settings": "Settings",
    "simulation.study": "Study",
}


def released_objects():
    return pickle.loads((Path(__file__).parents[1] / "samples" / "v1" / "objects.pickle").read_bytes())


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_pickle_finds_its_classes(module):
    names = RELEASED[module].split()
    assert [getattr(import_module(f"fedstan.{module}"), name).__name__ for name in names] == names


def test_objects_that_the_release_pickled_give_its_numbers_and_can_be_used():
    old = released_objects()
    for name, expected in old["expected"].items():
        np.testing.assert_allclose(old[name].summary()[["estimate", "std_error"]], expected)
        assert "std_error" in repr(old[name]) or "Estimate" in repr(old[name])
    np.testing.assert_allclose(fs.combine(old["target"], [old["reply"]]).params, old["fit"].params, rtol=1e-4)
    assert len(fs.scan.combine(old["scan_target"], [old["scan_reply"]], workers=1)) == 1
    assert old["table"].rename == {"A": "a"}
    assert len(old["study"].summary()) == 5
    options = {"settings": old["settings"], "disclosure": old["rules"], "sampler": "metropolis", "seed": 1}
    again = fs.fit_target(old["models"][0], study(QUANTILE)[0], **options)
    assert np.all(np.abs(again.params - old["target"].params) < 0.5 * again.summary()["std_error"])


@pytest.mark.parametrize("name", ["target", "reply", "fit", "scan_target", "scan_reply", "scan_fit"])
def test_a_new_pickle_holds_the_saved_format_under_lasting_names(name):
    old = released_objects()[name]
    raw = pickle.dumps(old)
    texts = [text for _, text, _ in pickletools.genops(raw) if isinstance(text, str)]
    assert any(text.startswith('{"format":"fedstan.') for text in texts)
    assert all(":" in text for text in texts if text.startswith("fedstan"))
    assert repr(pickle.loads(raw)) == repr(old)


def test_a_file_has_the_lowest_version_that_holds_it():
    data, _ = study(QUANTILE)
    old = fs.load(Path(__file__).parents[1] / "samples/v1/quantile-broadcast.json")
    rows = fs.datasets.nhanes()[:400]
    assert fs.fit_target(QUANTILE, data, seed=1, sampler="metropolis").broadcast.version == 3
    reply = fs.respond(old, rows, site="like")
    assert reply.version == 1
    assert not {"information", "performance"} & set(reply.model_dump()["summary"])
    assert fs.respond(old, fs.Table(rows.assign(w=1 + rows.index % 2), weights="w"), site="like").version == 2


def test_every_entry_point_shows_its_options_and_refuses_others():
    for function in fs.federate, fs.scan.federate:
        assert all(f"\n{name}" in function.__doc__ for name in ("seed", "borrow", "penalty_level"))
        with pytest.raises(TypeError, match="sede"):
            function(QUANTILE, None, {}, sede=1)
