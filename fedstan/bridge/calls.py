"""The one entry point that R calls, and the requests that it answers."""

import inspect
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, suppress
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import fedstan as fs
from fedstan.bridge import frames, genome, models, objects, plot_tables, wire
from fedstan.bridge.names import Names, in_r_words
from fedstan.bridge.wire import Vector, plain
from fedstan.common.validation import choice, number
from fedstan.display.characteristics import table_one
from fedstan.display.content import fit_names
from fedstan.display.risk_tables import CURVES
from fedstan.display.text import as_text
from fedstan.errors import FedstanError, FedstanWarning, UnsuitableDataError, notice_of
from fedstan.formulas import code_predictors
from fedstan.formulas.preload import preload
from fedstan.results.assessed import roc_of
from fedstan.results.estimate import brief_findings, broadcast_of, by_interval, findings, with_labels
from fedstan.results.risk import by_row_and_time, for_report, saved_form
from fedstan.results.scan import report_of, scan_with_labels
from fedstan.study.checking import problems_of
from fedstan.version import VERSION

_SINGLE = (fs.Broadcast, fs.TargetFit, fs.Fit)


def call(request: bytearray, function: Callable[[bytearray], bytearray] | None = None) -> bytearray:
    """Answer with a value or an error, and the warnings. No exception but an interrupt reaches R."""
    session, error, value = Request(function), None, None
    # Progress comes from a second thread, which must never call into R's console.
    with warnings.catch_warnings(record=True) as caught, redirect_stderr(sys.__stderr__ or sys.stderr):
        warnings.simplefilter("always", FedstanWarning)
        try:
            value = session.answer(wire.loads(request))
        except FedstanError as fault:
            unsuitable = ["fedstan_unsuitable_data"] * isinstance(fault, UnsuitableDataError)
            error = {"message": session.worded(str(fault)), "class": wire.strings(unsuitable)}
        except Exception:  # noqa: BLE001 - raised again in R, with the traceback that reticulate would lose
            message = f"fedstan failed unexpectedly. Please report this:\n{traceback.format_exc()}"
            error = {"message": message, "class": "fedstan_internal_error"}
    said = dict.fromkeys(session.worded(notice_of(item.message)) for item in caught)
    return bytearray(wire.dumps({"value": value, "error": error, "warnings": wire.strings(said)}))


