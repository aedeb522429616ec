"""The three steps of a study, for many models at once."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fedstan import workflow as single
from fedstan.data import Data, Table, preload
from fedstan.errors import FedstanError
from fedstan.exchange.checks import check_answerable, check_replies, site_name
from fedstan.exchange.disclosure import Disclosure
from fedstan.exchange.messages import Broadcast, Reply
from fedstan.exchange.scan_messages import (
    Answered,
    Combined,
    Failure,
    Fitted,
    ScanBroadcast,
    ScanFitRecord,
    ScanReply,
)
from fedstan.executor import check_executor
from fedstan.models.custom import Custom, CustomFamily
from fedstan.models.model import Model
from fedstan.options import borrowing_options, disclosure_rules, listed_replies, sampling_options
from fedstan.scan.attempts import Attempt, attempt, for_each, report, require_one
from fedstan.scan.models import Models, listed, named
from fedstan.scan.results import ScanFit, ScanTarget
from fedstan.settings import Settings
from fedstan.validation import instance
from fedstan.version import VERSION


def fit_target(
    models: Models,
    data: Data,
    *,
    site: str = "target",
    seed: int | None = None,
    sampler: str = "stan",
    settings: Settings | None = None,
    disclosure: Disclosure | None = None,
    workers: int | None = None,
    cluster: str | None = None,
) -> ScanTarget:
    """Fit every model to the target's data, which are read once, and prepare one broadcast.

    Parameters
    ----------
    models
        A list, as from `over_taus` or `over_outcomes`, or a dictionary from names to models.
    data, site, seed, sampler, settings, disclosure
        As in `fedstan.fit_target`. Every model gets the same seed.
    workers
        The number of local processes. By default, one for each core once the work proves long.
    cluster
        The address of a Dask scheduler instead. Its machines receive the rows of the columns in use.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> models = fs.scan.over_taus(fs.Quantile("sbp ~ age + bmi"), [0.25, 0.75])
    >>> list(fs.scan.fit_target(models, nhanes().query("group == 'Mexican American'"), seed=1))
    ['sbp, tau=0.25', 'sbp, tau=0.75']
    """
    by_name, site = named(models), site_name(site)
    settings, seed, sampler = sampling_options(settings, seed, sampler)
    options = {
        "site": site,
        "seed": seed,
        "sampler": sampler,
        "settings": settings,
        "disclosure": disclosure_rules(disclosure),
    }
    check_executor(workers, cluster)
    if sampler == "stan" and cluster is None:
        from fedstan.sampling.cmdstan import find_cmdstan

        find_cmdstan()
    extra = [column for model in by_name.values() for column in getattr(model, "extra", ())]
    table = preload(data, [model.formula for model in by_name.values()], extra)
    attempts = for_each(
        f"Fitting the models at {site}",
        _fit,
        (table, options),
        by_name.items(),
        workers=workers,
        cluster=cluster,
    )
    require_one(attempts)
    report(attempts)
    fits = {one.model: one.value for one in attempts if one.error is None}
    broadcast = ScanBroadcast._sealed(
        software=VERSION,
        site=site,
        models=tuple(Fitted(name=name, broadcast=fit.broadcast) for name, fit in fits.items()),
        failures=_failures(attempts, local=False),
    )
    return ScanTarget(broadcast, fits, _failures(attempts, local=True))


def respond(
    broadcast: ScanBroadcast,
    data: Data,
    *,
    site: str,
    disclosure: Disclosure | None = None,
    models: Models | None = None,
    workers: int | None = None,
    cluster: str | None = None,
) -> ScanReply:
    """Answer every model from a source's data, which are read once.

    A model that fails here is declined: a warning gives the reason in full, and the reply a shareable one.

    Parameters
    ----------
    broadcast
        From `fedstan.load`.
    data, site, disclosure
        As in `fedstan.respond`.
    models
        For custom objectives only: this site's own copy of each `Custom`.
    workers, cluster
        As in `fit_target`.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> groups = dict(list(nhanes().groupby("group")))
    >>> models = fs.scan.over_taus(fs.Quantile("sbp ~ age + bmi"), [0.25, 0.75])
    >>> target = fs.scan.fit_target(models, groups["Mexican American"], seed=1)
    >>> len(fs.scan.respond(target.broadcast, groups["Other Hispanic"], site="Other Hispanic").models)
    2
    """
    instance("broadcast", broadcast, ScanBroadcast, "Give the broadcast of fs.scan.fit_target.")
    site, rules = site_name(site), disclosure_rules(disclosure)
    own = [] if models is None else listed(models)
    check_executor(workers, cluster)
    attempts = for_each(
        f"Answering the models at {site}",
        _answer,
        ({site: _read(broadcast, site, data)}, rules),
        [(entry, _own_copy(entry.broadcast, own)) for entry in broadcast.models],
        workers=workers,
        cluster=cluster,
    )
    attempts = [one for (one,) in attempts]
    _require_an_answer(attempts)
    report(attempts)
    answers = tuple(
        Answered(name=entry.name, reply=_reply(entry.broadcast, one))
        for entry, one in zip(broadcast.models, attempts, strict=True)
    )
    return ScanReply(broadcast=broadcast.id, software=VERSION, site=site, models=answers)


def combine(
    broadcast: ScanBroadcast | ScanTarget,
    replies: Iterable[ScanReply],
    *,
    borrow: str | Sequence[str] = "adaptive",
    penalty: str | None = None,
    penalty_level: float | Sequence[float] | None = None,
    workers: int | None = None,
    cluster: str | None = None,
) -> ScanFit:
    """Borrow for each model separately. The options are those of `fedstan.combine` and `fit_target`.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> groups = dict(list(nhanes().groupby("group")))
    >>> models = fs.scan.over_taus(fs.Quantile("sbp ~ age + bmi"), [0.25, 0.75])
    >>> target = fs.scan.fit_target(models, groups.pop("Mexican American"), seed=1)
    >>> replies = [fs.scan.respond(target.broadcast, data, site=name) for name, data in groups.items()]
    >>> len(fs.scan.combine(target, replies).summary())
    6
    """
    known: Sequence[Failure] = ()
    if isinstance(broadcast, ScanTarget):
        known = broadcast._failures
        broadcast = broadcast.broadcast
    instance(
        "broadcast", broadcast, ScanBroadcast, "Give the result of fs.scan.fit_target, or its broadcast."
    )
    replies = listed_replies(
        replies, ScanReply, "Give a list of what fs.scan.respond returns or fs.load reads."
    )
    for reply in replies:
        if reply.broadcast != broadcast.id or len(reply.models) != len(broadcast.models):
            raise FedstanError(f"The reply from {reply.site!r} answers another scan. Send it this broadcast.")
    answers = [[reply.models[at].reply for reply in replies] for at in range(len(broadcast.models))]
    for entry, row in zip(broadcast.models, answers, strict=True):
        check_replies(entry.broadcast, row)
    options = {"borrow": borrow, "penalty": penalty, "penalty_level": penalty_level}
    borrowing_options([reply.site for reply in replies], Settings(), borrow, penalty, penalty_level)
    items = zip(broadcast.models, answers, strict=True)
    attempts = for_each("Combining the models", _combine, options, items, workers=workers, cluster=cluster)
    return _result(broadcast, attempts, known)


def federate(
    models: Models,
    target: Data,
    sources: Mapping[str, Data],
    *,
    site: str = "target",
    seed: int | None = None,
    sampler: str = "stan",
    settings: Settings | None = None,
    disclosure: Disclosure | None = None,
    borrow: str | Sequence[str] = "adaptive",
    penalty: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
) -> ScanFit:
    """`fit_target`, `respond` at each source, and `combine`, for an analyst who holds every table.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> groups = dict(list(nhanes().groupby("group")))
    >>> models = fs.scan.over_outcomes(fs.Quantile("y ~ age + bmi"), ["sbp", "waist"])
    >>> scan = fs.scan.federate(models, groups.pop("Mexican American"), groups, seed=1)
    >>> scan.summary().query("term == 'age'")["outcome"].tolist()
    ['sbp', 'waist']
    """
    instance("sources", sources, Mapping, "Give a dictionary from each site's name to its data.")
    sites = [site_name(name) for name in sources]
    if len({name.casefold() for name in (site_name(site), *sites)}) <= len(sites):
        raise FedstanError(f"The target {site!r} and the sources {sites} need distinct names. Rename one.")
    borrowing_options(sites, Settings(), borrow, penalty, None)
    by_name, executor = named(models), dict[str, Any](workers=workers, cluster=cluster)
    own = fit_target(
        by_name,
        target,
        site=site,
        seed=seed,
        sampler=sampler,
        settings=settings,
        disclosure=disclosure,
        **executor,
    )
    tables = {}
    for name, data in zip(sites, sources.values(), strict=True):
        try:
            tables[name] = _read(own.broadcast, name, data)
        except FedstanError as error:
            raise FedstanError(f"At {name!r}: {error}") from error
    shared = (tables, disclosure_rules(disclosure), {"borrow": borrow, "penalty": penalty})
    items = [(entry, by_name[entry.name]) for entry in own.broadcast.models]
    rows = for_each("Answering and combining the models", _answer_and_combine, shared, items, **executor)
    *by_source, combined = zip(*rows, strict=True)
    for attempts in by_source:
        _require_an_answer(attempts)
    answers = [one for attempts in by_source for one in attempts]
    report(answers)
    return _result(own.broadcast, combined, (*own._failures, *_failures(answers, local=True)))


def _fit(shared: tuple[Table, dict[str, Any]], item: tuple[str, Model]) -> Attempt:
    (table, options), (name, model) = shared, item
    return attempt(name, options["site"], single.fit_target, model, table, **options)


def _read(broadcast: ScanBroadcast, site: str, data: Data) -> Table:
    """A source's columns, once every model is known to be safe to answer."""
    for entry in broadcast.models:
        check_answerable(entry.broadcast, site)
    return preload(data, [entry.broadcast.coding for entry in broadcast.models])


