"""Results as the lists that the R package's methods answer, and back. The lists hold only data."""

from typing import Any

import numpy as np
import pandas as pd

from fedstan.bridge import genome
from fedstan.bridge.names import Names, in_r_words
from fedstan.bridge.wire import Vector, matrix, plain, record, strings
from fedstan.display import risk_content
from fedstan.display.findings import ScanFindings, Wording
from fedstan.display.notes import open_ends, warning_lines
from fedstan.display.text import as_text
from fedstan.errors import FedstanError
from fedstan.exchange import Broadcast, Reply
from fedstan.exchange.file import saved_text
from fedstan.exchange.loading import parse_message
from fedstan.results.estimate import broadcast_of, findings, least_freedom, method_of
from fedstan.results.fit import Fit, record_of
from fedstan.results.risk import RiskModel, Validation, saved_form
from fedstan.results.scan import message_of, scan_findings
from fedstan.results.target_fit import TargetFit, draws_of
from fedstan.scan import ScanBroadcast, ScanFit, ScanReply, ScanTarget
from fedstan.simulation import Study
from fedstan.simulation.study import headline_summary, level_of
from fedstan.study.saved import opened_as_result

RESULTS = (
    Broadcast,
    Reply,
    TargetFit,
    Fit,
    ScanBroadcast,
    ScanReply,
    ScanTarget,
    ScanFit,
    Study,
    RiskModel,
    Validation,
)


def names_of(result: Broadcast | TargetFit | Fit, spellings: dict[str, str] | None = None) -> Names:
    return Names((result if isinstance(result, Broadcast) else broadcast_of(result)).coding, spellings)


def names_wording(names: Names) -> Wording:
    return Wording(labels=names.terms, reword=names.worded, formula=names.formula)


def scan_shown(
    scan: Any, spellings: dict[str, str] | None, level: float = 0.95, interval: str | None = None
) -> ScanFindings:
    return scan_findings(scan, level, lambda fit: names_wording(names_of(fit, spellings)), interval)


def to_r(result: Any, spellings: dict[str, str] | None = None, *, brief: bool = False) -> Vector:
    """The R object for any of `RESULTS`. A `brief` one, as in a scan, is pooled and printed only when asked."""
    if isinstance(result, Study):
        return _study(result)
    if isinstance(result, ScanBroadcast | ScanReply | ScanTarget | ScanFit):
        return _scan(result, spellings)
    if isinstance(result, RiskModel | Validation):
        return _risk(result, spellings)
    if isinstance(result, Reply):
        return record(
            ["fedstan_reply", "fedstan_message"],
            site=result.site,
            nobs=0 if result.summary is None else result.summary.rows.used,
            warnings=strings(result.warnings),
            state={"json": saved_text(result)},
        )
    names = names_of(result, spellings)
    broadcast = result if isinstance(result, Broadcast) else broadcast_of(result)
    state: dict[str, Any] = {"json": saved_text(record_of(result) if isinstance(result, Fit) else broadcast)}
    state["spellings"] = names.spellings or None
    own_rows = broadcast.summary.rows.used
    common: dict[str, Any] = {"site": broadcast.site, "title": names.in_text(broadcast.model.title())}
    if isinstance(result, Broadcast):
        return record(
            ["fedstan_broadcast", "fedstan_message"],
            **common,
            nobs=own_rows,
            term_names=strings(names.terms.values()),
            warnings=strings(names.worded(line) for line in broadcast.warnings),
            state=state,
        )
    terms, shown = names.terms, None if brief else findings(result, wording=names_wording(names))
    freedom, table = least_freedom(result), result.summary().rename(terms)
    common |= {
        "formula": names.formula,
        "design": {
            "assign": np.array(names.assign),
            "xlevels": {name: strings(levels) for name, levels in names.levels.items()},
            "predictors": strings(names.plan.formula.predictors),
            "spread": 1 / broadcast.model.predictors(np.ones(len(terms))),
            "kind": broadcast.model.kind,
            "open": strings(table.index[open_ends(table, broadcast).any(axis=1)]),
        },
        "df.residual": None if np.isinf(freedom) else round(freedom, 6),
        "printed": shown and strings(as_text(shown).splitlines()),
        "coefficients": result.params.rename(terms),
        "vcov": matrix(result.cov.rename(index=terms, columns=terms)),
        "table": table,
        "interval": method_of(result),
        "warnings": strings(
            names.worded(line)
            for line in warning_lines(broadcast, record_of(result) if isinstance(result, Fit) else None)
        ),
    }
    if isinstance(result, Fit):
        sites, pooling = result.sites, shown and shown.pooling
        borrow = record_of(result).borrow
        common["borrow"] = borrow if isinstance(borrow, str) else strings(borrow)
        if pooling is not None:
            common |= {
                "partial": pooling.table.rename(terms),
                "heterogeneity": pooling.heterogeneity.rename(terms),
            }
        return record(
            ["fedstan_fit", "fedstan_estimate"],
            **common,
            nobs=own_rows + int(sites["n"][sites["status"] == "borrowed"].sum()),
            sites=sites.assign(reason=sites["reason"].map(names.in_text).astype(str)),
            target=to_r(result.target, spellings, brief=brief),
            replies=None if brief else [to_r(reply) for reply in record_of(result).replies],
            state=state,
        )
    draws = None
    if (values := draws_of(result)) is not None:
        draws = result.draws.rename(columns=terms).rename_axis([".chain", ".iteration"])
        state |= {"draws": values.ravel(), "shape": np.array(values.shape)}
    return record(
        ["fedstan_target", "fedstan_estimate"],
        **common,
        nobs=own_rows,
        broadcast=to_r(broadcast, spellings),
        diagnostics=result.diagnostics.rename(terms),
        draws=draws,
        state=state,
    )


