"""The target's two steps, for one model and with their options checked. Every way of calling fedstan comes here."""

from collections.abc import Iterable, Sequence

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError, recorded_warnings, tell
from fedstan.exchange import enforce, sealed
from fedstan.exchange.messages import (
    Broadcast,
    FitRecord,
    Reply,
    Sampling,
    check_replies,
)
from fedstan.exchange.remarks import stored_warnings
from fedstan.exchange.soundness import numeric_faults
from fedstan.exchange.summary import Drawn, Summary
from fedstan.inference.algorithm import Plan
from fedstan.inference.borrowing import algorithm
from fedstan.inference.settings import Settings
from fedstan.models.custom.model import Custom
from fedstan.models.families import freeze
from fedstan.models.limits import candidate_limits
from fedstan.models.model import Model, site_specific
from fedstan.results.assembly import assemble
from fedstan.results.target_fit import TargetFit
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.study import assessing
from fedstan.study.options import BorrowingOptions, TargetOptions
from fedstan.study.own_rows import within_rules
from fedstan.study.source import bind
from fedstan.tables.table import Data
from fedstan.toolchain.bundle import cmdstan_for
from fedstan.version import VERSION


def require_cmdstan(models: Iterable[Model]) -> None:
    """Fail once, before many fits begin, if CmdStan's absence would fail them all."""
    cmdstan_for(built_in=not all(isinstance(model, Custom) for model in models))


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
        cmdstan = cmdstan_for(built_in=family.linear) if options.sampler == "stan" else None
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
        warnings=stored_warnings(warnings, coding, options.rules.min_cell),
        summary=Summary.of(
            found.quadratic,
            rows,
            [rise for _, rise in found.limits],
            adjusted_for=design.adjusted_for,
            drawn=Drawn.of(design.sample, rows.used),
            performance=performance,
            ties_spread=objective.ties_spread,
        ),
        limits=[direction.tolist() for direction, _ in found.limits],
        centre=found.chart.centre.tolist(),
        basis=found.chart.basis.tolist(),
        hemisphere=found.chart.hemisphere,
        offsets=found.offsets.tolist(),
    )
    return TargetFit(broadcast, found.draws)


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
