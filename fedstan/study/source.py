"""A source's step. It imports nothing that only a target needs, since a source runs it once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fedstan.approximation import Quadratic
from fedstan.common.signatures import flattened
from fedstan.common.validation import instance, true_or_false
from fedstan.errors import FedstanError, UnsuitableDataError, recorded_warnings, tell
from fedstan.exchange import Disclosure
from fedstan.exchange.answerable import check_answerable
from fedstan.exchange.messages import (
    Broadcast,
    Reply,
    chart_of,
    plan_of,
    smaller_of,
)
from fedstan.exchange.remarks import stored_reason
from fedstan.exchange.soundness import numeric_faults
from fedstan.exchange.summary import Summary
from fedstan.formulas import Coding, Design, code_source
from fedstan.formulas.preload import preload
from fedstan.inference.algorithm import Plan, Request
from fedstan.inference.borrowing import algorithm
from fedstan.inference.limits import Rise
from fedstan.inference.rubin import pooled, pooled_rises
from fedstan.inference.settings import Settings
from fedstan.models.declaration import Model
from fedstan.models.limits import discloses
from fedstan.models.model import Family
from fedstan.models.objective import Objective
from fedstan.models.own_terms import OwnModel, own_model, whole_model
from fedstan.notice import Notice
from fedstan.privacy.counts import coarsened
from fedstan.privacy.release import Release
from fedstan.privacy.screening import LostLevels, Screened, enforce_on_influence, screened
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.stored import Fixed, Shared
from fedstan.study import assessing
from fedstan.study.lost_levels import require_only
from fedstan.study.options import SourceOptions
from fedstan.tables.columns import listing
from fedstan.tables.extract import fetch
from fedstan.tables.table import Data, dropping_unseen
from fedstan.version import VERSION

_SAID_IN_FULL = (
    Fixed.CONSTANT_OUTCOME,
    Fixed.NO_SHARED_TERM,
    Fixed.NO_CONTINUOUS,
    Fixed.NO_PAIRS,
)  # by the reply


def bind(
    family: Family, settings: Settings, design: Design, model: Model | None, *, sampled: bool
) -> tuple[Objective, OwnModel]:
    """A site's own model and its objective. One that is `sampled` must identify every shared term."""
    censored_or_stratified = design.event is not None or design.strata is not None
    if settings.literal and (censored_or_stratified or not design.sample.plain):
        raise FedstanError(
            "The paper's algorithm is for independent rows of equal weight, with no strata, censoring or "
            "allowance for missing values. The target must use the default settings for these."
        )
    if family.linear and not settings.literal:
        own = own_model(design, centred=family.centred, whole=sampled)
    elif design.adjusted_for:
        raise FedstanError(
            Notice(
                "{adjust_for:option} needs the quantile or the rank model, and the default settings. Remove it."
            )
        )
    else:
        own = whole_model(design)
    return family.objective(own.design, model, sampled=sampled), own


def require_poolable(rows: Screened, settings: Settings) -> None:
    if settings.literal and rows.later:
        raise FedstanError(
            Notice(
                "The paper's algorithm cannot pool the copies of {imputed_by:option}. The target must use the default "
                "settings for these."
            )
        )


def source_rows(
    broadcast: Broadcast, data: Data, rules: Disclosure, lost: LostLevels | None = None
) -> Screened:
    """`lost` holds the levels that the target left out. Only rows of those go without the table's asking."""
    coding = broadcast.coding

    def code(rows: Data) -> tuple[Family, Coding, Design]:
        design = code_source(coding, dropping_unseen(rows) if lost else rows, broadcast.optional)
        if design.lacking and smaller_of(broadcast, design.lacking) is None:
            raise UnsuitableDataError(
                f"This site lacks {listing(design.lacking)}, and the target could not fit the model without that.",
                shared=Fixed.NO_SMALLER_MODEL,
            )
        if lost and fetch(rows, list).unseen == "refuse":
            require_only(lost, design.source)
        return broadcast.model, coding, design

    return screened(code, preload(data, [coding]) if lost else data, rules, target=False)


