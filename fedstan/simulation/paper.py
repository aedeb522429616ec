"""The six simulation settings of the paper's section 5.1."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedstan.common.validation import choice
from fedstan.models.quantile.declaration import Quantile
from fedstan.models.rank.declaration import Rank
from fedstan.simulation.design import Design

TERMS = ("z1", "z2", "z3", "z4", "z5")


class Site(NamedTuple):
    beta: tuple[float, ...]
    sigma: float  # of the errors in the quantile settings, and of the covariates in the AUC ones
    half_size: bool = False
    counts: bool = False


_Q = Site((-1, 1, 0.5, 0, 0), 1.0)
_Q_ONE_OFF = Site((-0.5, 1, 0.5, 0, 0), 1.0)
_A = Site((0.5, -0.5, 0.5, -0.5, 0), 1.5)
_A_OFF = (Site((0.5, 0.5, 0.5, -0.5, 0), 1.5), Site((0.5, 0.25, -0.25, -0.5, 0), 1.5))

_SOURCES = {
    "quantile-1": (
        *(_Q, _Q),
        Site((-1.25, 0.75, 0.25, -0.25, -0.25), 1.0),
        Site((-0.75, 1.25, 0.75, 0.25, 0.25), 1.0),
    ),
    "quantile-2": (_Q, _Q, _Q_ONE_OFF, _Q_ONE_OFF),
    "quantile-3": (
        *(_Q, _Q, _Q._replace(sigma=1.5), _Q._replace(half_size=True)),
        *(_Q_ONE_OFF, Site((-0.7, 0.7, 0.2, 0.3, -0.3), 1.0)),
    ),
    "auc-1": (_A, _A, Site((0.5, 0, 0, 0, 0.25), 1.5), Site((0.5, 0, 0, 0, -0.25), 1.5)),
    "auc-2": (_A, _A, _A._replace(sigma=1.0), _A._replace(half_size=True), *_A_OFF),
    "auc-3": (_A, _A, _A._replace(counts=True), _A._replace(counts=True), *_A_OFF),
}
PAPER_DESIGNS = tuple(_SOURCES)

_CORRELATION_ROOT = np.linalg.cholesky(0.1 ** np.abs(np.subtract.outer(range(5), range(5))))


def _linear_rows(rng: np.random.Generator, n: int, site: Site) -> np.ndarray:
    z = rng.standard_normal((n, 5))
    return np.column_stack([z @ site.beta + site.sigma * rng.standard_normal(n), z])


def _ranked_rows(rng: np.random.Generator, n: int, site: Site) -> np.ndarray:
    z = site.sigma * rng.standard_normal((n, 5)) @ _CORRELATION_ROOT.T
    odds = np.exp(z @ site.beta)
    return np.column_stack([rng.poisson(odds) if site.counts else rng.random(n) < odds / (1 + odds), z])


def _generate(
    rows: Callable[..., np.ndarray], target: Site, sources: dict[str, Site], rng: np.random.Generator, n: int
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    columns = pd.Index(["y", *TERMS])

    def frame(site: Site) -> pd.DataFrame:
        return pd.DataFrame(rows(rng, n // 2 if site.half_size else n, site), columns=columns)

    return frame(target), {name: frame(site) for name, site in sources.items()}


def paper_design(name: str) -> Design:
    """One of the paper's settings: ``"quantile-1"`` to ``"quantile-3"``, or ``"auc-1"`` to ``"auc-3"``.

    The outcome is `y`, the terms are `z1` to `z5`, and the sources are `site1`, `site2` and so on.

    Examples
    --------
    >>> paper_design("auc-1").eligible
    ('site1', 'site2')
    """
    choice("The design", name, PAPER_DESIGNS)
    sources = {f"site{k}": site for k, site in enumerate(_SOURCES[name], start=1)}
    formula, quantile = f"y ~ {' + '.join(TERMS)}", name.startswith("quantile")
    target = _Q if quantile else _A
    return Design(
        name,
        Quantile(f"{formula} + 0", tau=0.5) if quantile else Rank(formula, scale="unit"),
        partial(_generate, _linear_rows if quantile else _ranked_rows, target, sources),
        truth=dict(zip(TERMS, target.beta, strict=True)),
        eligible=[site for site, source in sources.items() if source.beta == target.beta],
        term="z1" if quantile else "z2",
    )
