"""The two-step alternative, for comparison: every site fits its own model, and the estimates are pooled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from fedstan.common.notices import gathered, naming
from fedstan.common.validation import instance, number
from fedstan.errors import FedstanError, UnsuitableDataError
from fedstan.exchange import Broadcast, chart_of, plan_of
from fedstan.formulas import code_source
from fedstan.inference.calibrated import DEFAULT
from fedstan.inference.carrying import seen_from
from fedstan.inference.combination import Evidence, dissimilarity, unpenalised
from fedstan.models.declaration import Model
from fedstan.notice import Notice
from fedstan.privacy.counts import account_for
from fedstan.results.estimate import Estimate
from fedstan.results.target_fit import TargetFit
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.study.source import bind
from fedstan.tables.table import Data


class MetaAnalysis(Estimate):
    """A pooled estimate, with `summary`, `params`, `cov`, `predict` and `transform`.

    `sites` gives each source's `statistic`, `p_value` and whether it was `pooled`.
    """

    def __init__(self, target: TargetFit, own: Mapping[str, Evidence | None], alpha: float) -> None:
        quadratic = replace(target.broadcast.summary.quadratic(), information=None)
        q = len(quadratic.score) - len(target.broadcast.site_specific)
        statistics = np.array([dissimilarity(quadratic, evidence) for evidence in own.values()])
        p_values = chdtrc(q, statistics)
        passed = [e for e, p in zip(own.values(), p_values, strict=True) if e is not None and p > alpha]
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
    >>> fs.meta_analyse(fit.target, groups).sites.columns.tolist()
    ['statistic', 'p_value', 'pooled']
    """
    instance("target", target, TargetFit, "Give the result of fit_target.")
    instance(
        "sources", sources, Mapping, Notice("Give {a dictionary:call} from each site's name to its data.")
    )
    alpha = number("alpha", alpha, above=0, below=1)
    if target.broadcast.settings.literal:
        raise FedstanError(
            "meta_analyse works in the calibrated coordinates. Fit the target with the default settings."
        )
    own: dict[str, Evidence | None] = dict.fromkeys(sources)
    with progress("Fitting each source", total=len(sources)) as advance, serial_blas(), gathered() as heard:
        for site, data in sources.items():
            try:
                with heard.at(site), naming(site, but=UnsuitableDataError):
                    own[site] = _own_fit(target.broadcast, data, model)
            except UnsuitableDataError as error:
                heard.absent[site] = str(error)
            advance()
    return MetaAnalysis(target, own, alpha)


def _own_fit(broadcast: Broadcast, data: Data, model: Model | None) -> Evidence | None:
    """A source's estimate, in the broadcast's coordinates."""
    plan = plan_of(broadcast)
    design = code_source(broadcast.coding, data)
    account_for(design)
    objective, own = bind(broadcast.model, plan.settings, design, model, sampled=True)
    found = DEFAULT.target(
        objective, replace(plan, seed=plan.seed + objective.n, added=own.added), lambda _: ()
    )
    seen, _ = seen_from(
        chart_of(broadcast), found.chart, replace(found.quadratic, information=None), own.link
    )
    return Evidence.of(seen, len(plan.specific))
