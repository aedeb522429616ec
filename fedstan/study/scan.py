"""A study of many models: the same three steps, mapped over them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from fedstan.common.notices import gathered, naming
from fedstan.common.signatures import flattened
from fedstan.common.validation import instance
from fedstan.errors import FedstanError
from fedstan.exchange import Broadcast, Reply, check_replies, sealed
from fedstan.exchange.answerable import check_answerable
from fedstan.exchange.scan_messages import (
    Answered,
    Combined,
    Failure,
    Fitted,
    Linked,
    ScanBroadcast,
    ScanFitRecord,
    ScanReply,
)
from fedstan.formulas.preload import preload
from fedstan.models.custom.model import Custom, CustomFamily
from fedstan.models.declaration import Model
from fedstan.notice import Notice
from fedstan.privacy.screening import LostLevels
from fedstan.results.scan import ScanFit, ScanTarget, failures_of
from fedstan.study import source, steps
from fedstan.study.across_taus import link_grids
from fedstan.study.attempts import Attempt, attempt, for_each, report, require_one
from fedstan.study.grids import Models, listed, named
from fedstan.study.options import (
    BorrowingOptions,
    ExecutorOptions,
    SourceOptions,
    TargetOptions,
    listed_replies,
    source_options,
)
from fedstan.study.scan_rules import aligned, entered
from fedstan.tables.table import Data, Table
from fedstan.version import VERSION


@flattened
def fit_target(
    models: Models, data: Data, *, options: TargetOptions, executor: ExecutorOptions
) -> ScanTarget:
    """Fit every model to the target's data, with one seed, and prepare one broadcast.

    Parameters
    ----------
    models
        A list, as from `over_taus` or `over_outcomes`, or a dictionary from names to models.
    data
        As in `fedstan.fit_target`. It is read once.

    Examples
    --------
    >>> models = fs.scan.over_taus(fs.Quantile("sbp ~ age + bmi"), [0.25, 0.75])
    >>> list(fs.scan.fit_target(models, groups["Mexican American"], seed=1))
    ['sbp, tau=0.25', 'sbp, tau=0.75']
    """
    return _fit_all(named(models), data, options, executor)[0]


@flattened
def respond(
    broadcast: ScanBroadcast,
    data: Data,
    *,
    options: SourceOptions,
    models: Models | None = None,
    executor: ExecutorOptions,
) -> ScanReply:
    """Answer every model from a source's data, which are read once.

    A model that fails here is declined: a warning gives the reason in full, and the reply a shareable one.

    Parameters
    ----------
    broadcast, data
        As in `fedstan.respond`.
    models
        For custom objectives only: this site's own copy of each `Custom`.

    Examples
    --------
    >>> models = fs.scan.over_taus(fs.Quantile("sbp ~ age + bmi"), [0.25, 0.75])
    >>> target = fs.scan.fit_target(models, groups["Mexican American"], seed=1)
    >>> len(fs.scan.respond(target.broadcast, groups["Other Hispanic"], site="Other Hispanic").models)
    2
    """
    instance(
        "broadcast", broadcast, ScanBroadcast, Notice("Give the broadcast of {fs.scan.fit_target:call}.")
    )
    own = [] if models is None else listed(models)
    table = _read(broadcast, options.site, data)
    copies = {entry.name: _own_copy(entry.broadcast, own) for entry in broadcast.models}
    (attempts,) = _answer_all(broadcast, [(options, table)], copies, {}, executor)
    pairs = zip(broadcast.models, attempts, strict=True)
    answers = tuple(
        Answered(name=entry.name, reply=_reply(entry.broadcast, one, options)) for entry, one in pairs
    )
    return ScanReply(
        broadcast=broadcast.id,
        software=VERSION,
        site=options.site,
        models=answers,
        links=_links(broadcast, attempts, table, options, executor),
    )


@flattened
def combine(
    broadcast: ScanBroadcast | ScanTarget,
    replies: Iterable[ScanReply],
    *,
    options: BorrowingOptions,
    executor: ExecutorOptions,
) -> ScanFit:
    """Borrow for each model separately.

    Parameters
    ----------
    broadcast, replies
        As in `fedstan.combine`.

    Examples
    --------
    >>> models = fs.scan.over_taus(fs.Quantile("sbp ~ age + bmi"), [0.25, 0.75])
    >>> target = fs.scan.fit_target(models, groups.pop("Mexican American"), seed=1)
    >>> replies = [fs.scan.respond(target.broadcast, data, site=name) for name, data in groups.items()]
    >>> len(fs.scan.combine(target, replies, borrow="partial").summary())
    6
    """
    instance(
        "broadcast",
        broadcast,
        ScanBroadcast | ScanTarget,
        Notice("Give the result of {fs.scan.fit_target:call}, or its broadcast."),
    )
    known: Sequence[Failure] = ()
    if isinstance(broadcast, ScanTarget):
        known, broadcast = failures_of(broadcast), broadcast.broadcast
    replies = listed_replies(
        replies,
        ScanReply,
        Notice("Give a list of what {fs.scan.respond:call} returns or {fs.load:call} reads."),
    )
    for reply in replies:
        if reply.broadcast != broadcast.id or len(reply.models) != len(broadcast.models):
            raise FedstanError(f"The reply from {reply.site!r} answers another scan. Send it this broadcast.")
    items = [
        (entry, [reply.models[at].reply for reply in replies]) for at, entry in enumerate(broadcast.models)
    ]
    for entry, row in items:
        check_replies(entry.broadcast, row)
    options.check([reply.site for reply in replies])
    attempts = for_each("Combining the models", _combine, options, items, executor)
    if replies:
        options.warn_if_unsaid(broadcast.models[0].broadcast.settings)
    return _result(broadcast, attempts, known, [link for reply in replies for link in reply.links])


@flattened
def federate(
    models: Models,
    target: Data,
    sources: Mapping[str, Data],
    *,
    options: TargetOptions,
    borrowing: BorrowingOptions,
    executor: ExecutorOptions,
) -> ScanFit:
    """`fit_target`, `respond` at each source, and `combine`, for an analyst who holds every table.

    Parameters
    ----------
    models, target, sources
        As in `fit_target` and `fedstan.federate`.

    Examples
    --------
    >>> models = fs.scan.over_outcomes(fs.Quantile("y ~ age + bmi"), ["sbp", "waist"])
    >>> scan = fs.scan.federate(models, groups.pop("Mexican American"), groups, seed=1, borrow="partial")
    >>> scan.summary().query("term == 'age'")["outcome"].tolist()
    ['sbp', 'waist']
    """
    options = options.holding_all()
    sites, by_name, tables = source_options(sources, options, borrowing), named(models), []
    own, lost = _fit_all(by_name, target, options, executor)
    for site, data in zip(sites, sources.values(), strict=True):
        with gathered() as heard, heard.at(site.site), naming(site.site):
            tables.append((site, _read(own.broadcast, site.site, data)))
    by_source = _answer_all(own.broadcast, tables, by_name, lost, executor)
    items = [
        (entry, [_reply(entry.broadcast, one[at], site) for one, site in zip(by_source, sites, strict=True)])
        for at, entry in enumerate(own.broadcast.models)
    ]
    combined = for_each("Combining the models", _combine, borrowing, items, executor)
    if sites:
        borrowing.warn_if_unsaid(own.broadcast.models[0].broadcast.settings)
    answers = [one for attempts in by_source for one in attempts]
    links = [
        link
        for (site, table), attempts in zip(tables, by_source, strict=True)
        for link in _links(own.broadcast, attempts, table, site, executor)
    ]
    return _result(own.broadcast, combined, (*failures_of(own), *_failures(answers, local=True)), links)


def _links(
    broadcast: ScanBroadcast,
    answers: Sequence[Attempt],
    table: Table,
    options: SourceOptions,
    executor: ExecutorOptions,
) -> tuple[Linked, ...]:
    """A broadcast of version 1 gets none, so that its sender can read the reply."""
    answered = [entry for entry, one in zip(broadcast.models, answers, strict=True) if one.error is None]
    return link_grids(answered, table, options, executor, sampled=False) if broadcast.version > 1 else ()


def _fit_all(
    models: dict[str, Model], data: Data, options: TargetOptions, executor: ExecutorOptions
) -> tuple[ScanTarget, dict[str, LostLevels]]:
    """Also gives, by model, the levels that the target left out as too rare."""
    if options.sampler == "stan" and executor.cluster is None:
        steps.require_cmdstan(models.values())
    extra = [column for model in models.values() for column in getattr(model, "extra", ())]
    table = preload(data, [model.formula for model in models.values()], extra)
    screens = {
        name: partial(steps.target_rows, model, table, options.rules) for name, model in models.items()
    }
    options, refused = entered(options, options.site, screens)
    shared = (table, options, refused)
    attempts = for_each(f"Fitting the models at {options.site}", _fit, shared, models.items(), executor)
    require_one(attempts)
    lost = {one.model: one.value[1] for one in attempts if one.error is None}
    attempts = aligned([replace(one, value=one.value and one.value[0]) for one in attempts], options.rules)
    report(attempts)
    fits = {one.model: one.value for one in attempts if one.error is None}
    entries = tuple(Fitted(name=name, broadcast=fit.broadcast) for name, fit in fits.items())
    failures = _failures(attempts, local=False, least=options.rules.min_cell)
    links = link_grids(entries, table, options, executor, sampled=True)
    broadcast = sealed(
        ScanBroadcast, software=VERSION, site=options.site, models=entries, failures=failures, links=links
    )
    return ScanTarget(broadcast, fits, _failures(attempts, local=True)), lost


def _fit(shared: tuple[Table, TargetOptions, Mapping[str, Attempt]], item: tuple[str, Model]) -> Attempt:
    (table, options, refused), (name, model) = shared, item
    return refused.get(name) or attempt(name, options.site, steps.fit, model, table, options)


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
            Notice(
                "The scan uses the custom objective {name!r}. Code never travels in a file: get it from the "
                "target, read it, and pass it as {fs.scan.respond(..., models=[...]):call}.",
                name=family.name,
            )
        )
    return next((model for model in copies if model.formula == broadcast.coding.formula), copies[0])


def _answer_all(
    broadcast: ScanBroadcast,
    sources: Sequence[tuple[SourceOptions, Table]],
    models: Mapping[str, Model | None],
    lost: Mapping[str, LostLevels],
    executor: ExecutorOptions,
) -> list[list[Attempt]]:
    """By source and then by model."""
    shared = []
    for options, table in sources:
        screens = {
            one.name: partial(source.source_rows, one.broadcast, table, options.rules, lost.get(one.name))
            for one in broadcast.models
        }
        shared.append((table, *entered(options, broadcast.site, screens)))
    items = [(entry, models[entry.name], lost.get(entry.name)) for entry in broadcast.models]
    where = f" at {sources[0][0].site}" if len(sources) == 1 else ""
    rows = for_each(f"Answering the models{where}", _answer, shared, items, executor)
    by_source = [aligned([row[at] for row in rows], options.rules) for at, (options, _) in enumerate(sources)]
    for attempts in by_source:
        _require_an_answer(attempts)
    report([one for attempts in by_source for one in attempts])
    return by_source


def _answer(
    sources: Sequence[tuple[Table, SourceOptions, Mapping[str, Attempt]]],
    item: tuple[Fitted, Model | None, LostLevels | None],
) -> list[Attempt]:
    entry, model, lost = item
    return [
        refused.get(entry.name)
        or attempt(entry.name, one.site, source.answer, entry.broadcast, table, one, model, lost)
        for table, one, refused in sources
    ]


def _require_an_answer(attempts: Sequence[Attempt]) -> None:
    # A source that is too small for every model has made no mistake: it declines them all.
    if not any(one.unsuitable for one in attempts):
        require_one(attempts)


def _reply(broadcast: Broadcast, answer: Attempt, options: SourceOptions) -> Reply:
    return answer.value if answer.error is None else source.declined(broadcast, options, answer.share)


def _combine(options: BorrowingOptions, item: tuple[Fitted, Sequence[Reply]]) -> Attempt:
    entry, replies = item
    return attempt(entry.name, entry.broadcast.site, steps.combine, entry.broadcast, replies, options)


def _failures(attempts: Iterable[Attempt], *, local: bool, least: int = 1) -> tuple[Failure, ...]:
    return tuple(one.failure(local=local, least=least) for one in attempts if one.error is not None)


def _result(
    broadcast: ScanBroadcast, attempts: Sequence[Attempt], known: Sequence[Failure], links: Sequence[Linked]
) -> ScanFit:
    require_one(attempts)
    report(attempts)
    record = ScanFitRecord(
        software=VERSION,
        site=broadcast.site,
        models=tuple(Combined(name=one.model, fit=one.value) for one in attempts if one.error is None),
        failures=(*broadcast.failures, *_failures(attempts, local=False)),
        links=(*broadcast.links, *links),
    )
    return ScanFit(record, (*known, *_failures(attempts, local=True)))
