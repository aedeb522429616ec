"""The two-step alternative, for comparison: every site fits its own model, and the estimates are pooled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from fedstan.data import Data, code_source
from fedstan.errors import FedstanError, UnsuitableDataError, held_warnings, tell
from fedstan.exchange.messages import Broadcast
from fedstan.inference.combination import Evidence, unpenalised
from fedstan.inference.comparison import compare
from fedstan.inference.target import summarise_target
from fedstan.models.model import Model
from fedstan.notices import absences, at_sites, by_kind
from fedstan.progress import progress
from fedstan.results.estimate import Estimate
from fedstan.results.target_fit import TargetFit
from fedstan.threads import serial_blas
from fedstan.validation import instance, number


class MetaAnalysis(Estimate):
    """A pooled estimate, with `summary`, `params`, `cov`, `predict` and `transform`.

    `sites` gives each source's `statistic`, `p_value` and whether it was `pooled`.
    """

    def __init__(
        self, target: TargetFit, own: Mapping[str, tuple[float, Evidence | None]], alpha: float
    ) -> None:
        quadratic = replace(target.broadcast.summary._quadratic(), information=None)
        q = len(quadratic.score) - len(target.broadcast.site_specific)
        statistics = np.array([statistic for statistic, _ in own.values()])
        p_values = chdtrc(q, statistics)
        passed = [e for (_, e), p in zip(own.values(), p_values, strict=True) if e is not None and p > alpha]
        pooled = unpenalised(quadratic, passed, q)
        super().__init__(target.broadcast, pooled.z, pooled.covariance)
        self.target = target
        table = {"statistic": statistics, "p_value": p_values, "pooled": p_values > alpha}
        self.sites = pd.DataFrame(table, index=pd.Index(list(own), name="site"))


def meta_analyse(
    target: TargetFit, sources: Mapping[str, Data], *, alpha: float = 0.05, model: Model | None = None
) -> MetaAnalysis:
    """Sample each source's own quasi-posterior, and pool by inverse variance those that pass a test.

    Parameters
    ----------
    target
        The result of `fit_target`. Its coding, settings and sampler are used at every source.
    sources
        Each source's name and data.
    alpha
        A source is left out when its difference from the target has a p-value at or below this.
    model
        For a custom objective only: the `Custom`.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> groups = dict(list(nhanes().groupby("group")))
    >>> target = fs.fit_target(fs.Quantile("sbp ~ age + bmi"), groups.pop("Mexican American"), seed=1)
    >>> fs.meta_analyse(target, groups).sites.columns.tolist()
    ['statistic', 'p_value', 'pooled']
    """
    instance("target", target, TargetFit, "Give the result of fit_target.")
    instance("sources", sources, Mapping, "Give a dictionary from each site's name to its data.")
    alpha = number("alpha", alpha, above=0, below=1)
    if target.broadcast.settings.literal:
        raise FedstanError(
            "meta_analyse works in the calibrated coordinates. Fit the target with the default settings."
        )
    own: dict[str, tuple[float, Evidence | None]] = {}
    reasons, said = {}, []
    with progress("Fitting each source", total=len(sources)) as advance, serial_blas():
        for site, data in sources.items():
            try:
                with held_warnings() as held:
                    own[site] = _own_fit(target.broadcast, data, model)
                said += [(site, message) for message in held]
            except UnsuitableDataError as error:
                reasons[site] = str(error)
                own[site] = np.inf, None
            advance()
    for line in (*by_kind(said, at_sites), *absences(reasons)):
        tell(line)
    return MetaAnalysis(target, own, alpha)


def _own_fit(broadcast: Broadcast, data: Data, model: Model | None) -> tuple[float, Evidence | None]:
    """A source's distance from the target, and its estimate in the broadcast's coordinates."""
    family, design = broadcast.model, code_source(broadcast.coding, data)
    objective = family._objective(design, model, sampled=True)
    found = summarise_target(
        objective,
        specific=(),
        sampler=broadcast.sampling.sampler,
        settings=broadcast.settings,
        seed=broadcast.sampling.seed + len(design.y),
        report=family,
    )
    specific = [design.terms.index(term) for term in broadcast.site_specific]
    target = (broadcast._chart, broadcast.summary._quadratic())
    return compare(objective, target, (found.chart, replace(found.quadratic, information=None)), specific)
