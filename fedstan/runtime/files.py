"""Writing files so that no error or interrupt leaves half of one, or loses the one before."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fedstan.errors import FedstanError
from fedstan.runtime.termination import unwinding_on_termination

PathLike = str | os.PathLike[str]


def as_path(path: object) -> Path:
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text or "\0" in text:
        raise FedstanError(f"The path is {repr(path)[:80]}. Give the name of a file.")
    return Path(os.path.expanduser(text))


@contextmanager
def _beside(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """Yield a new, empty file beside the destination, and the destination.

    Not one in a temporary folder: on Windows such a file stays private to its owner after it has moved.
    """
    named = as_path(path)
    try:
        final = Path(os.path.realpath(named))  # a link is written through, not replaced
        if named.exists() and not named.is_file():
            raise FedstanError(f"Cannot write {named}: it is a folder or a device. Give a file's name.")
        if not final.parent.is_dir():
            raise FedstanError(f"Cannot write {named}: its folder does not exist. Create it first.")
        if final.exists() and not os.access(final, os.W_OK):
            raise FedstanError(f"Cannot write {named}: it is read-only. Choose another path.")
        temporary = final.with_name(f".fedstan-{os.urandom(8).hex()}{named.suffix[:20]}")
        with unwinding_on_termination():
            try:
                temporary.touch(exist_ok=False)
                if final.exists():  # before anything is written, in case it is private
                    shutil.copymode(final, temporary)
                yield temporary, final
            finally:
                temporary.unlink(missing_ok=True)
    except OSError as error:
        raise FedstanError(
            f"Cannot write {named}: {error.strerror or error}. Choose another path."
        ) from error


def check_writable(path: PathLike) -> None:
    """Raise now what `replacing` would raise after the work."""
    with _beside(path):
        pass


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write; it becomes `path` only if the block finishes."""
    with _beside(path) as (temporary, final):
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(temporary, final)
    # Windows and some network shares cannot sync a folder. The file is whole either way.
    with suppress(OSError):
        descriptor = os.open(final.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
