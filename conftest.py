"""What the docstrings' examples take as given: an empty folder, `fs`, `people`, their `groups` and a `fit` to them."""

import pytest

import fedstan as fs


@pytest.fixture(scope="session")
def example():
    people = fs.datasets.nhanes()
    groups = dict(list(people.groupby("group")))
    model = fs.Quantile("sbp ~ age + bmi", site_specific=["Intercept"])
    return {"people": people, "fit": fs.federate(model, groups.pop("Mexican American"), groups, seed=1)}


@pytest.fixture(autouse=True)
def example_names(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        names = request.getfixturevalue("example")
        request.getfixturevalue("doctest_namespace").update(
            names, fs=fs, groups=dict(list(names["people"].groupby("group")))
        )
