"""The three steps, for one model and with their options checked. Every way of calling fedstan comes here."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, recorded_warnings, tell
from fedstan.exchange import Disclosure, enforce, sealed
from fedstan.exchange.answerable import check_answerable
from fedstan.exchange.messages import (
    Broadcast,
    FitRecord,
    Reply,
    Sampling,
    chart_of,
    check_replies,
    plan_of,
)
from fedstan.exchange.soundness import numeric_faults
from fedstan.exchange.summary import Drawn, Summary
from fedstan.formulas import Design, code_source
from fedstan.inference.algorithm import Plan, Request
from fedstan.inference.borrowing import algorithm
from fedstan.inference.settings import Settings
from fedstan.models.families import freeze
from fedstan.models.limits import candidate_limits, discloses
from fedstan.models.model import Family, Model, site_specific
from fedstan.models.objective import Objective
from fedstan.models.own_terms import OwnModel, own_model, whole_model
from fedstan.results.assembly import assemble
from fedstan.results.target_fit import TargetFit
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.study import assessing
from fedstan.study.options import BorrowingOptions, SourceOptions, TargetOptions
from fedstan.study.own_rows import within_rules
from fedstan.tables.table import Data
from fedstan.toolchain.locate import find_cmdstan
from fedstan.version import VERSION


def bind(
    family: Family, settings: Settings, design: Design, model: Model | None, *, sampled: bool
) -> tuple[Objective, OwnModel]:
    """A site's own model and its objective. One that is `sampled` must identify every shared term."""
    censored_or_stratified = design.event is not None or design.strata is not None
    if settings.literal and (censored_or_stratified or not design.sample.plain):
        raise FedstanError(
            "The paper's algorithm is for independent rows of equal weight, with no strata or censoring. The target "
            "must use the default settings for these."
        )
    if family.linear and not settings.literal:
        own = own_model(design, centred=family.centred, whole=sampled)
    elif design.adjusted_for:
        raise FedstanError(
            "adjust_for= needs the quantile or the rank model, and the default settings. Remove it."
        )
    else:
        own = whole_model(design)
    return family.objective(own.design, model, sampled=sampled), own


def fit(model: Model, data: Data, options: TargetOptions) -> TargetFit:
    settings, seed = options.settings or Settings(), options.seed or 0
    with recorded_warnings() as warnings, progress(f"Fitting the target, {options.site}"), serial_blas():
        (family, coding), design = within_rules(
            lambda rows: ((f := freeze(model, rows))[:2], f[2]), data, options.rules
        )
        family = family.as_published() if settings.literal else family
        specific = site_specific(model, coding.terms)
        if len(specific) >= family.dimension(len(coding.terms)):
            raise FedstanError("site_specific leaves nothing to borrow. Name fewer terms.")
        objective, own = bind(family, settings, design, model, sampled=True)
        rows = enforce(options.rules, design)
        cmdstan = find_cmdstan() if options.sampler == "stan" else None
        plan = Plan(
            settings, seed, options.sampler, family, list(map(coding.terms.index, specific)), own.added
        )
        found = algorithm(settings).target(objective, plan, lambda at: candidate_limits(design, at))
        family.review(found.chart.centre, found.root, coding.terms, bent=bool(found.limits))
        performance = assessing.at_target(family, own.design, found, model, options.rules.min_cell)
    sampling = {
        "sampler": options.sampler,
        "cmdstan": cmdstan and ".".join(map(str, cmdstan.version)),
        "seed": seed,
        "draws": found.draws.shape[1],
        "temperature": float(found.temperature),
        **{name: getattr(found.convergence, name).tolist() for name in ("r_hat", "ess", "mc_error")},
    }
    broadcast = sealed(
        Broadcast,
        software=VERSION,
        site=options.site,
        model=family,
        coding=coding,
        site_specific=specific,
        settings=settings,
        sampling=Sampling.model_validate(sampling),
        warnings=tuple(warnings),
        summary=Summary.of(
            found.quadratic,
            rows,
            [rise for _, rise in found.limits],
            adjusted_for=design.adjusted_for,
            drawn=Drawn.of(design.sample, rows.used),
            performance=performance,
        ),
        limits=[direction.tolist() for direction, _ in found.limits],
        centre=found.chart.centre.tolist(),
        basis=found.chart.basis.tolist(),
        hemisphere=found.chart.hemisphere,
        offsets=found.offsets.tolist(),
    )
    return TargetFit(broadcast, found.draws)


def answer(broadcast: Broadcast, data: Data, options: SourceOptions, model: Model | None) -> Reply:
    check_answerable(broadcast, options.site)
    with recorded_warnings() as warnings, progress(f"Answering for {options.site}"), serial_blas():
        objective, plan, request, summary = _prepare(broadcast, data, options.rules, model)
        with numeric_faults("answering the broadcast"):
            quadratic, rises = algorithm(broadcast.settings).source(objective, plan, request)
    return Reply(
        broadcast=broadcast.id,
        software=VERSION,
        site=options.site,
        warnings=tuple(warnings),
        summary=summary(quadratic, rises=rises),
    )


def _prepare(
    broadcast: Broadcast, data: Data, rules: Disclosure, model: Model | None
) -> tuple[Objective, Plan, Request, Callable[..., Summary]]:
    """All that needs the design, which is then freed if the objective keeps its own copy of the rows."""
    _, design = within_rules(lambda rows: (None, code_source(broadcast.coding, rows)), data, rules)
    with numeric_faults("answering the broadcast"):
        objective, own = bind(broadcast.model, broadcast.settings, design, model, sampled=False)
        rows = enforce(rules, design)
        limits = [
            None if discloses(design, one, rules.min_cell) else one for one in map(np.array, broadcast.limits)
        ]
        performance = None
        if broadcast.summary.performance is not None:  # else the target's software could not read it
            centre = np.array(broadcast.centre)
            performance = assessing.at_source(broadcast.model, design, centre, model, rules.min_cell)
    informed = broadcast.summary.information is not None
    request = Request(chart_of(broadcast), np.array(broadcast.offsets), limits, informed, own.link)
    summary = partial(
        Summary.of,
        rows=rows,
        uninformed=own.uninformed(design.terms),
        adjusted_for=design.adjusted_for,
        drawn=Drawn.of(design.sample, rows.used),
        performance=performance,
    )
    return objective, replace(plan_of(broadcast), added=own.added), request, summary


def declined(broadcast: Broadcast, site: str, reason: str) -> Reply:
    return Reply(
        broadcast=broadcast.id, software=VERSION, site=site, warnings=(), summary=None, declined=reason
    )


def combine(
    broadcast: Broadcast, replies: Sequence[Reply], options: BorrowingOptions, draws: Array | None = None
) -> FitRecord:
    check_replies(broadcast, replies)
    options.check([reply.site for reply in replies])
    with progress("Combining the sites"), numeric_faults("combining the sites"), serial_blas():
        record = assemble(broadcast, replies, draws=draws, **options.under(broadcast.settings))
    for line in record.warnings:
        tell(line)
    return record
