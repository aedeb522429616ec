"""A model as the user states it, and the built-in models, each declared in its folder's `declaration.py`.

The shell's help and the toolchain read these, so a declaration imports nothing heavy until a model is made.
"""

from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

from fedstan.common.validation import names
from fedstan.errors import FedstanError
from fedstan.notice import Notice

GIVE_A_MODEL = Notice("Give {fs.Quantile:call}(...), {fs.Rank:call}(...) or {fs.Custom:call}(...).")


@dataclass(frozen=True)
class Model:
    formula: str

    # Its programs in stan/, each with the C++ header that defines the functions which it only declares.
    _programs: ClassVar[dict[str, str | None]] = {}

    def __post_init__(self) -> None:
        from fedstan.formulas import check_formula

        if not isinstance(self.formula, str):
            raise FedstanError(f"formula is {self.formula!r}. Give text such as 'y ~ age + sex'.")
        check_formula(self.formula)
        object.__setattr__(self, "site_specific", names("site_specific", getattr(self, "site_specific", ())))
        if hasattr(self, "optional"):
            object.__setattr__(self, "optional", tuple(dict.fromkeys(names("optional", self.optional))))

    def _coding(self) -> dict[str, Any]:
        """How `code_target` is to read the formula."""
        return {"outcome": "numeric"}


def option(default: Any, metavar: str, text: str) -> Any:
    """A field of a model, with the name of its value and its line of help in the shell."""
    return field(default=default, kw_only=True, metadata={"metavar": metavar, "help": text})


def site_specific_option() -> Any:
    return option((), "TERM", "A term that may differ by site. Repeatable.")


def optional_option() -> Any:
    return option((), "COLUMN", "A column that a source may lack. Repeatable.")


@cache
def built_in_models() -> dict[str, type[Model]]:
    """By kind, which is the folder's name. The class has that name too, with a capital."""
    kinds = sorted(path.parent.name for path in Path(__file__).parent.glob("*/declaration.py"))
    return {
        kind: getattr(import_module(f"fedstan.models.{kind}.declaration"), kind.capitalize())
        for kind in kinds
    }


def require_uncensored(formula: str) -> None:
    from fedstan.formulas.formula import parse

    parsed = parse(formula)
    if parsed.outcome.op == "Surv":
        raise FedstanError(
            Notice("Only the rank model takes a censored outcome. Use {fs.Rank:call}(...) for Surv().")
        )
    if parsed.strata:
        raise FedstanError(
            Notice(
                "Only the rank model takes strata(). To give each its own level here, write {C:call}({column}), "
                "in the formula or in a site's {adjust_for:option}.",
                column=parsed.strata[0],
            )
        )