def scan_table(scan: Any, table: pd.DataFrame, spellings: dict[str, str] | None) -> pd.DataFrame:
    terms = {name: names_of(scan[name], spellings).terms for name in scan}
    return table.assign(term=[terms[m][t] for m, t in zip(table["model"], table["term"], strict=True)])


def _scan(result: Any, spellings: dict[str, str] | None) -> Vector:
    saved = saved_text(message_of(result))
    state = {"json": saved, "spellings": spellings or None}
    if isinstance(result, ScanBroadcast | ScanReply):
        kind = "fedstan_broadcast" if isinstance(result, ScanBroadcast) else "fedstan_reply"
        models = strings(entry.name for entry in result.models)
        return record([kind, "fedstan_message"], site=result.site, models=models, state=state)
    own, shown = isinstance(result, ScanTarget), scan_shown(result, spellings)
    return record(
        ["fedstan_scan_target" if own else "fedstan_scan_fit", "fedstan_scan"],
        site=message_of(result).site,
        fits={name: to_r(result[name], spellings, brief=True) for name in result},
        table=scan_table(result, shown.table, spellings),
        interval=shown.method,
        printed=strings(as_text(shown).splitlines()),
        failures=result.failures.assign(
            reason=pd.Series([in_r_words(one.reason) for one in shown.failures], dtype=str)
        ),
        **({"broadcast": _scan(result.broadcast, spellings)} if own else {}),
        state=state,
    )


def _risk(result: RiskModel | Validation, spellings: dict[str, str] | None) -> Vector:
    saved = saved_form(result)
    state = {"json": saved_text(saved), "spellings": spellings or None}
    if isinstance(result, Validation):
        printed = strings(repr(result).splitlines())
        return record(
            ["fedstan_validation", "fedstan_message"], site=result.site, printed=printed, state=state
        )
    sections = risk_content.model_sections(saved, Names(saved.coding, spellings).terms.__getitem__)
    return record(
        ["fedstan_risk", "fedstan_message"],
        site=result.site,
        times=np.array(saved.times, float),
        printed=strings(risk_content.as_text(sections).splitlines()),
        state=state,
    )


def _study(study: Study) -> Vector:
    tables = {name: getattr(study, name) for name in ("estimates", "statistics", "failures", "warnings")}
    return record(
        ["fedstan_study"],
        level=level_of(study),
        headline=headline_summary(study).reset_index(drop=True),
        table=study.summary(),
        sites=study.sites(),
        **tables,
    )


def from_r(value: Vector) -> tuple[Any, dict[str, str]]:
    """The result that an R object stands for, and its formula's spellings."""
    state = value.fields().get("state")
    fields = {} if state is None else state.fields()
    if isinstance(path := plain(fields.get("path")), str):
        return genome.from_path(path), plain(fields.get("spellings")) or {}
    if not isinstance(plain(fields.get("json")), str):
        raise FedstanError("This object has lost its `state`. Make it again, or read it from its file.")
    # An RDS file may come from elsewhere, so its contents get the same checks as a received file.
    result = opened_as_result(
        parse_message(plain(fields["json"]).encode(), "The result inside this R object")
    )
    if value.inherits("fedstan_target"):
        draws = fields["draws"].numbers().reshape(plain(fields["shape"])) if "draws" in fields else None
        result = TargetFit(result, draws)
    if value.inherits("fedstan_scan_target"):
        fits = {entry.name: TargetFit(entry.broadcast) for entry in result.models}
        result = ScanTarget(result, fits, result.failures)
    return result, plain(fields.get("spellings")) or {}
