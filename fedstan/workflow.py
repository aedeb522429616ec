"""The three steps of a study, and all of them at once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fedstan.approximation.regression import Points
from fedstan.arrays import Array
from fedstan.data import Coding, Data, Design, RowCount, code_source
from fedstan.errors import FedstanError, UnsuitableDataError, held_warnings, recorded_warnings, tell
from fedstan.exchange.checks import check_answerable, check_replies, site_name
from fedstan.exchange.disclosure import Disclosure, enforce
from fedstan.exchange.messages import Broadcast, Reply, Sampling, Summary
from fedstan.exchange.soundness import numeric_faults
from fedstan.inference import literal
from fedstan.inference.limits import Rise, standing_limits
from fedstan.inference.perturbation import Perturbation
from fedstan.inference.pilot import pilot
from fedstan.inference.source import seen_from
from fedstan.inference.target import summarise_target
from fedstan.models.limits import candidate_limits, discloses
from fedstan.models.model import Family, Model
from fedstan.models.objective import Objective
from fedstan.notices import absences, at_sites, by_kind
from fedstan.options import borrowing_options, disclosure_rules, listed_replies, sampling_options
from fedstan.progress import progress
from fedstan.results.assembly import assemble
from fedstan.results.fit import Fit
from fedstan.results.target_fit import TargetFit
from fedstan.settings import Settings
from fedstan.threads import serial_blas
from fedstan.validation import instance
from fedstan.version import VERSION

T = TypeVar("T")


def fit_target(
    model: Model,
    data: Data,
    *,
    site: str = "target",
    seed: int | None = None,
    sampler: str = "stan",
    settings: Settings | None = None,
    disclosure: Disclosure | None = None,
) -> TargetFit:
    """Fit the model to the target's data, and prepare the broadcast.

    Parameters
    ----------
    model
        A `Quantile`, `Rank` or `Custom`.
    data
        A pandas or polars frame, a path, or a `Table`.
    site
        The target's name.
    seed
        The same seed gives the same numbers. By default one is drawn, and recorded in the broadcast.
    sampler
        ``"stan"``, or ``"metropolis"``, which needs neither CmdStan nor a compiler.
    settings, disclosure
        The algorithm's options, and this site's disclosure rules.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> people = nhanes().query("group == 'Mexican American'")
    >>> fs.fit_target(fs.Quantile("sbp ~ age + bmi"), people, seed=1).params.index.tolist()
    ['Intercept', 'age', 'bmi']
    """
    from fedstan.sampling.cmdstan import find_cmdstan

    instance("model", model, Model, "Give fs.Quantile(...), fs.Rank(...) or fs.Custom(...).")
    settings, seed, sampler = sampling_options(settings, seed, sampler)
    site, rules = site_name(site), disclosure_rules(disclosure)
    with recorded_warnings() as warnings, progress(f"Fitting the target, {site}"), serial_blas():
        family, coding, design = model._freeze(data)
        family = family._as_published() if settings.literal else family
        specific = _site_specific(model, family, coding, settings)
        objective = family._objective(design, model, sampled=True)
        rows = enforce(rules, design)
        cmdstan = find_cmdstan() if sampler == "stan" else None
        options: dict[str, Any] = {"sampler": sampler, "settings": settings, "seed": seed, "report": family}
        if settings.literal:
            found, limits = literal.summarise_target(objective, **options), []
        else:
            found = summarise_target(objective, specific=list(map(coding.terms.index, specific)), **options)
            limits = standing_limits(objective, found.pilot, candidate_limits(design, found.pilot))
        family._review(found.chart.centre, found.root, coding.terms, bent=bool(limits))
    sampling = {
        "sampler": sampler,
        "cmdstan": cmdstan and ".".join(map(str, cmdstan.version)),
        "seed": seed,
        "draws": found.draws.shape[1],
        "temperature": float(found.temperature),
        **{name: getattr(found.convergence, name).tolist() for name in ("r_hat", "ess", "mc_error")},
    }
    broadcast = Broadcast._sealed(
        software=VERSION,
        site=site,
        model=family,
        coding=coding,
        site_specific=specific,
        settings=settings,
        sampling=Sampling.model_validate(sampling),
        warnings=tuple(warnings),
        summary=Summary._of(found.quadratic, rows, [rise for _, rise in limits]),
        limits=[direction.tolist() for direction, _ in limits],
        centre=found.chart.centre.tolist(),
        basis=found.chart.basis.tolist(),
        hemisphere=found.chart.hemisphere,
        offsets=found.offsets.tolist(),
    )
    return TargetFit(broadcast, found.draws)


def respond(
    broadcast: Broadcast,
    data: Data,
    *,
    site: str,
    disclosure: Disclosure | None = None,
    model: Model | None = None,
    decline: bool = False,
) -> Reply:
    """Answer a broadcast from a source's data. This needs neither CmdStan nor a compiler.

    Parameters
    ----------
    broadcast
        From `load`.
    data
        A pandas or polars frame, a path, or a `Table`.
    site
        This source's name.
    disclosure
        This site's disclosure rules.
    model
        For a custom objective only: this site's own copy of the `Custom`.
    decline
        If the data cannot support the model, return a reply that says so instead of raising an error.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> groups = dict(list(nhanes().groupby("group")))
    >>> target = fs.fit_target(fs.Quantile("sbp ~ age + bmi"), groups["Mexican American"], seed=1)
    >>> fs.respond(target.broadcast, groups["Other Hispanic"], site="Other Hispanic").site
    'Other Hispanic'
    """
    instance("broadcast", broadcast, Broadcast, "Give fs.load('broadcast.json') or target.broadcast.")
    site, rules = site_name(site), disclosure_rules(disclosure)
    instance("decline", decline, bool, "Give True or False.")
    try:
        return answer(broadcast, data, site, rules, model)
    except UnsuitableDataError as error:
        if not decline:
            mend = (
                "Only the target can change the model: if your table is as it should be, pass decline=True for a "
                "reply that says you cannot take part."
            )
            raise UnsuitableDataError(f"{error} {mend}", error.shared) from error
        if error.shared != str(error):
            tell(f"At {site!r}: {error}")
        return declined(broadcast, site, error.shared)


def answer(broadcast: Broadcast, data: Data, site: str, rules: Disclosure, model: Model | None) -> Reply:
    """`respond`, once its options are checked."""
    check_answerable(broadcast, site)
    with recorded_warnings() as warnings, progress(f"Answering for {site}"), serial_blas():
        # Apart, so that the design is freed when the objective keeps its own copy of the rows.
        summary = _summarise(broadcast, *_bind(broadcast, code_source(broadcast.coding, data), rules, model))
    return Reply(
        broadcast=broadcast.id, software=VERSION, site=site, warnings=tuple(warnings), summary=summary
    )


@numeric_faults("answering the broadcast")
def _bind(
    broadcast: Broadcast, design: Design, rules: Disclosure, model: Model | None
) -> tuple[Objective, RowCount, list[Array | None]]:
    """With the limits that this site will test."""
    objective, rows = broadcast.model._objective(design, model, sampled=False), enforce(rules, design)
    limits = map(np.array, broadcast.limits)
    return objective, rows, [None if discloses(design, limit, rules.min_cell) else limit for limit in limits]


@numeric_faults("answering the broadcast")
def _summarise(
    broadcast: Broadcast, objective: Objective, rows: RowCount, limits: list[Array | None]
) -> Summary:
    chart, settings, offsets = broadcast._chart, broadcast.settings, np.array(broadcast.offsets)
    perturbation = Perturbation.of(settings, objective.degree, broadcast.sampling.seed + objective.n + 1)
    if settings.literal:
        return Summary._of(literal.summarise_source(objective, chart, offsets, perturbation), rows)
    specific = list(map(broadcast.coding.terms.index, broadcast.site_specific))
    own = pilot(objective, Points(offsets), specific, perturbation)
    quadratic = seen_from(chart, own)
    # A broadcast without it comes from a release that could not read it.
    if broadcast.summary.information is not None and quadratic.sound:
        z = chart.find(own.chart.centre)[0]
        z[len(specific) :] = 0
        shape = objective.information(chart.coefficients(z))
        quadratic = quadratic.informed(None if shape is None else chart.basis.T @ shape @ chart.basis)
    rises: list[Rise | None] = [
        None if limit is None else objective.rise(own.chart.centre, limit) for limit in limits
    ]
    return Summary._of(quadratic, rows, rises)


def combine(
    broadcast: Broadcast | TargetFit,
    replies: Iterable[Reply],
    *,
    borrow: str | Sequence[str] = "adaptive",
    penalty: str | None = None,
    penalty_level: float | Sequence[float] | None = None,
) -> Fit:
    """Borrow from the sources that agree with the target. With none, the result is the target's own.

    Parameters
    ----------
    broadcast
        From `load`; or the result of `fit_target`, so that the fit keeps the draws.
    replies
        One from each source.
    borrow
        ``"adaptive"`` lets the lasso choose. ``"all"``, or a list of site names, borrows without a penalty.
    penalty
        ``"group"``, the default, takes a site in or out whole. ``"lasso"`` penalises each weight, and is the
        default under `Settings.paper`.
    penalty_level
        Lambda, in place of the broadcast's setting.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> groups = dict(list(nhanes().groupby("group")))
    >>> target = fs.fit_target(fs.Quantile("sbp ~ age + bmi"), groups.pop("Mexican American"), seed=1)
    >>> replies = [fs.respond(target.broadcast, data, site=name) for name, data in groups.items()]
    >>> len(fs.combine(target, replies).sites)
    5
    """
    draws = None
    if isinstance(broadcast, TargetFit):
        draws = broadcast._draws
        broadcast = broadcast.broadcast
    instance(
        "broadcast",
        broadcast,
        Broadcast,
        "Give fs.load('broadcast.json'), the result of fit_target, or a fit's .target.",
    )
    replies = listed_replies(replies, Reply, "Give a list of what fs.respond returns or fs.load reads.")
    check_replies(broadcast, replies)
    options = borrowing_options(
        [reply.site for reply in replies], broadcast.settings, borrow, penalty, penalty_level
    )
    with progress("Combining the sites"), numeric_faults("combining the sites"), serial_blas():
        record = assemble(broadcast, replies, draws=draws, **options)
    for line in record.warnings:
        tell(line)
    return Fit(record)


def federate(
    model: Model,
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
) -> Fit:
    """`fit_target`, `respond` at each source, and `combine`, for an analyst who holds every table.

    `sources` maps each source's name to its data; the options are those of the three steps. A source whose data
    cannot support the model is left out, with a warning.

    Examples
    --------
    >>> import fedstan as fs
    >>> from fedstan.datasets import nhanes
    >>> groups = dict(list(nhanes().groupby("group")))
    >>> model = fs.Rank("diabetes ~ age + waist + hdl + sex")
    >>> fit = fs.federate(model, target=groups.pop("Mexican American"), sources=groups, seed=1)
    >>> bool((fit.summary()["std_error"] < fit.target.summary()["std_error"]).all())
    True
    """
    instance("sources", sources, Mapping, "Give a dictionary from each site's name to its data.")
    borrowing_options([site_name(name) for name in sources], Settings(), borrow, penalty, None)
    said: list[tuple[str, str]] = []
    reasons: dict[str, str] = {}

    def at(name: str, step: Callable[[], T]) -> T:
        with held_warnings() as held:
            result = step()
        said.extend((name, message) for message in held)
        return result

    def reply(name: str, data: Data) -> Reply:
        try:
            return at(name, lambda: answer(own.broadcast, data, name, disclosure_rules(disclosure), model))
        except UnsuitableDataError as error:
            reasons[name] = str(error)
            return declined(own.broadcast, name, error.shared)
        except FedstanError as error:
            raise FedstanError(f"At {name!r}: {error}") from error

    options: dict[str, Any] = {
        "seed": seed,
        "sampler": sampler,
        "settings": settings,
        "disclosure": disclosure,
    }
    try:
        own = at(site, lambda: fit_target(model, target, site=site, **options))
        replies = [reply(site_name(name), data) for name, data in sources.items()]
    finally:
        for line in by_kind(said, at_sites):
            tell(line)
    with held_warnings() as combining:
        fit = combine(own, replies, borrow=borrow, penalty=penalty)
    # The first line is that of the absent sites, whose reasons are known in full here.
    for line in (*absences(reasons), *combining[bool(reasons) :]):
        tell(line)
    return fit


def declined(broadcast: Broadcast, site: str, reason: str) -> Reply:
    return Reply(
        broadcast=broadcast.id,
        software=VERSION,
        site=site_name(site),
        warnings=(),
        summary=None,
        declined=reason,
    )


def _site_specific(model: Model, family: Family, coding: Coding, settings: Settings) -> tuple[str, ...]:
    specific = model._specific(coding.terms)
    if len(specific) >= family._dimension(len(coding.terms)):
        raise FedstanError("site_specific leaves nothing to borrow. Name fewer terms.")
    if specific and settings.literal:
        raise FedstanError("The paper's algorithm has no site-specific terms. Use the default settings.")
    return specific
