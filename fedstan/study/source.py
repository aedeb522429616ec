"""A source's step. It imports nothing that only a target needs, since a source runs it once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fedstan.common.signatures import flattened
from fedstan.common.validation import instance
from fedstan.errors import FedstanError, UnsuitableDataError, recorded_warnings, tell
from fedstan.exchange import Disclosure, enforce
from fedstan.exchange.answerable import check_answerable
from fedstan.exchange.messages import (
    Broadcast,
    Reply,
    chart_of,
    plan_of,
)
from fedstan.exchange.remarks import stored_reason, stored_warnings
from fedstan.exchange.soundness import numeric_faults
from fedstan.exchange.summary import Drawn, Summary
from fedstan.formulas import Design, code_source
from fedstan.inference.algorithm import Plan, Request
from fedstan.inference.borrowing import algorithm
from fedstan.inference.settings import Settings
from fedstan.models.limits import discloses
from fedstan.models.model import Family, Model
from fedstan.models.objective import Objective
from fedstan.models.own_terms import OwnModel, own_model, whole_model
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.stored import Shared
from fedstan.study import assessing
from fedstan.study.options import SourceOptions
from fedstan.study.own_rows import within_rules
from fedstan.tables.table import Data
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
        warnings=stored_warnings(warnings, broadcast.coding, options.rules.min_cell),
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
        ties_spread=objective.ties_spread and broadcast.version >= 3,
    )
    return objective, replace(plan_of(broadcast), added=own.added), request, summary


def declined(broadcast: Broadcast, options: SourceOptions, reason: Shared) -> Reply:
    said = stored_reason(reason, broadcast.coding, options.rules.min_cell)
    return Reply(
        broadcast=broadcast.id, software=VERSION, site=options.site, warnings=(), summary=None, declined=said
    )


@flattened
def respond(
    broadcast: Broadcast,
    data: Data,
    *,
    options: SourceOptions,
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
    model
        For a custom objective only: this site's own copy of the `Custom`.
    decline
        If the data cannot support the model, return a reply that says so instead of raising an error.

    Examples
    --------
    >>> fs.respond(fit.target.broadcast, groups["Other Hispanic"], site="Other Hispanic").site
    'Other Hispanic'
    """
    instance("broadcast", broadcast, Broadcast, "Give fs.load('broadcast.json') or target.broadcast.")
    instance("decline", decline, bool, "Give True or False.")
    try:
        return answer(broadcast, data, options, model)
    except UnsuitableDataError as error:
        if not decline:
            mend = (
                "Only the target can change the model: if your table is as it should be, pass decline=True for a "
                "reply that says you cannot take part."
            )
            raise UnsuitableDataError(f"{error} {mend}", error.shared) from error
        tell(f"At {options.site!r}: " + str(error))
        return declined(broadcast, options, error.shared)
