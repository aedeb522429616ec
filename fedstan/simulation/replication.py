"""One replication: simulate the sites, and apply every method to the same data."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fedstan.errors import FedstanError, held_warnings
from fedstan.inference.settings import Settings
from fedstan.models.model import unknown_term
from fedstan.simulation.design import Design, DesignError, draw_sites
from fedstan.study.meta_analysis import meta_analyse
from fedstan.study.single import combine, fit_target
from fedstan.study.source import respond

# The steps that each method rests on. A warning counts against every method that rests on its step.
STEPS = {
    "target": ("target",),
    "adaptive": ("target", "sources", "adaptive"),
    "robust": ("target", "sources", "adaptive", "robust"),
    "partial": ("target", "sources", "partial"),
    "all": ("target", "sources", "all"),
    "oracle": ("target", "sources", "oracle"),
    "meta": ("target", "meta"),
}
ESTIMATES = ("estimate", "std_error", "conf_low", "conf_high")
STATISTICS = ("statistic", "p_value", "weight")

Key = tuple[str, int, int]  # design, n, replication
Outcome = dict[str, Any]  # plain JSON values, so that it is also a line of the checkpoint


@dataclass(frozen=True)
class Plan:
    designs: Mapping[str, Design]
    seed: int
    methods: tuple[str, ...]
    sampler: str
    settings: Settings
    level: float

    def randomness(self, key: Key) -> tuple[np.random.Generator, int]:
        """The generator of a replication's data, and its sampler's seed."""
        name, n, replication = key
        digest = hashlib.sha256(f"{self.seed} {n} {replication} {name}".encode()).digest()
        return np.random.default_rng(int.from_bytes(digest[:24])), int.from_bytes(digest[-4:]) >> 1


def replicate_batch(plan: Plan, keys: Sequence[Key]) -> list[Outcome]:
    return [_replicate(plan, key) for key in keys]


def _replicate(plan: Plan, key: Key) -> Outcome:
    outcome: Outcome = {"key": list(key), "estimates": {}, "sites": {}, "warnings": [], "failure": None}
    try:
        _apply_methods(plan, key, outcome)
    except DesignError:
        raise
    except FedstanError as error:
        # Every method loses the replication, so that all are compared on the same data sets.
        outcome.update(estimates={}, sites={}, failure=str(error))
    return outcome


def _apply_methods(plan: Plan, key: Key, outcome: Outcome) -> None:
    design, level = plan.designs[key[0]], plan.level
    needed = {name for method in plan.methods for name in STEPS[method]}

    @contextmanager
    def step(name: str) -> Iterator[None]:
        with held_warnings() as messages:
            try:
                yield
            finally:
                outcome["warnings"] += [[name, message] for message in messages]

    def keep(method: str, table: pd.DataFrame) -> None:
        if method in plan.methods:
            values = table.to_numpy()[rows][:, [list(table).index(name) for name in ESTIMATES]]
            values[:, 2:] = broadcast.model.open_as_infinite(values[:, 2:])
            outcome["estimates"][method] = values.tolist()

    rng, seed = plan.randomness(key)
    with step("target"):
        data, sources = draw_sites(design, rng, key[1])
        target = fit_target(design.model, data, seed=seed, sampler=plan.sampler, settings=plan.settings)
        broadcast = target.broadcast
        rows = _positions(design, broadcast.coding.terms)
        keep("target", target.summary(level))
    if "sources" in needed:
        with step("sources"):
            replies = [
                respond(broadcast, frame, site=site, model=design.model, decline=True)
                for site, frame in sources.items()
            ]
    if "adaptive" in needed:
        with step("adaptive"):
            fit = combine(broadcast, replies, borrow="adaptive")
            keep("adaptive", fit.summary(level))
            sites = fit.sites
            values = zip(*(sites[name].tolist() for name in STATISTICS), strict=True)
            outcome["sites"] = {site: list(row) for site, row in zip(sources, values, strict=True)}
    if "robust" in needed:
        with step("robust"):
            keep("robust", fit.summary(level, "robust"))
    for method, borrow in (("partial", "partial"), ("all", "all"), ("oracle", design.eligible)):
        if method in needed:
            with step(method):
                keep(method, combine(broadcast, replies, borrow=borrow).summary(level))
    if "meta" in needed:
        with step("meta"):
            keep("meta", meta_analyse(target, sources, model=design.model).summary(level))


def _positions(design: Design, terms: tuple[str, ...]) -> list[int]:
    for term in design.truth:
        if term not in terms:
            raise DesignError(f"In design {design.name!r}, {unknown_term('truth', term, terms)}")
    return [terms.index(term) for term in design.truth]