class Request:
    """One call from R. Each `do_` method answers the request of that name."""

    def __init__(self, function: Callable[[bytearray], bytearray] | None) -> None:
        self.function = function
        self.spellings: dict[str, str] = {}
        self.known: Names | None = None

    def answer(self, request: Vector) -> Any:
        fields = request.fields()
        version = plain(fields["version"])
        if version != VERSION:
            raise FedstanError(
                f"The R package is version {version}, but {sys.executable} holds fedstan {VERSION}. Run "
                "install_fedstan(), unset RETICULATE_PYTHON, and restart R."
            )
        arguments = {name: self.argument(value) for name, value in fields["arguments"].fields().items()}
        value = getattr(self, f"do_{plain(fields['name'])}")(**arguments)
        if genome.is_result(value):
            return genome.to_r(value, self.spellings)
        if isinstance(value, objects.RESULTS):
            if isinstance(value, _SINGLE):
                self.known = objects.names_of(value, self.spellings)
            return objects.to_r(value, self.spellings)
        return value

    def argument(self, value: Vector | None) -> Any:
        if value is None:
            return None
        if value.inherits("fedstan_data"):
            return frames.table(value)
        if value.inherits("fedstan_message", "fedstan_estimate", "fedstan_scan"):
            result, spellings = objects.from_r(value)
            self.spellings |= spellings
            if isinstance(result, _SINGLE):
                self.known = objects.names_of(result, spellings)
            return result
        if value.inherits("fedstan_settings"):
            return fs.Settings(**plain(value))
        if value.inherits("fedstan_disclosure"):
            return fs.Disclosure(**plain(value))
        if value.inherits("fedstan_each"):
            items, names = [self.argument(item) for item in value.values], value.strings("names")
            return dict(zip(names, items, strict=True)) if names else items
        return plain(value)

    def worded(self, message: str) -> str:
        return in_r_words(message) if self.known is None else self.known.worded(message)

    @property
    def names(self) -> Names:
        assert self.known is not None
        return self.known

    def shown(self, result: Any, level: float, interval: str | None) -> Any:
        if isinstance(result, fs.scan.ScanTarget | fs.scan.ScanFit):
            return objects.scan_shown(result, self.spellings, level, interval)
        return findings(result, level, objects.names_wording(self.names), interval)

    def relabelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(index=self.names.terms, level="term" if table.index.nlevels > 1 else None)

    def in_r(self, value: Any) -> Any:
        """Call the R function that came with the request."""
        assert self.function is not None
        return wire.loads(self.function(bytearray(wire.dumps(value))))

    def own_copy(self, model: dict[str, Any] | None) -> Any:
        """A site's own statement of a custom objective, or of several."""
        if model is None or "models" not in model:
            return model and models.stated(model, self.in_r)
        listed = model["models"].values() if isinstance(model["models"], dict) else model["models"]
        return [models.stated(one, self.in_r) for one in listed]

    def prepared(self, stated: dict[str, Any], data: fs.Table) -> tuple[Any, fs.Table]:
        """The model, or those of a scan, and the columns that they need."""
        if "models" in stated:
            found, data, self.spellings = models.several(stated["models"], data, self.in_r)
            return found, data
        self.spellings = stated["spellings"] or {}
        model = models.stated(stated, self.in_r)
        data = preload(data, [model.formula], getattr(model, "extra", ()))
        self.known = Names(models.coding(model, data), self.spellings)
        return models.resolved(model, self.known), data

    def do_fit_target(self, model: dict[str, Any], data: fs.Table, **options: Any) -> Any:
        return _step("fit_target", "models" in model, options)(*self.prepared(model, data))

    def do_check(self, broadcast: Any, data: fs.Table, disclosure: Any) -> pd.DataFrame:
        rows = [(*where, self.worded(text)) for *where, text in problems_of(broadcast, data, disclosure)]
        return pd.DataFrame(rows, columns=["severity", "column", "message"], dtype=str)

    def do_respond(self, broadcast: Any, data: fs.Table, model: Any, **options: Any) -> Any:
        scan = not isinstance(broadcast, fs.Broadcast)
        if scan:
            del options["decline"]  # a scan declines each unsuitable model anyway
        options["models" if scan else "model"] = self.own_copy(model)
        return _step("respond", scan, options)(broadcast, data)

    def do_combine(self, broadcast: Any, replies: list[Any], **options: Any) -> Any:
        return _step("combine", not isinstance(broadcast, _SINGLE), options)(broadcast, replies)

    def do_federate(self, model: dict[str, Any], target: fs.Table, sources: Any, **options: Any) -> Any:
        return _step("federate", "models" in model, options)(*self.prepared(model, target), sources or {})

    def do_design(self, model: dict[str, Any], data: fs.Table) -> Vector:
        found, data = self.prepared(model, data)
        coded = code_predictors(models.coding(found, data), data)
        return wire.matrix(pd.DataFrame(coded.x, None, list(self.names.terms.values())))

    def do_simulate(self, designs: Any, **options: Any) -> Any:
        return fs.simulation.run_study(designs, **options)

    def do_plot(
        self,
        x: Any,
        device: Any,
        path: str | None,
        level: float,
        interval: str | None,
        labels: Any,
        **options: Any,
    ) -> Any:
        from fedstan.bridge.drawing import delivered
        from fedstan.display.plots import plot
        from fedstan.display.scan_plot import against_tau

        shown = self.shown(x, level, interval)
        if isinstance(x, fs.TargetFit | fs.Fit):
            roc = roc_of(by_interval(x, interval), options["kind"], options["data"], level)
            return delivered(plot(with_labels(shown, labels), options["kind"], None, roc), device, path)
        usual = {r: term for one in shown.models.values() for term, r in one.wording.labels.items()}
        terms = [usual.get(name, name) for name in options["terms"]] or None
        return delivered(
            against_tau(scan_with_labels(shown, labels), None, options["outcomes"], terms), device, path
        )

    def do_plot_study(self, table: Any, level: float, device: Any, path: str | None) -> Any:
        from fedstan.bridge.drawing import delivered
        from fedstan.display.coverage_plot import draw

        return delivered(draw(pd.DataFrame(table), level), device, path)

    def do_plot_table(
        self, x: Any, kind: str, level: float, data: fs.Table | None, interval: str | None, labels: Any
    ) -> dict[str, Any]:
        tables: dict[str, Any] = plot_tables.OF_ANY_FIT | (
            plot_tables.OF_COMBINED if isinstance(x, fs.Fit) else {}
        )
        shown = with_labels(self.shown(x, level, interval), labels)
        if roc := roc_of(by_interval(x, interval), choice("kind", kind, [*tables, "roc"]), data, level):
            table, names = roc[0].assign(auc=roc[0]["fit"].map(roc[1]["estimate"])), fit_names(shown)
            table = table.assign(method=table["fit"].map(names)).dropna(subset="method")
        else:
            table = tables[kind](shown)
        table = table.assign(term=table["term"].map(shown.label)) if "term" in table else table
        return {"table": table.reset_index(drop=True), "interval": shown.method}

    def do_scan_plot_table(self, x: Any, level: float, interval: str | None, labels: Any) -> dict[str, Any]:
        shown = scan_with_labels(self.shown(x, level, interval), labels)
        rows = [(shown.models[name], term) for name, term in shown.table[["model", "term"]].to_numpy()]
        table = objects.scan_table(x, shown.table, self.spellings).assign(
            outcome_label=[one.wording.column(one.broadcast.coding.outcome) for one, _ in rows],
            term_label=[one.label(term) for one, term in rows],
        )
        return _named(table)

    def do_report(
        self,
        x: Any,
        path: str,
        level: float,
        interval: str | None,
        labels: Any,
        risk: Any = None,
        validations: Any = (),
    ) -> None:
        from fedstan.display.report import write_report

        shown = self.shown(x, level, interval)
        if isinstance(x, fs.Fit):
            write_report(with_labels(shown, labels), path, *for_report(shown.broadcast, risk, validations))
        elif risk is not None or validations:
            raise FedstanError("A risk model belongs to one fit, not to a list of them. Report that fit.")
        else:
            report_of(x, shown, path, labels)

    def do_genome(self, step: str, **options: Any) -> Any:
        if "model" in options:
            self.spellings = options["model"]["spellings"] or {}
            options["model"] = models.stated(options["model"], self.in_r)
        if "sources" in options:
            options["sources"] = options["sources"] or {}
        return getattr(fs.genome, step)(**options)

    def do_genome_method(self, method: str, x: Any, **options: Any) -> Any:
        return genome.answer(method, x, options)

    def do_genome_plot(self, x: Any, device: Any, path: str | None, **options: Any) -> Any:
        from fedstan.bridge.drawing import delivered

        return delivered(x.plot(**options), device, path)

    def do_calibrate(self, x: Any, data: fs.Table, **options: Any) -> Any:
        return x.calibrate(data, **options)

    def do_risks(self, x: fs.RiskModel, data: fs.Table, level: float) -> pd.DataFrame:
        return by_row_and_time(x.predict(data, level=level))

    def do_validate(self, risk: fs.RiskModel, data: fs.Table, **options: Any) -> Any:
        return fs.validate(risk, data, **options)

    def do_validation_table(self, x: fs.Validation, kind: str, level: float) -> pd.DataFrame:
        if choice("kind", kind, ("summary", *CURVES)) != "summary":
            return x.curve(kind, level)
        return x.summary(level).reset_index().assign(apparent=saved_form(x).apparent)

    def do_plot_validation(
        self, x: fs.Validation, kind: str, level: float, device: Any, path: str | None
    ) -> Any:
        from fedstan.bridge.drawing import delivered

        return delivered(x.plot(kind, level=level), device, path)

    def do_settings(self, options: Any) -> Vector:
        return _options("fedstan_settings", with_options(fs.Settings, options))

    def do_paper_settings(self, options: Any) -> Vector:
        return _options("fedstan_settings", with_options(fs.Settings.paper, options))

    def do_disclosure(self, options: Any) -> Vector:
        return _options("fedstan_disclosure", with_options(fs.Disclosure, options))

    def do_read(self, path: str) -> Any:
        return fs.load(path)

    def do_write(self, x: Any, path: str) -> None:
        x.save(path)

    def do_describe(self, x: Any) -> str:
        return str(x.describe())

    def do_summary(self, x: Any, level: float, interval: str | None) -> dict[str, Any]:
        if self.known is None:
            return _named(objects.scan_table(x, self.shown(x, level, interval).table, self.spellings))
        table = (
            x.summary(level, interval) if isinstance(x, fs.Fit) else by_interval(x, interval).summary(level)
        )
        return _named(self.relabelled(table))

    def do_printed(self, x: Any, level: float, interval: str | None) -> dict[str, Any]:
        shown = self.shown(x, level, interval)
        pooling = getattr(shown, "pooling", None)
        return {
            "text": wire.strings(as_text(shown).splitlines()),
            "partial": pooling and self.relabelled(pooling.table),
        }

    def do_refreshed(self, x: Any) -> Any:
        """An object that an earlier version saved, with all the fields of this one."""
        return x

    def do_model_matrix(self, x: Any, data: fs.Table) -> dict[str, Any]:
        broadcast = broadcast_of(x)
        coded = code_predictors(broadcast.coding, data)
        table = pd.DataFrame(broadcast.model.predictors(coded.x), None, list(self.names.terms.values()))
        return {"x": wire.matrix(table), "offset": coded.offset}

    def do_performance(self, x: Any, data: fs.Table | None, level: float, model: Any) -> pd.DataFrame:
        return x.performance(data, level=level, **({} if model is None else {"model": self.own_copy(model)}))

    def do_describe_sites(self, x: Any, labels: Any) -> pd.DataFrame:
        found = with_labels(brief_findings(x, 0.95, objects.names_wording(self.names), None), labels)
        return table_one(found.broadcast, found.replies, found.wording.column)

    def do_validation(self, x: fs.Fit, level: float) -> pd.DataFrame:
        return x.validation(level)

    def do_test(self, x: Any, hypotheses: list[Any]) -> dict[str, Any]:
        """Each is a list of names, a list of contrasts by name, or one of contrasts by position."""
        known = [self.names] if self.known else [objects.names_of(x[name], self.spellings) for name in x]

        def terms(name: str) -> list[str]:
            for names in known[:-1]:
                with suppress(FedstanError):  # a later formula of the scan may have it
                    return names.tested(name)
            return known[-1].tested(name)

        def one_term(name: str) -> str:
            return next((term for names in known for term, r in names.terms.items() if r == name), name)

        def stated(rows: list[Any]) -> Any:
            if all(isinstance(row, str) for row in rows):
                return [term for name in rows for term in terms(name)]
            return pd.DataFrame(rows).rename(columns=one_term) if isinstance(rows[0], dict) else rows

        return _named(pd.concat([x.test(stated(rows)) for rows in hypotheses], ignore_index=True))

    def do_predict(self, x: Any, data: fs.Table, level: float) -> pd.DataFrame:
        return x.predict(data, level=number("level", level, above=0, below=1)).reset_index(drop=True)

    def do_sensitivity(self, x: fs.Fit, bound: Any, **options: Any) -> dict[str, Any]:
        if isinstance(bound, dict):
            bound = {self.names.resolve("bound", name)[0]: value for name, value in bound.items()}
        return _named(self.relabelled(x.sensitivity(bound, **options)))

    def do_leave_one_out(self, x: fs.Fit, **options: Any) -> dict[str, Any]:
        return _named(self.relabelled(x.leave_one_out(**options)))

    def do_transform(self, x: Any, level: float) -> dict[str, Any]:
        def in_r(params: pd.Series) -> pd.Series:
            value = self.in_r(params.rename(self.names.terms))
            if value is None:
                raise FedstanError("The R function failed.")  # R raises the function's own error instead
            return pd.Series(value.numbers(), index=value.strings("names"))

        return _named(x.transform(in_r, level=level))

    def do_nhanes(self) -> pd.DataFrame:
        from fedstan.datasets import nhanes

        return nhanes().astype({"group": "category", "sex": "category"})


def _named(table: pd.DataFrame) -> dict[str, Any]:
    """R's data frames have no place for the name of their columns."""
    return {"table": table, "interval": table.columns.name}


def _step(name: str, scan: bool, options: dict[str, Any]) -> Callable[..., Any]:
    if not scan and [options.pop("workers"), options.pop("cluster")] != [None, None]:
        raise FedstanError("workers and cluster apply only to a list of models. Remove them.")
    if options.get("borrow", ()) is None:
        del options["borrow"]  # the user left it unsaid
    return partial(getattr(fs.scan if scan else fs, name), **options)


def _options(kind: str, options: Any) -> Vector:
    fields = {name: np.array(v) if isinstance(v, tuple) else v for name, v in asdict(options).items()}
    return wire.record([kind], **fields)


def with_options(function: Callable[..., Any], options: Any, *arguments: Any) -> Any:
    """Call with what R's `...` held, refusing names that the function lacks."""
    known = list(inspect.signature(function).parameters)[len(arguments) :]
    unused = [name for name in options if name not in known]
    if unused:
        raise FedstanError(f"Unused argument: {', '.join(unused)}. The options are {', '.join(known)}.")
    return function(*arguments, **dict(options))
