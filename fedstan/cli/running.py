"""What every command shares: how warnings, mistakes and interrupts are shown."""

import io
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer
from typer.core import TyperCommand

from fedstan.cli.wording import for_shell
from fedstan.common.signatures import flattened
from fedstan.errors import FedstanError, notice_of


class Command(TyperCommand):
    """Says so when an option that takes one value is given again, as only the last one counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(given).items():
            if times > 1 and not option.multiple and not getattr(option, "is_flag", False):
                _tell("Warning", f"{option.opts[0]} takes one value, so only the last of {times} is used.")
        return super().parse_args(ctx, args)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Prepare a function for typer: its groups of options spread out, and its messages made plain."""
    return _plain_messages()(flattened(function))


def printable(text: str) -> str:
    """With flags for options, and nothing from the data that could steer a terminal."""
    lines = for_shell(text).splitlines()
    return "\n".join("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line) for line in lines)


def _tell(label: str, text: str) -> None:
    print(f"{label}: {printable(text)}", file=sys.stderr)


@contextmanager
def _plain_messages() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        _tell("Warning", " ".join(for_shell(notice_of(message)).split()))

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot encode
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    except FedstanError as error:
        _tell("Error", str(error))
        raise typer.Exit(2) from None
    except MemoryError:
        _tell("Error", "This machine ran out of memory. Use fewer terms, or a machine with more.")
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise typer.Exit(130) from None
