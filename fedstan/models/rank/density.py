"""The rank model's quasi-posterior, in the form that each sampler takes."""

from typing import Any, Protocol

import numpy as np

from fedstan.approximation import Chart
from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.models.objective import Density, StanProgram
from fedstan.models.rank.comparisons import Comparisons
from fedstan.notice import Notice

_LARGE_PROGRAM_FROM_ROWS = 1000
_AUDITED_DRAWS, _LOG_DENSITY_ERROR = 7, 0.05


class Ranked(Protocol):
    """What a density needs of the objective."""

    n: int
    columns: Array
    compared: Comparisons

    @property
    def covariance(self) -> Array: ...
    def scores(self, coefficients: Array) -> Array: ...
    def values(self, points: Array) -> Array: ...


def rank_density(objective: Ranked, chart: Chart, temperature: float, shortcuts: bool) -> Density:
    n, compared = objective.n, objective.compared
    weight = 1 / ((n - 1) * temperature)

    def stan() -> StanProgram:
        large = not compared.plain or (shortcuts and n >= _LARGE_PROGRAM_FROM_ROWS and not chart.hemisphere)
        data = {"rows": rows_file(objective, chart)} if large else _stan_data(objective, chart)
        return StanProgram(
            "rank_large" if large else "rank", {"d": chart.dimension, "weight": weight, **data}
        )

    def metropolis(plan: Any) -> tuple[Array, float]:
        from fedstan.models.rank import chain

        return chain.run(objective.columns, compared, chart, weight, plan)

    def audit(draws: Array, log_density: Array) -> None:
        """The programs round the coefficients and rely on the user's compiler, so check a few draws."""
        every = slice(None, None, 1 + log_density.size // _AUDITED_DRAWS)
        ours = (
            objective.values(chart.coefficients(draws.reshape(-1, chart.dimension)[every])) * n / temperature
        )
        if not np.median(np.abs(ours + log_density.ravel()[every])) < _LOG_DENSITY_ERROR:
            raise FedstanError(
                Notice(
                    "Stan's count of discordant pairs differs from fedstan's own, so its draws cannot be trusted. "
                    "Look for extreme values or nearly collinear terms, or pass {sampler:option}.",
                    sampler="metropolis",
                )
            )

    return Density(stan=stan, metropolis=metropolis, guided=True, cost=n, audit=audit)


def _scores_of_members(objective: Ranked, coefficients: Array) -> Array:
    scores, row = objective.scores(coefficients), objective.compared.members[1]
    return scores if row is None else scores[row]


def _stan_order(objective: Ranked, centre: Array) -> Array:
    """Both programs sort more quickly rows that are nearly in order. Of two classes, the first must lead."""
    compared, score = objective.compared.members[0], _scores_of_members(objective, centre)
    by_class = compared.plain and len(compared.starts) == 3
    return np.lexsort([score, compared.level]) if by_class else np.argsort(score, kind="stable")


def _stan_data(objective: Ranked, chart: Chart) -> dict[str, Any]:
    spread, order = np.sqrt(np.diag(objective.covariance)), _stan_order(objective, chart.centre)
    return {
        "p": len(spread),
        "n": objective.n,
        "levels": len(objective.compared.starts) - 1,
        # Finer than the program holds the coefficients, and quicker to read.
        "x": (objective.columns.T[order] / spread).round(10),
        "level": objective.compared.level[order] + 1,
        "centre": chart.centre,
        "basis": chart.basis,
        "spread": spread,
        "hemisphere": int(chart.hemisphere),
    }


def rows_file(objective: Ranked, chart: Chart) -> bytes:
    """What stan/discordant_pairs.hpp reads."""
    compared, order = objective.compared.members[0], _stan_order(objective, chart.centre)
    strata = 0 if compared.plain else len(compared.strata) - 1
    head = [
        np.array([len(order), chart.dimension + 1, len(compared.starts) - 1, strata]),
        compared.level[order],
    ]
    columns = [_scores_of_members(objective, axis)[order] for axis in (chart.centre, *chart.basis.T)]
    if strata:
        head.append(compared.strata)
        columns += [compared.leading[order], compared.trailing[order]]
    return b"".join(part.tobytes() for part in (np.concatenate(head).astype(np.int32), *columns))
