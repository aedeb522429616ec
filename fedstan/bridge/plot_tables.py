"""The numbers behind each plot, as the long tables that ggplot2 draws from."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fedstan.display.findings import FitFindings, TargetFindings
from fedstan.display.formatting import capital
from fedstan.display.sites import summaries


def forest(result: FitFindings | TargetFindings) -> pd.DataFrame:
    series = {capital(method): table for method, table in result.series.items()}
    return pd.concat(series, names=["method"]).reset_index().query("std_error > 0")


def trace(result: FitFindings | TargetFindings) -> pd.DataFrame:
    target = result.target if isinstance(result, FitFindings) else result
    draws = target.draws().loc[:, target.table["std_error"] > 0]
    return draws.melt(var_name="term", ignore_index=False).reset_index()


def sites(fit: FitFindings) -> pd.DataFrame:
    return fit.sites.reset_index().query("status != 'declined'")


def quadratic(fit: FitFindings) -> pd.DataFrame:
    rows = [(site, summary.explained) for site, summary in summaries(fit) if summary is not None]
    return pd.DataFrame(rows, columns=["site", "explained"])


def heterogeneity(fit: FitFindings) -> pd.DataFrame:
    (estimates, errors), own = fit.own_estimates, fit.target.table
    tables = {summaries(fit)[0][0]: own[["estimate", "conf_low", "conf_high"]].assign(role="target")}
    for reply in fit.record.replies:
        if reply.summary is not None and reply.site in estimates.index:
            centre = estimates.loc[reply.site].where(~own.index.isin(reply.summary.uninformed), np.nan)
            arm = ndtri((1 + fit.level) / 2) * errors.loc[reply.site]
            ends = {"estimate": centre, "conf_low": centre - arm, "conf_high": centre + arm}
            tables[reply.site] = pd.DataFrame(ends).assign(role="source")
    free = {site: table[own["std_error"] > 0].dropna() for site, table in tables.items()}
    return pd.concat(free, names=["site"]).reset_index()


OF_ANY_FIT = {"forest": forest, "trace": trace}
OF_COMBINED = {"sites": sites, "quadratic": quadratic, "heterogeneity": heterogeneity}
