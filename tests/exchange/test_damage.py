"""However a file is damaged, using it ends in a result or a FedstanError."""

import json
import os
import warnings
from contextlib import suppress

import numpy as np
import pytest
from exchange_helpers import KINDS, at, change, document, message, people, places, reload, resealed, times
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fedstan as fs
from fedstan.inference import partial, pooling

EXAMPLES = int(os.environ.get("FEDSTAN_FUZZ_EXAMPLES", "150"))
fuzz = settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck))
SOURCE = people(2, 150)
SIZES = [0.0, -1.0, 0.9, 2.0, *(10.0**e for size in (3, 8, 20, 70, 140, 300) for e in (size, -size))]
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 10**13) | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
kinds = st.sampled_from(list(KINDS))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


def is_numeric(value):
    return type(value) is float or (isinstance(value, list) and bool(value) and all(map(is_numeric, value)))


def damage(data, content):
    """Mostly rescale numbers, which the schema lets through to the arithmetic."""
    how = data.draw(st.sampled_from(["whole", "whole", "part", "replace", "replace", "remove"]))
    paths = list(places(content))
    if how in ("whole", "part"):
        paths = [
            p for p in paths if is_numeric(at(content, p)) and isinstance(p[-1], str) == (how == "whole")
        ]
    path = data.draw(st.sampled_from(paths))
    if how == "remove":
        del at(content, path[:-1])[path[-1]]
    else:
        change(content, path, data.draw(JUNK if how == "replace" else st.sampled_from(SIZES).map(times)))
    return content


def use(fit):
    for interval in ("wald", "robust"):
        assert np.isfinite(fit.summary(interval=interval)[["estimate", "std_error"]]).all(axis=None)
    assert len(fit.sites) == len(fit._record.replies)
    assert str(fit)


@pytest.fixture(autouse=True)
def _as_users_run_it():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@pytest.fixture
def _short_chains(monkeypatch):
    """A few sweeps meet all of partial pooling's arithmetic. Their results must not serve later tests."""
    for kind in KINDS:
        message(kind, "fit")
    monkeypatch.setattr(pooling, "_SWEEPS", 5)
    monkeypatch.setattr(pooling, "_WARMUP", 2)
    yield
    partial._pool_once.cache_clear()


@pytest.mark.usefixtures("_short_chains")
@fuzz
@given(kinds, st.data())
def test_damaged_broadcasts(folder, kind, data):
    content = damage(data, document(kind, "broadcast"))
    with suppress(fs.FedstanError):
        broadcast = reload(folder, resealed(content) if data.draw(st.integers(0, 9)) < 9 else content)
        assert broadcast.describe()
        use(fs.combine(broadcast, [message(kind, "reply").model_copy(update={"broadcast": broadcast.id})]))
        use(fs.combine(broadcast, [fs.respond(broadcast, SOURCE, site="Leeds")]))


@pytest.mark.usefixtures("_short_chains")
@fuzz
@given(kinds, st.sampled_from(["adaptive", "all"]), st.data())
def test_damaged_replies(folder, kind, borrow, data):
    content, fit = damage(data, document(kind, "reply")), message(kind, "fit")
    with suppress(fs.FedstanError):
        reply = reload(folder, content)
        assert reply.describe()
        use(fs.combine(fit.broadcast, [reply, fit.replies[1]], borrow=borrow))


@fuzz
@given(kinds, st.data())
def test_damaged_fits(folder, kind, data):
    content = message(kind, "fit").model_copy(update={"draws": None}).model_dump(mode="json")
    content = damage(data, content)
    with suppress(fs.FedstanError):
        fit = reload(folder, content)
        use(fit)
        assert len(fit.leave_one_out())


@fuzz
@given(st.sampled_from(["broadcast", "reply"]), st.floats(0, 1), st.integers(0, 40), st.binary(max_size=4))
def test_damaged_bytes(folder, which, where, length, inserted):
    raw = json.dumps(document("rank", which)).encode()
    start = int(where * len(raw))
    (folder / "bytes.json").write_bytes(raw[:start] + inserted + raw[start + length :])
    with suppress(fs.FedstanError):
        loaded = fs.load(folder / "bytes.json")
        assert which == "reply" or loaded == message("rank", which)