def answer(
    broadcast: Broadcast,
    data: Data,
    options: SourceOptions,
    model: Model | None,
    lost: LostLevels | None = None,
) -> Reply:
    check_answerable(broadcast, options.site)
    rules = options.rules
    with recorded_warnings() as warnings, progress(f"Answering for {options.site}"), serial_blas():
        rows = source_rows(broadcast, data, rules, lost)
        require_poolable(rows, broadcast.settings)
        with numeric_faults("answering the broadcast"):
            release = Release(rows, rules, version=broadcast.version)
            prepared = rows.each(partial(_prepare, broadcast, rows, release, model))
            found = _summary(broadcast, release, list(map(partial(_fit, broadcast, rules), prepared)))
    reply = Reply(
        broadcast=broadcast.id,
        software=VERSION,
        site=options.site,
        warnings=release.warnings(warnings),
        summary=coarsened(found, rules) if rules.policy else found,
    )
    release.record(broadcast.site)
    return reply


class _Notes(NamedTuple):
    """What a reply says of one copy of the rows, besides its fit."""

    measured: assessing.Measured | None
    uninformed: tuple[str, ...]
    ties_spread: bool


_Prepared = tuple[Objective, Plan, Request, _Notes]
_Fitted = tuple[Quadratic, list[Rise | None], _Notes]


def _prepare(
    broadcast: Broadcast, rows: Screened, release: Release, model: Model | None, design: Design
) -> _Prepared:
    """All that needs the design, which is then freed if the objective keeps its own copy of the rows."""
    objective, own = bind(broadcast.model, broadcast.settings, design, model, sampled=False)
    rows.enforce()
    release.include(design)
    least, measured, terms = release.rules.min_cell, None, broadcast.coding.terms
    informed = broadcast.summary.information is not None
    request = Request(
        chart_of(broadcast), np.array(broadcast.offsets), [], informed, own.link, earlier=broadcast._earlier
    )
    if (smaller := smaller_of(broadcast, design.lacking)) is not None:
        # Without every column it can neither measure the target's fit nor test a limit.
        link, shift = own.link @ smaller.link, own.link @ smaller.shift
        request = replace(request, limits=[None] * len(broadcast.limits), link=link, shift=shift)
    else:
        limits = [None if discloses(design, one, least) else one for one in map(np.array, broadcast.limits)]
        request = replace(request, limits=limits)
        if release.current or broadcast.summary.performance is not None:  # else the target could not read it
            measured = assessing.measured(broadcast.model, design, np.array(broadcast.centre), model, release)
    known = set(design.terms) - set(own.uninformed(design.terms))
    notes = _Notes(measured, tuple(term for term in terms if term not in known), objective.ties_spread)
    return objective, replace(plan_of(broadcast), added=own.added), request, notes


def _fit(broadcast: Broadcast, rules: Disclosure, prepared: _Prepared) -> _Fitted:
    objective, plan, request, notes = prepared
    quadratic, rises = algorithm(broadcast.settings).source(objective, plan, request)
    if not broadcast.model.linear:
        enforce_on_influence(objective, request.chart, quadratic, rules.min_cell)
    return quadratic, rises, notes


def _summary(broadcast: Broadcast, release: Release, copies: Sequence[_Fitted]) -> Summary:
    (quadratics, rises, notes), chart = zip(*copies, strict=True), chart_of(broadcast)
    smaller = smaller_of(broadcast, release.lacking)
    basis = (
        chart.basis if smaller is None else smaller.link @ chart.basis
    )  # noise follows the site's own terms
    return release.summary(
        release.blur.source(pooled(quadratics, chart, broadcast.model), basis),
        pooled_rises(rises),
        assessing.stated(broadcast.model, [one.measured for one in notes], release),
        uninformed=notes[0].uninformed,
        ties_spread=any(one.ties_spread for one in notes),
    )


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
    instance(
        "broadcast",
        broadcast,
        Broadcast,
        Notice("Give {fs.load:call}('broadcast.json') or {target.broadcast:call}."),
    )
    true_or_false("decline", decline)
    try:
        return answer(broadcast, data, options, model)
    except UnsuitableDataError as error:
        if not decline:
            mend = Notice(
                " Only the target can change the model: if your table is as it should be, pass {decline:option} for a "
                "reply that says you cannot take part.",
                decline=True,
            )
            raise UnsuitableDataError(str(error) + mend, error.shared) from error
        if error.shared.kind not in _SAID_IN_FULL:
            tell(f"At {options.site!r}: " + str(error))
        return declined(broadcast, options, error.shared)
