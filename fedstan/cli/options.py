"""Groups of options that commands share. Each flag has the name of its Python option."""

import ast
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, make_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import fedstan as fs
from fedstan.common.signatures import Options
from fedstan.common.validation import choice
from fedstan.errors import FedstanError
from fedstan.inference.settings import Settings
from fedstan.models.declaration import Model, built_in_models

if TYPE_CHECKING:
    from fedstan.tables.table import Table

Texts = list[str] | None


def option(metavar: str, text: str, *flags: str) -> Any:
    return Option(*flags, metavar=metavar, help=text, show_default=False)


Level = Annotated[float, option("LEVEL", "The intervals' confidence level. Default 0.95.")]
Diagnostics = Annotated[bool, Option("--diagnostics", help="Print the chains' diagnostics.")]


def pair(flag: str, text: str, form: str, mark: str = "=") -> tuple[str, str]:
    left, found, right = text.partition(mark)
    if not (left.strip() and found and right.strip()):
        raise FedstanError(f"{flag} has {text!r}. Write it as {flag} {form}.")
    return left.strip(), right.strip()


def put(flag: str, into: dict[Any, Any], key: object, value: object) -> None:
    if into.setdefault(key, value) != value:
        raise FedstanError(f"{flag} gives {key!r} two values. Keep one.")


def numbers(flag: str, text: str) -> float | tuple[float, ...]:
    """One number, or several with commas between."""
    try:
        values = tuple(map(float, text.split(",")))
    except ValueError:
        raise FedstanError(f"{flag} has {text!r}. Give a number.") from None
    return values[0] if len(values) == 1 else values


