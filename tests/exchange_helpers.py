"""Small simulated studies, and ways to alter their files, for the exchange and command-line tests."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd

import fedstan as fs
from fedstan.exchange.encoding import content_hash

FORMULA = "y ~ age + bmi + sex"
KINDS = {
    "quantile": (fs.Quantile(FORMULA, tau=0.4), None),
    "specific": (fs.Quantile(FORMULA, site_specific=["Intercept"]), None),
    "rank": (fs.Rank("ill ~ age + bmi + sex"), None),
    "literal": (fs.Rank("ill ~ age + bmi + sex", scale="unit"), fs.Settings.paper(B=1200)),
}


def people(seed, n=300):
    rng = np.random.default_rng(seed)
    age, bmi, male = rng.normal(5, 1, n), rng.normal(2.5, 1, n), rng.random(n) < 0.5
    y = 1 + age + 0.5 * bmi + 0.5 * male + rng.normal(size=n)
    columns = {"y": y, "ill": (y > 7.5).astype(int), "age": age, "bmi": bmi}
    return pd.DataFrame({**columns, "sex": np.where(male, "Male", "Female")}).round(6)


@cache
def study(kind):
    model, settings = KINDS[kind]
    sources = {"Leeds": people(2), "Oslo": people(3, 600)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.FedstanWarning)
        return fs.federate(
            model, people(1), sources, site="Boston", seed=1, sampler="metropolis", settings=settings
        )


def message(kind, which):
    record = study(kind)._record
    return {"broadcast": record.broadcast, "reply": record.replies[0], "fit": record}[which]


def document(kind, which):
    return message(kind, which).model_dump(mode="json")


def resealed(broadcast):
    return {**broadcast, "id": content_hash(broadcast)}


def reload(folder, content):
    path = folder / "received.json"
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return fs.load(path)


def places(value, path=()):
    """The path of everything in a document; of a long list, only the ends."""
    if isinstance(value, dict | list):
        keys = value if isinstance(value, dict) else range(len(value))
        for key in [keys[0], keys[-1]] if isinstance(value, list) and len(value) > 8 else keys:
            yield (*path, key)
            yield from places(value[key], (*path, key))


def at(value, path):
    for key in path:
        value = value[key]
    return value


def change(value, path, new):
    """Set the entry at a path, such as "summary.score.0". `new` may be a function of the old entry."""
    if isinstance(path, str):
        path = [int(key) if key.isdigit() else key for key in path.split(".")]
    parent = at(value, path[:-1])
    parent[path[-1]] = new(parent[path[-1]]) if callable(new) else new
    return value


def times(factor):
    return lambda numbers: (np.array(numbers) * factor).tolist()
