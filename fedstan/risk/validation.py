"""From a risk model and a site's rows to the file of a validation."""

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.validation import instance
from fedstan.errors import FedstanError, UnsuitableDataError, recorded_warnings, tell
from fedstan.exchange.disclosure import Disclosure
from fedstan.exchange.risk_messages import MOST_GROUPS, Checked, RiskRecord, ValidationRecord
from fedstan.exchange.sites import site_name
from fedstan.formulas import Coding, Design, code_source
from fedstan.formulas.preload import preload
from fedstan.models.model import Family
from fedstan.notice import Notice
from fedstan.privacy.screening import screened
from fedstan.risk import bands, measures, prediction
from fedstan.risk.disclosing import Site, fingerprint
from fedstan.risk.outcome import Outcome
from fedstan.risk.regression import to_risk
from fedstan.risk.rows import outcomes, shortfall
from fedstan.runtime.threads import serial_blas
from fedstan.stored import Fixed
from fedstan.tables.columns import listing
from fedstan.tables.table import Data
from fedstan.version import VERSION


def _fault(site: Site, found: list[Outcome], linear: Array, among: Array, *, timed: bool) -> str | None:
    if fault := shortfall(found, among, site.sample, site.rules.min_cell):
        return fault
    if not np.ptp(linear[:, among], axis=1).all():
        return "Everyone here has the same risk, so the model cannot be checked. Check the predictors."
    if any(site.decided_by_few(values, among) for values in (*linear, *to_risk(linear, timed=timed))):
        return Notice(
            "Fewer than {min_cell:name} people have risks far from everyone else's, "
            "so the figures would describe them. "
            "Check their predictors, and the risk model's formula."
        )
    return None


def _subgroups(
    site: Site, by: str, found: list[Outcome], linear: Array, among: Array, *, timed: bool
) -> dict[str, Array]:
    """Those that can be described, such that the rest can be too: they follow from the whole by subtraction."""
    origin, most = site.design.source, min(site.rules.max_levels, MOST_GROUPS)
    column = origin.extract.column(by).take(origin.positions).levels(by)
    groups = {
        column.labels[at]: among & (column.codes == at) for at in np.unique(column.codes[among]) if at >= 0
    }
    if len(groups) > most:
        raise FedstanError(
            Notice(
                "{by:option} has {count:,} values, and at most {most} subgroups are allowed. Use a column of bands.",
                by=by,
                count=len(groups),
                most=most,
            )
        )
    shown = {
        name: rows for name, rows in groups.items() if not _fault(site, found, linear, rows, timed=timed)
    }
    while shown and not site.exact:
        rest = among & ~np.any(list(shown.values()), axis=0)
        if not rest.any() or not _fault(site, found, linear, rest, timed=timed):
            break
        del shown[min(shown, key=lambda name: (shown[name].sum(), name))]
    if hidden := [name for name in groups if name not in shown]:
        tell(
            f"The subgroups {listing(hidden)} of {by!r} are left out. "
            "They have too few people with or without the event, "
            "or would give away such a group by subtraction. Merge small groups to see them."
        )
    return dict(sorted(shown.items()))


def _checked(
    site: Site, outcome: Outcome, linear: Array, among: Array, group: str | None, time: float | None
) -> Checked:
    risk, own, figures = to_risk(linear, timed=time is not None), outcome.take(among), {}
    for name, (value, own_parts) in {
        "auc": measures.auc(own, linear[among]),
        "slope": measures.slope(own, linear[among]),
        "observed_expected": measures.observed_expected(own, risk[among]),
        "brier": measures.brier(own, risk[among]),
    }.items():
        parts = np.zeros(len(among))  # a cluster with no row in the subgroup still counts
        parts[among] = own_parts
        figures[name] = site.figure(name, (value, parts))
    outcome = outcome.within(among)
    edges = bands.edges(site, outcome, risk, among)
    return Checked(
        group=group,
        time=time,
        people=site.count(among),
        events=site.count(among & outcome.case),
        bands=tuple(bands.bands(site, outcome, risk, among, edges)),
        thresholds=tuple(bands.thresholds(site, outcome, risk, among, edges)),
        **figures,
    )


def validated(
    model: RiskRecord, data: Data, name: str, by: str | None, rules: Disclosure
) -> ValidationRecord:
    name, timed = site_name(name), bool(model.times)
    if by is not None:
        instance("by", by, str, "Give the name of one column.")

    def code(rows: Data) -> tuple[Family, Coding, Design]:
        return model.model, model.coding, code_source(model.coding, rows)

    with recorded_warnings() as said, serial_blas():
        site = Site(
            screened(code, preload(data, [model.coding], [by] if by else []), rules, target=False), rules
        )
        found = outcomes(site.design, model.times, model.start)
        linear = prediction.linear(model, prediction.scores(model, site.design.x))
        groups: dict[str | None, Array] = {
            None: site.design.y > model.start if model.start else np.ones(linear.shape[1], bool)
        }
        if fault := _fault(site, found, linear, groups[None], timed=timed):
            raise UnsuitableDataError(fault, Fixed.RULES)
        if by is not None:
            groups |= _subgroups(site, by, found, linear, groups[None], timed=timed).items()
        checks = [
            _checked(site, outcome, line, rows, group, curve.time)
            for group, rows in groups.items()
            for outcome, line, curve in zip(found, linear, model.curves, strict=True)
        ]
    record = ValidationRecord(
        software=VERSION,
        site=name,
        risk=model.id,
        apparent=fingerprint(site.design) == model.fingerprint,
        by=by,
        checks=tuple(checks),
        freedom=site.freedom,
        rules=site.stated_rules,
        warnings=site.warnings(said),
    )
    site.record(
        model.site, [one for rows in groups.values() for one in (rows, *(rows & o.case for o in found))]
    )
    return record
