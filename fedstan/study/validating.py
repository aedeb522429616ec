"""Checking a risk model at a site."""

from fedstan.common.validation import instance
from fedstan.exchange.disclosure import Disclosure
from fedstan.notice import Notice
from fedstan.results.risk import RiskModel, Validation, rules_of, saved_form
from fedstan.risk.validation import validated
from fedstan.tables.table import Data


def validate(
    risk: RiskModel, data: Data, *, site: str, by: str | None = None, disclosure: Disclosure | None = None
) -> Validation:
    """Measure a risk model's discrimination, calibration and net benefit on a site's rows.

    Any site can, whether or not it took part in the fit. This needs neither CmdStan nor a compiler.

    Parameters
    ----------
    risk
        From `Fit.calibrate` or `load`.
    data
        A pandas or polars frame, a path, or a `Table`, whose weights and clusters are used.
    site
        This site's name.
    by
        A column whose subgroups are also measured. Those too small to describe are left out.
    disclosure
        This site's rules. The result obeys them, so it can be saved and sent.

    Examples
    --------
    >>> ours = groups["Mexican American"]
    >>> score = fs.fit_target(fs.Rank("diabetes ~ age + waist"), ours, seed=1, sampler="metropolis")
    >>> fs.validate(score.calibrate(ours), groups["Other Hispanic"], site="elsewhere").summary().index.tolist()
    ['auc', 'slope', 'observed_expected', 'brier']
    """
    instance(
        "risk", risk, RiskModel, Notice("Give the result of {calibrate:call}, or {fs.load:call} its file.")
    )
    return Validation(validated(saved_form(risk), data, site, by, rules_of(disclosure)))