def given(**options: Any) -> dict[str, Any]:
    """The options that were given, so that the library's own defaults apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}


def chosen(options: Options, group: Any) -> dict[str, Any]:
    """Those that were given of one group, among several that a command joins."""
    return given(**{one.name: getattr(options, one.name) for one in fields(group)})


def dictionary(flag: str, texts: Texts) -> Any:
    """The Python option itself, written out, for names that hold = or a colon."""
    if not texts or not any(text.startswith("{") for text in texts):
        return None
    try:
        (text,) = texts
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        raise FedstanError(
            f"{flag} cannot be read as a dictionary. Give it once, with quotes around each name."
        ) from None


@dataclass(frozen=True, kw_only=True)
class TableOptions(Options):
    join: Annotated[list[Path] | None, option("FILE", "Another file on the same people. Repeatable.")] = None
    genotypes: Annotated[
        list[Path] | None, option("FILE", "A .bed, .pgen or .bgen file on the same people. Repeatable.")
    ] = None
    id: Annotated[str | None, option("COLUMN", "The column to join on.")] = None
    rename: Annotated[Texts, option("OURS=MODEL", "Give a column the model's name. Repeatable.")] = None
    levels: Annotated[Texts, option("COLUMN:OURS=MODEL", "Recode a value. Repeatable.")] = None
    missing: Annotated[Texts, option("COLUMN=CODE", "A code that means missing. Repeatable.")] = None
    unseen: Annotated[str, option("refuse|drop", "Rows with a level that the target never saw.")] = "refuse"
    flip: Annotated[Texts, option("COLUMN", "Read a genotype as 2 minus the count. Repeatable.")] = None
    sheet: Annotated[str | None, option("NAME", "The worksheet.")] = None
    encoding: Annotated[str | None, option("NAME", "A text file's encoding, such as cp1252.")] = None
    separator: Annotated[str | None, option("CHARACTER", "What parts the cells, or 'tab'.")] = None
    decimal: Annotated[str | None, option(".|,", "The decimal mark.")] = None
    skip: Annotated[int | None, option("N", "Lines above the header.")] = None
    skip_under: Annotated[int | None, option("N", "Rows of descriptions under the header.")] = None
    adjust_for: Annotated[Texts, option("TERM", "A term that only this site has. Repeatable.")] = None
    weights: Annotated[str | None, option("COLUMN", "Sampling weights.")] = None
    cluster_by: Annotated[str | None, option("COLUMN", "Groups of related rows: families, people, PSUs.")] = (
        None
    )
    stratify_by: Annotated[str | None, option("COLUMN", "A survey's strata.")] = None
    lonely_psu: Annotated[
        str | None,
        option("RULE", "A stratum with one cluster: fail (default), certainty, adjust or average."),
    ] = None
    incomplete: Annotated[
        str | None,
        option("drop|weight", "Rows that lack a predictor: drop them (default), or weight for them."),
    ] = None
    imputed_by: Annotated[str | None, option("COLUMN", "The number of each imputed copy, such as .imp.")] = (
        None
    )

    def files(self, data: Path | None) -> list[Path]:
        """Every file that `read` would read."""
        lists = (".bim", ".fam", ".pvar", ".psam", ".sample")
        genotypes = [
            path.with_suffix(end)
            for path in self.genotypes or ()
            for end in (path.suffix, *lists)
            if path.name
        ]
        return [*([data] if data else []), *(self.join or ()), *filter(Path.exists, genotypes)]

    def read(self, data: Path) -> "Table":
        options = chosen(self, TableOptions)
        options["rename"] = dictionary("--rename", self.rename) or self._renamings()
        options["levels"] = dictionary("--levels", self.levels) or self._recodings()
        options["missing"] = dictionary("--missing", self.missing) or self._codes()
        return fs.Table(data, **options)

    def _renamings(self) -> dict[str, str]:
        names: dict[str, str] = {}
        for text in self.rename or ():
            put("--rename", names, *pair("--rename", text, "gender=sex"))
        return names

    def _recodings(self) -> dict[str, dict[str, str]]:
        columns: dict[str, dict[str, str]] = {}
        for text in self.levels or ():
            column, change = pair("--levels", text, "sex:M=Male", ":")
            old, new = pair("--levels", change, "sex:M=Male")
            if "," in new and "=" in new:
                raise FedstanError(f"--levels has {text!r}. Repeat the flag for each value.")
            put("--levels", columns.setdefault(column, {}), old, new)
        return columns

    def _codes(self) -> dict[str, list[str]]:
        columns: dict[str, list[str]] = {}
        for text in self.missing or ():
            column, code = pair("--missing", text, "age=-9")
            if "," in code:
                raise FedstanError(
                    f"--missing has {text!r}, where the comma could part two codes or mark decimals. Repeat "
                    "the flag for each code, and write decimals with a point."
                )
            columns.setdefault(column, []).append(code)
        return columns


def _model_flags() -> Iterator[tuple[Any, ...]]:
    """The fields of `ModelOptions`: one for each option that a built-in model declares."""
    models = built_in_models()
    yield "model", Annotated[str, option("|".join(models), "The kind of model.")]
    yield "formula", Annotated[str, option("FORMULA", 'Such as "sbp ~ age + bmi + sex".')]
    for name, one in {
        one.name: one for model in models.values() for one in fields(model) if one.metadata
    }.items():
        flag = name.replace("_", "-")
        switch = [f"--{flag}/--no-{flag}"] * (one.type is bool)
        kind: Any = Texts if one.type == Sequence[str] else one.type
        yield (
            name,
            Annotated[kind | None, option(one.metadata["metavar"], one.metadata["help"], *switch)],
            None,
        )


_ModelFlags: Any = make_dataclass("_ModelFlags", _model_flags(), bases=(Options,), frozen=True, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class ModelOptions(_ModelFlags):
    def stated(self) -> Model:
        options = chosen(self, ModelOptions)
        kind = built_in_models()[choice("--model", options.pop("model"), built_in_models())]
        for name in options.keys() - inspect.signature(kind).parameters.keys():
            flag = "no-" * (options[name] is False) + name.replace("_", "-")
            raise FedstanError(f"--{flag} does not apply to the {self.model} model. Remove it.")
        return kind(**options)


@dataclass(frozen=True, kw_only=True)
class SettingsOptions(Options):
    paper: Annotated[bool, Option("--paper", help="Follow the paper's algorithm to the letter.")] = False
    assignments: Annotated[
        Texts,
        option(
            "NAME=VALUE",
            f"A setting: {', '.join(inspect.signature(Settings).parameters)}; with --paper also "
            f"{', '.join(inspect.signature(Settings.paper).parameters)}. Repeatable.",
            "--set",
        ),
    ] = None

    def settings(self) -> Settings:
        symbols = inspect.signature(Settings.paper).parameters
        known = [*inspect.signature(Settings).parameters, *symbols]
        values: dict[str, Any] = {}
        for text in self.assignments or ():
            name, value = pair("--set", text, "draws=2000")
            name = name.replace("-", "_")
            if name not in known:
                near = get_close_matches(name, known, n=1) or known
                raise FedstanError(f"--set names {name!r}, which is not a setting. Try {', '.join(near)}.")
            if name in symbols and not self.paper:
                raise FedstanError(f"{name} belongs to the paper's algorithm. Add --paper.")
            put("--set", values, name, _setting(value))
        of_paper = {name: values.pop(name) for name in symbols if name in values}
        return Settings(**{**vars(Settings.paper(**of_paper) if self.paper else Settings()), **values})


@dataclass(frozen=True, kw_only=True)
class SamplingOptions(SettingsOptions):
    seed: Annotated[int | None, option("N", "The same seed gives the same numbers.")] = None
    sampler: Annotated[str, option("stan|metropolis", "Default stan; metropolis needs no CmdStan.")] = "stan"


def _setting(text: str) -> object:
    words = {"true": True, "false": False, "none": None}
    if text.lower() in words:
        return words[text.lower()]
    return text if text[0].isalpha() else numbers("--set", text)


@dataclass(frozen=True, kw_only=True)
class BorrowingOptions(Options):
    borrow: Annotated[
        Texts,
        option("partial|adaptive|all|SITE", "How to borrow. Default adaptive. Repeat to name several sites."),
    ] = None
    penalty: Annotated[str | None, option("group|lasso", "Penalise whole sites (default) or weights.")] = None
    penalty_level: Annotated[
        str | None, option("LAMBDA", "The penalty's level, or one for each component with commas between.")
    ] = None
    prior_scale: Annotated[
        float | None, option("S", "Partial pooling's prior on the spread. Default 0.07.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """For `combine`: only those that were given."""
        rule = self.borrow in (["adaptive"], ["all"], ["partial"])
        options = chosen(self, BorrowingOptions) | dict(
            borrow=self.borrow[0] if self.borrow and rule else self.borrow or None,
            penalty_level=None
            if self.penalty_level is None
            else numbers("--penalty-level", self.penalty_level),
        )
        return given(**options)