def _own_copy(broadcast: Broadcast, models: Sequence[Model]) -> Model | None:
    family = broadcast.model
    if not isinstance(family, CustomFamily):
        return None
    copies = [model for model in models if isinstance(model, Custom) and model.name == family.name]
    if not copies:
        raise FedstanError(
            f"The scan uses the custom objective {family.name!r}. Code never travels in a file: get it from "
            "the target, read it, and pass it as fs.scan.respond(..., models=[...])."
        )
    return next((model for model in copies if model.formula == broadcast.coding.formula), copies[0])


def _answer(shared: tuple[Any, ...], item: tuple[Fitted, Model | None]) -> list[Attempt]:
    (tables, rules, *_), (entry, model) = shared, item
    return [
        attempt(entry.name, site, single.answer, entry.broadcast, table, site, rules, model)
        for site, table in tables.items()
    ]


def _require_an_answer(attempts: Sequence[Attempt]) -> None:
    # A source that is too small for every model has made no mistake: it declines them all.
    if not any(one.unsuitable for one in attempts):
        require_one(attempts)


def _reply(broadcast: Broadcast, answer: Attempt) -> Reply:
    return answer.value if answer.error is None else single.declined(broadcast, answer.site, answer.share)


def _combine(options: dict[str, Any], item: tuple[Fitted, Sequence[Reply]]) -> Attempt:
    entry, replies = item
    return attempt(
        entry.name, entry.broadcast.site, lambda: single.combine(entry.broadcast, replies, **options)._record
    )


def _answer_and_combine(shared: tuple[Any, ...], item: tuple[Fitted, Model]) -> list[Attempt]:
    entry, answers = item[0], _answer(shared, item)
    return [*answers, _combine(shared[2], (entry, [_reply(entry.broadcast, one) for one in answers]))]


def _failures(attempts: Iterable[Attempt], *, local: bool) -> tuple[Failure, ...]:
    return tuple(one.failure(local=local) for one in attempts if one.error is not None)


def _result(broadcast: ScanBroadcast, attempts: Sequence[Attempt], known: Sequence[Failure]) -> ScanFit:
    require_one(attempts)
    report(attempts)
    record = ScanFitRecord(
        software=VERSION,
        site=broadcast.site,
        models=tuple(Combined(name=one.model, fit=one.value) for one in attempts if one.error is None),
        failures=(*broadcast.failures, *_failures(attempts, local=False)),
    )
    return ScanFit(record, (*known, *_failures(attempts, local=True)))
