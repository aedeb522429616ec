"""The three steps, for one model and with their options checked. Every way of calling fedstan comes here."""

from collections.abc import Sequence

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
    Summary,
    chart_of,
    check_replies,
    plan_of,
)
from fedstan.exchange.soundness import numeric_faults
from fedstan.formulas import Design, RowCount, code_source
from fedstan.inference.algorithm import Plan, Request
from fedstan.inference.borrowing import algorithm
from fedstan.inference.settings import Settings
from fedstan.models.families import freeze
from fedstan.models.limits import candidate_limits, discloses
from fedstan.models.model import Model, site_specific
from fedstan.models.objective import Objective
from fedstan.results.assembly import assemble
from fedstan.results.target_fit import TargetFit
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.study.options import BorrowingOptions, SourceOptions, TargetOptions
from fedstan.tables.table import Data
from fedstan.toolchain.locate import find_cmdstan
from fedstan.version import VERSION


def fit(model: Model, data: Data, options: TargetOptions) -> TargetFit:
    settings, seed = options.settings or Settings(), options.seed or 0
    with recorded_warnings() as warnings, progress(f"Fitting the target, {options.site}"), serial_blas():
        family, coding, design = freeze(model, data)
        family = family.as_published() if settings.literal else family
        specific = site_specific(model, coding.terms)
        if len(specific) >= family.dimension(len(coding.terms)):
            raise FedstanError("site_specific leaves nothing to borrow. Name fewer terms.")
        objective = family.objective(design, model, sampled=True)
        rows = enforce(options.rules, design)
        cmdstan = find_cmdstan() if options.sampler == "stan" else None
        plan = Plan(settings, seed, options.sampler, family, list(map(coding.terms.index, specific)))
        found = algorithm(settings).target(objective, plan, lambda at: candidate_limits(design, at))
        family.review(found.chart.centre, found.root, coding.terms, bent=bool(found.limits))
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
        summary=Summary.of(found.quadratic, rows, [rise for _, rise in found.limits]),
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
        # Apart, so that the design is freed when the objective keeps its own copy of the rows.
        objective, rows, limits = _bind(broadcast, code_source(broadcast.coding, data), options.rules, model)
        request = Request(
            chart_of(broadcast),
            np.array(broadcast.offsets),
            limits,
            broadcast.summary.information is not None,
        )
        with numeric_faults("answering the broadcast"):
            quadratic, rises = algorithm(broadcast.settings).source(objective, plan_of(broadcast), request)
    summary = Summary.of(quadratic, rows, rises)
    return Reply(
        broadcast=broadcast.id, software=VERSION, site=options.site, warnings=tuple(warnings), summary=summary
    )


@numeric_faults("answering the broadcast")
def _bind(
    broadcast: Broadcast, design: Design, rules: Disclosure, model: Model | None
) -> tuple[Objective, RowCount, list[Array | None]]:
    """With the limits that this site will test."""
    objective, rows = broadcast.model.objective(design, model, sampled=False), enforce(rules, design)
    limits = map(np.array, broadcast.limits)
    return objective, rows, [None if discloses(design, limit, rules.min_cell) else limit for limit in limits]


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
