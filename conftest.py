"""Settings for all tests, and what the docstrings' examples take as given.

An example has an empty folder, `fs`, `people`, their `groups` and a `fit` to them. Those of a genome scan also have
simulated `biobanks`, and the target's `own` scan.
"""

import os

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from simulated_biobanks import MODEL, biobanks

import fedstan as fs

# Every property test tries the same examples on every run, and none is timed.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
# Hypothesis would also try the numbers in whichever of our modules are loaded, and that depends on the tests' order.
providers.HypothesisProvider._local_constants = providers.Constants()


@pytest.fixture(scope="session")
def example():
    people = fs.datasets.nhanes()
    groups = dict(list(people.groupby("group")))
    model = fs.Quantile("sbp ~ age + bmi", site_specific=["Intercept"])
    return {"people": people, "fit": fs.federate(model, groups.pop("Mexican American"), groups, seed=1)}


@pytest.fixture(scope="session")
def genome_example(tmp_path_factory):
    tables = biobanks(tmp_path_factory.mktemp("biobanks"))
    return tables, fs.genome.fit_target(MODEL, tables["Boston"], taus=[0.1, 0.5, 0.9], site="Boston")


@pytest.fixture(autouse=True)
def library_path():
    """Importing rpy2 puts R's libraries first, under which a later test's Python would load the system's libpython."""
    before = os.environ.get("LD_LIBRARY_PATH")
    yield
    os.environ.pop("LD_LIBRARY_PATH", None)
    if before is not None:
        os.environ["LD_LIBRARY_PATH"] = before


@pytest.fixture(autouse=True)
def example_names(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        names = request.getfixturevalue("example")
        request.getfixturevalue("doctest_namespace").update(
            names, fs=fs, groups=dict(list(names["people"].groupby("group")))
        )
        if request.node.name.startswith("fedstan.genome."):
            tables, own = request.getfixturevalue("genome_example")
            request.getfixturevalue("doctest_namespace").update(biobanks=dict(tables), own=own)
