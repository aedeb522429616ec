"""The target's two steps, for one model and with their options checked. Every way of calling fedstan comes here."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fedstan.common.arrays import Array, significant
from fedstan.errors import FedstanError, only_new_warnings, recorded_warnings, tell
from fedstan.exchange import Disclosure, sealed
from fedstan.exchange.messages import (
    Broadcast,
    FitRecord,
    Reply,
    Sampling,
    check_replies,
)
from fedstan.exchange.soundness import numeric_faults
from fedstan.formulas.coding import layout
from fedstan.formulas.design import Design
from fedstan.formulas.optional import check_optional
from fedstan.inference.algorithm import Plan, TargetSummary
from fedstan.inference.borrowing import algorithm
from fedstan.inference.rubin import pooled_target
from fedstan.inference.settings import Settings
from fedstan.models.custom.model import Custom
from fedstan.models.declaration import Model
from fedstan.models.families import freeze
from fedstan.models.limits import candidate_limits
from fedstan.models.model import Family, site_specific
from fedstan.models.objective import Objective
from fedstan.models.own_terms import OwnModel
from fedstan.notice import Notice
from fedstan.privacy.counts import coarsened
from fedstan.privacy.release import Release
from fedstan.privacy.screening import LostLevels, Screened, enforce_on_influence, screened
from fedstan.results.assembly import assemble
from fedstan.results.target_fit import TargetFit, draws_of
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.study import assessing, smaller
from fedstan.study.options import BorrowingOptions, TargetOptions
from fedstan.study.source import bind, require_poolable
from fedstan.tables.table import Data
from fedstan.toolchain.bundle import cmdstan_for
from fedstan.version import VERSION

_DRAWS_STEP = 50


def require_cmdstan(models: Iterable[Model]) -> None:
    """Fail once, before many fits begin, if CmdStan's absence would fail them all."""
    cmdstan_for(built_in=not all(isinstance(model, Custom) for model in models))


def target_rows(model: Model, data: Data, rules: Disclosure) -> Screened:
    return screened(lambda rows: freeze(model, rows, rules.min_cell), data, rules, target=True)


def fit(model: Model, data: Data, options: TargetOptions) -> tuple[TargetFit, LostLevels]:
    """Also gives the levels that were left out as too rare, which no file tells."""
    settings, seed, rules = options.settings or Settings(), options.seed or 0, options.rules
    with recorded_warnings() as warnings, progress(f"Fitting the target, {options.site}"), serial_blas():
        rows = target_rows(model, data, rules)
        require_poolable(rows, settings)
        release, coding = Release(rows, rules), rows.coding
        family = rows.family.as_published() if settings.literal else rows.family
        specific = site_specific(model, coding.terms)
        if len(specific) >= family.dimension(len(coding.terms)):
            raise FedstanError(Notice("{site_specific:name} leaves nothing to borrow. Name fewer terms."))
        check_optional(optional := getattr(model, "optional", ()), layout(coding).formula)
        if optional and settings.literal:
            raise FedstanError(
                Notice(
                    "The paper's algorithm needs every column at every site. Remove {optional:option}, or use the "
                    "default settings."
                )
            )
        plan = Plan(settings, seed, options.sampler, family, list(map(coding.terms.index, specific)))
        copies, fewer = list[_Sampled](), list[smaller.Fits]()
        for bound in rows.each(partial(_bound, family, settings, model, rows, release)):
            cmdstan = cmdstan_for(built_in=family.linear) if options.sampler == "stan" else None
            with only_new_warnings() if copies else nullcontext():
                copies.append(_sample(family, model, release, replace(plan, seed=seed + len(copies)), *bound))
            fewer.append(smaller.fit_smaller(family, coding, optional, plan.specific, *bound[:2]))
            if len(copies) == 1:
                first = bound[1].design
        found = pooled_target([one.summary for one in copies], family)
        family.review(found.chart.centre, found.root, coding.terms, limited=bool(found.limits))
        chart, quadratic, onto = release.blur.target(
            found.chart, found.quadratic, plan.specific, whitened=not settings.literal
        )
        measured = [one.measured for one in copies]
        performance = assessing.at_target(family, first, found, (chart, onto), measured, release)
        smaller_models = smaller.stated(fewer, release.blur)
    state = found.convergence
    sampling = {
        "sampler": options.sampler,
        "cmdstan": cmdstan and ".".join(map(str, cmdstan.version)),
        "seed": seed,
        "draws": found.draws.shape[1],
        # A calibrated one is a sum over the rows.
        "temperature": settings.temperature or significant(found.temperature, 2),
        **{
            name: [significant(one, 4) for one in getattr(state, name)]
            for name in ("r_hat", "ess", "mc_error")
        },
    }
    rises = [rise for _, rise in found.limits]
    broadcast = sealed(
        Broadcast,
        software=VERSION,
        site=options.site,
        model=family,
        coding=coding,
        site_specific=specific,
        settings=settings,
        sampling=Sampling.model_validate(sampling),
        warnings=release.warnings(warnings),
        summary=release.summary(
            quadratic, rises, performance, ties_spread=any(one.ties_spread for one in copies)
        ),
        limits=[direction.tolist() for direction, _ in found.limits],
        centre=chart.centre.tolist(),
        basis=chart.basis.tolist(),
        hemisphere=chart.hemisphere,
        offsets=found.offsets.tolist(),
        optional=optional,
        smaller=smaller_models,
    )
    target = TargetFit(broadcast, found.draws)
    release.record(options.site)
    return with_rounded_counts(target, rules) if rules.policy else target, rows.lost_levels


class _Sampled(NamedTuple):
    """The fit to the target's rows, or to one completed copy of them."""

    summary: TargetSummary
    measured: assessing.Measured | None
    ties_spread: bool


def _bound(
    family: Family, settings: Settings, model: Model, rows: Screened, release: Release, design: Design
) -> tuple[Objective, OwnModel, Design]:
    objective, own = bind(family, settings, design, model, sampled=True)
    rows.enforce()
    release.include(design)
    return objective, own, design


def _sample(
    family: Family,
    model: Model,
    release: Release,
    plan: Plan,
    objective: Objective,
    own: OwnModel,
    design: Design,
) -> _Sampled:
    least = release.rules.min_cell
    found = algorithm(plan.settings).target(
        objective, replace(plan, added=own.added), lambda at: candidate_limits(design, at, least)
    )
    if not family.linear:
        enforce_on_influence(objective, found.chart, found.quadratic, least)
    coefficients = found.whole[0] if found.whole else found.chart.centre
    return _Sampled(
        found, assessing.measured(family, own.design, coefficients, model, release), objective.ties_spread
    )


def with_rounded_counts(target: TargetFit, rules: Disclosure) -> TargetFit:
    """The length of the chains is set by the number of rows, and would tell it, so that is rounded too."""
    broadcast, draws = target.broadcast, draws_of(target)
    length = broadcast.sampling.draws
    if broadcast.settings.draws is None and length > _DRAWS_STEP:
        length -= length % _DRAWS_STEP
    changes = {
        "summary": coarsened(broadcast.summary, rules),
        "sampling": broadcast.sampling.model_copy(update={"draws": length}),
    }
    return TargetFit(
        sealed(Broadcast, **dict(broadcast) | changes), None if draws is None else draws[:, :length]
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
