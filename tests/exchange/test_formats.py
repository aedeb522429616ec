"""The published schemas, and a responder that uses only docs/formats.md."""

import hashlib
import json
import struct
from pathlib import Path

import numpy as np
import pytest
from exchange_helpers import KINDS, change, document, message, people, reload
from jsonschema import Draft202012Validator
from schemas import file_name, schema
from scipy.optimize import minimize_scalar

import fedstan as fs
from fedstan.exchange.loading import FORMATS

DOCS = Path(__file__).parents[2] / "docs"


def validator(which):
    return Draft202012Validator(json.loads((DOCS / "schemas" / f"{which}.schema.json").read_text()))


def test_the_published_schemas_are_current():
    published = {path.name: json.loads(path.read_text()) for path in (DOCS / "schemas").iterdir()}
    assert published == {file_name(name): schema(name) for name in FORMATS}, "Run scripts/write_schemas.py."
    for each in published.values():
        Draft202012Validator.check_schema(each)


@pytest.mark.parametrize("which", ["broadcast", "reply", "fit"])
@pytest.mark.parametrize("kind", ["specific", "literal"])
def test_real_files_follow_the_schemas(kind, which, tmp_path):
    message(kind, which).save(tmp_path / "file.json")
    validator(which).validate(json.loads((tmp_path / "file.json").read_text()))


@pytest.mark.parametrize(
    ("path", "new"), [("version", 4), ("settings.note", 1), ("centre.0", "1"), ("summary.explained", 2)]
)
def test_the_schema_refuses_faults(path, new):
    assert not validator("broadcast").is_valid(change(document("rank", "broadcast"), path, new))


@pytest.mark.parametrize("which", ["broadcast", "reply", "fit"])
def test_the_page_states_the_limits(which):
    limits = " | ".join(f"{limit:,}" for limit in FORMATS[f"fedstan.{which}"].extent)
    assert limits in (DOCS / "formats.md").read_text()


def encoded(value):
    if value is None or isinstance(value, bool):
        return b"n" if value is None else b"t" if value else b"f"
    if isinstance(value, str):
        return f"s{len(value.encode())}:{value}".encode()
    if isinstance(value, int | float):
        return b"d" + struct.pack(">d", value or 0)
    if isinstance(value, dict):
        return b"{" + b"".join(encoded(key) + encoded(item) for key, item in sorted(value.items())) + b"}"
    parts = [encoded(item) for item in value]
    if parts and all(part.startswith(b"d") for part in parts):
        return f"v{len(parts)}:".encode() + b"".join(part[1:] for part in parts)
    return b"[" + b"".join(parts) + b"]"


def test_the_id_follows_the_page():
    broadcast = document("rank", "broadcast")
    stated = broadcast.pop("id")
    assert hashlib.sha256(encoded(broadcast)).hexdigest() == stated


def answer(broadcast, table):
    """The page's responder, for formulas of plain numbers and factors. It uses nothing from fedstan."""

    def column(term):
        name, _, level = term.partition("[T.")
        return (
            np.ones(len(table))
            if term == "Intercept"
            else table[name] == level[:-1]
            if level
            else table[name]
        )

    x = np.column_stack([column(term) for term in broadcast["coding"]["terms"]]).astype(float)
    y, n = table[broadcast["coding"]["outcome"]].to_numpy(), len(table)
    centre, basis, offsets = (np.array(broadcast[name]) for name in ("centre", "basis", "offsets"))
    degree, d = 1 if broadcast["model"]["kind"] == "quantile" else 2, basis.shape[1]

    def contributions(z):
        beta = centre + basis @ z
        if broadcast["hemisphere"]:
            beta[0] = np.sqrt(max(1 - beta[1:] @ beta[1:], 0))
        score = x @ beta
        if degree == 1:
            return (y - score) * (broadcast["model"]["tau"] - (y < score))
        wrong = (y[:, None] > y) & (score[:, None] <= score)
        return (wrong.sum(axis=0) + wrong.sum(axis=1)) / (2 * (n - 1))

    start = np.zeros(d)
    if broadcast["site_specific"]:
        start[0] = minimize_scalar(lambda step: contributions(step * np.eye(d)[0]).mean()).x
    points, reference = np.vstack([offsets, -offsets]), contributions(start)
    changes = np.array([contributions(start + z) - reference for z in points])
    outer = np.einsum("mi,mj->mij", points, points).reshape(len(points), -1)
    # With both z_i z_j and z_j z_i as regressors, the shortest solution is the symmetric one.
    regressors = np.column_stack([np.ones(len(points)), points, outer / 2])
    fitted, *_ = np.linalg.lstsq(regressors, changes.mean(axis=1))
    curvature = fitted[1 + d :].reshape(d, d)
    variance = np.linalg.lstsq(outer, degree**2 * changes.var(axis=1))[0].reshape(d, d)
    summary = {
        "rows": {"read": n, "used": n, "dropped": {}},
        "score": (fitted[1 : 1 + d] - curvature @ start).tolist(),
        "curvature": ((curvature + curvature.T) / 2).tolist(),
        "score_variance": ((variance + variance.T) / 2).tolist(),
        "explained": np.corrcoef(regressors @ fitted, changes.mean(axis=1))[0, 1] ** 2,
        "repaired": False,
    }
    head = {"format": "fedstan.reply", "version": 1, "broadcast": broadcast["id"], "software": "by the page"}
    return {**head, "site": "Leeds", "warnings": [], "summary": summary, "declined": None}


@pytest.mark.parametrize("kind", KINDS)
def test_a_responder_written_from_the_page_gives_the_same_conclusions(kind, tmp_path):
    broadcast, table = message(kind, "broadcast"), people(2, 400)
    table["y"] += 10 * (kind == "specific")
    written = answer(document(kind, "broadcast"), table)
    validator("reply").validate(written)
    replies = reload(tmp_path, written), fs.respond(broadcast, table, site="Leeds")
    theirs, ours = (fs.combine(broadcast, [reply], borrow="all").summary() for reply in replies)
    # The two evaluate at different places, so they agree as two estimates from the same rows do.
    assert (abs(theirs["estimate"] - ours["estimate"]) < 0.5 * ours["std_error"]).all()
    np.testing.assert_allclose(theirs["std_error"], ours["std_error"], rtol=0.2)
    # A wrong scale or degree would hide in the sandwich, so the parts are compared too.
    for part in ("curvature", "score_variance"):
        ratio = np.trace(getattr(replies[0].summary, part)) / np.trace(getattr(replies[1].summary, part))
        assert 2 / 3 < ratio < 3 / 2
