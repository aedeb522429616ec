"""The results of a study."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fedstan.runtime.files import PathLike
from fedstan.simulation.replication import ESTIMATES, STATISTICS, STEPS, Outcome, Plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEY = {"design": str, "n": int, "replication": int}


def _frame(rows: list[tuple[object, ...]], **kinds: type) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*_KEY, *kinds]).astype({**_KEY, **kinds})


class Study:
    """What `run_study` found: summaries, and the frames of each replication that they come from."""

    def __init__(self, plan: Plan, outcomes: Sequence[Outcome]) -> None:
        # Not the plan itself: a design may hold a closure, and a study should pickle.
        self._truth = {name: design.truth for name, design in plan.designs.items()}
        self._eligible = {name: design.eligible for name, design in plan.designs.items()}
        self._headline = {name: str(design.term) for name, design in plan.designs.items()}
        self._methods, self._level, self._outcomes = plan.methods, plan.level, outcomes

    def __repr__(self) -> str:
        table = headline_summary(self).to_string(index=False, float_format="{:.3f}".format)
        return f"Simulation study, {100 * self._level:g}% intervals\n{table}"

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """By replication, `method` and `term`: `truth`, `estimate`, `std_error`, `conf_low`, `conf_high`."""
        rows = [
            (*outcome["key"], method, *truth, *values)
            for outcome in self._outcomes
            if outcome["failure"] is None
            for method in self._methods
            for truth, values in zip(
                self._truth[outcome["key"][0]].items(), outcome["estimates"][method], strict=True
            )
        ]
        return _frame(rows, method=str, term=str, truth=float, **dict.fromkeys(ESTIMATES, float))

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """By replication and `site`: the adaptive fit's `statistic`, `p_value` and `weight`, and `eligible`."""
        rows = [
            (*outcome["key"], site, *values, site in self._eligible[outcome["key"][0]])
            for outcome in self._outcomes
            for site, values in outcome["sites"].items()
        ]
        return _frame(rows, site=str, **dict.fromkeys(STATISTICS, float), eligible=bool)

    @cached_property
    def failures(self) -> pd.DataFrame:
        """Each replication that raised a `FedstanError`, with its `message`."""
        rows = [(*o["key"], o["failure"]) for o in self._outcomes if o["failure"] is not None]
        return _frame(rows, message=str)

    @cached_property
    def warnings(self) -> pd.DataFrame:
        """Each `FedstanWarning`: its replication, `step` ("target", "sources" or a method) and `message`."""
        rows = [(*o["key"], *warning) for o in self._outcomes for warning in o["warnings"]]
        return _frame(rows, step=str, message=str)

    def summary(self) -> pd.DataFrame:
        """A row for each `design`, `n`, `method` and `term`.

        `bias`, `rmse`, `coverage`, `coverage_mc_error` and mean `width` are over the `replications` that
        finished; `failed` counts the others. `warned` is the share of finished replications with a warning from
        a step that the method rests on. `open` is the share of intervals with an infinite end, which `width`
        leaves out.
        """
        cells: dict[tuple[str, int], list[Outcome]] = {}
        for outcome in self._outcomes:
            cells.setdefault(tuple(outcome["key"][:2]), []).append(outcome)
        rows = []
        for (design, n), outcomes in cells.items():
            done = [outcome for outcome in outcomes if outcome["failure"] is None]
            truth, counts = self._truth[design], (len(done), len(outcomes) - len(done))
            for method in self._methods:
                measures, warned = np.full((len(truth), 6), np.nan), np.nan
                if done:
                    values = np.array([outcome["estimates"][method] for outcome in done], float)
                    measures = _measures(values, np.array(list(truth.values())))
                    warned = sum(any(s in STEPS[method] for s, _ in o["warnings"]) for o in done) / len(done)
                rows += [
                    (design, n, method, term, *row[:5], *counts, warned, row[5])
                    for term, row in zip(truth, measures, strict=True)
                ]
        columns = (
            "design n method term bias rmse coverage coverage_mc_error width replications failed warned open"
        )
        return pd.DataFrame(rows, columns=columns.split())

    def sites(self) -> pd.DataFrame:
        """By `design`, `n` and `site`: `eligible`, the share of adaptive fits that `chosen` it, its mean `weight`."""
        table = self.statistics.assign(chosen=self.statistics["weight"] != 0)
        groups = table.groupby(["design", "n", "site", "eligible"], sort=False, as_index=False)
        return groups[["chosen", "weight"]].mean()

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Coverage, enlarged and in full, and width against n: a row for each design, at its headline term.

        With a `path`, the figure is also saved, in the format that the path's ending names.
        """
        from fedstan.display.coverage_plot import draw
        from fedstan.display.figures import save

        figure = draw(headline_summary(self), self._level)
        if path is not None:
            save(figure, path)
        return figure


def headline_summary(study: Study) -> pd.DataFrame:
    table = study.summary()
    return table[table["term"] == table["design"].map(study._headline)]


def level_of(study: Study) -> float:
    return study._level


def _measures(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Bias, RMSE, coverage, its error, width and the share open, from replications by terms by `ESTIMATES`."""
    estimate, _, low, high = np.moveaxis(values, -1, 0)
    error, coverage = estimate - truth, ((low <= truth) & (truth <= high)).mean(axis=0)
    mc_error = np.sqrt(coverage * (1 - coverage) / len(values))
    rmse = np.sqrt((error**2).mean(axis=0))
    closed = np.isfinite(high - low)
    width = pd.DataFrame(high - low).where(closed).mean()
    return np.column_stack([error.mean(axis=0), rmse, coverage, mc_error, width, 1 - closed.mean(axis=0)])
