"""A study of one model: the target's steps, and all three at once."""

from collections.abc import Iterable, Mapping

from fedstan.common.notices import gathered, naming
from fedstan.common.signatures import flattened
from fedstan.common.validation import instance
from fedstan.errors import UnsuitableDataError, held_warnings, tell
from fedstan.exchange import Broadcast, Reply
from fedstan.models.declaration import Model
from fedstan.notice import Notice
from fedstan.results.fit import Fit
from fedstan.results.target_fit import TargetFit, draws_of
from fedstan.study import source, steps
from fedstan.study.options import (
    BorrowingOptions,
    TargetOptions,
    listed_replies,
    source_options,
)
from fedstan.tables.table import Data


@flattened
def fit_target(model: Model, data: Data, *, options: TargetOptions) -> TargetFit:
    """Fit the model to the target's data, and prepare the broadcast.

    Parameters
    ----------
    model
        A `Quantile`, `Rank` or `Custom`.
    data
        A pandas or polars frame, a path, or a `Table`.

    Examples
    --------
    >>> fs.fit_target(fs.Quantile("sbp ~ age + bmi"), people, seed=1).params.index.tolist()
    ['Intercept', 'age', 'bmi']
    """
    return steps.fit(model, data, options)[0]


@flattened
def combine(broadcast: Broadcast | TargetFit, replies: Iterable[Reply], *, options: BorrowingOptions) -> Fit:
    """Borrow from the sources that agree with the target. With none, the result is the target's own.

    Parameters
    ----------
    broadcast
        From `load`; or the result of `fit_target`, so that the fit keeps the draws.
    replies
        One from each source.

    Examples
    --------
    >>> target = fs.fit_target(fs.Quantile("sbp ~ age + bmi"), groups.pop("Mexican American"), seed=1)
    >>> replies = [fs.respond(target.broadcast, data, site=name) for name, data in groups.items()]
    >>> len(fs.combine(target, replies, borrow="partial").sites)
    5
    """
    mend = Notice(
        "Give {fs.load:call}('broadcast.json'), the result of fit_target, or a fit's {.target:call}."
    )
    instance("broadcast", broadcast, Broadcast | TargetFit, mend)
    replies = listed_replies(
        replies, Reply, Notice("Give a list of what {fs.respond:call} returns or {fs.load:call} reads.")
    )
    sent, draws = (
        (broadcast.broadcast, draws_of(broadcast)) if isinstance(broadcast, TargetFit) else (broadcast, None)
    )
    record = steps.combine(sent, replies, options, draws)
    if replies:
        options.warn_if_unsaid(sent.settings)
    return Fit(record)


@flattened
def federate(
    model: Model,
    target: Data,
    sources: Mapping[str, Data],
    *,
    options: TargetOptions,
    borrowing: BorrowingOptions,
) -> Fit:
    """`fit_target`, `respond` at each source, and `combine`, for an analyst who holds every table.

    Parameters
    ----------
    model, target
        As in `fit_target`.
    sources
        Each source's name and data. One that cannot support the model is left out, with a warning.

    Examples
    --------
    >>> model = fs.Rank("diabetes ~ age + waist + hdl + sex")
    >>> fit = fs.federate(model, target=groups.pop("Mexican American"), sources=groups, seed=1, borrow="partial")
    >>> bool(fit.summary().loc["waist", "std_error"] < fit.target.summary().loc["waist", "std_error"])
    True
    """
    options = options.holding_all()
    sites, replies = source_options(sources, options, borrowing), []
    with gathered() as heard:
        with heard.at(options.site), naming(options.site):
            own, lost = steps.fit(model, target, options)
        for site, data in zip(sites, sources.values(), strict=True):
            try:
                with heard.at(site.site), naming(site.site, but=UnsuitableDataError):
                    replies.append(source.answer(own.broadcast, data, site, model, lost))
            except UnsuitableDataError as error:
                heard.absent[site.site] = str(error)
                replies.append(source.declined(own.broadcast, site, error.shared))
    with held_warnings() as combining:
        record = steps.combine(own.broadcast, replies, borrowing, draws_of(own))
    # The first line is that of the absent sites, which has been given in full.
    for line in combining[bool(heard.absent) :]:
        tell(line)
    if replies:
        borrowing.warn_if_unsaid(own.broadcast.settings)
    return Fit(record)
