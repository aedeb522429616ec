"""Child processes, locks and scratch folders that an interrupt leaves in good order."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.runtime.progress import progress
from fedstan.runtime.termination import unwinding_on_termination

WITHOUT_STAN = Notice(
    "Or use {sampler:option}, which needs neither CmdStan nor a compiler.", sampler="metropolis"
)


@contextmanager
def private_folder(parent: Path | None = None) -> Iterator[Path]:
    """Yield a folder that only this user can read, and remove it however the block ends."""
    with unwinding_on_termination(), tempfile.TemporaryDirectory(prefix="fedstan-", dir=parent) as name:
        yield Path(name).resolve()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create a folder of the cache and keep other processes out of it for the block."""
    from filelock import FileLock

    lock = FileLock(folder / "lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with progress("Waiting for another fedstan process to finish building"):
            lock.acquire()
        try:
            yield
        finally:
            lock.release()
    except OSError as error:
        raise FedstanError(
            f"Cannot build in {folder}: {error}. Set FEDSTAN_CACHE to a folder with 2 GB free, "
            "where you may write files and run programs."
        ) from error


def kill_descendants(chosen: Callable[[list[str]], bool]) -> None:
    """Kill those descendants of this process whose command line is chosen."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        # A child may end, or belong to another user, by the time it is looked at.
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
            if chosen(child.cmdline()):
                child.kill()


def run(
    command: Sequence[str | Path], *, cwd: Path | None = None, path: str | None = None
) -> tuple[bool, str]:
    """Run a command and return whether it succeeded, and its output. An interrupt stops its children too."""
    # An enclosing make would otherwise pass its flags and variables on to CmdStan's.
    env = {key: value for key, value in os.environ.items() if key not in ("MAKEFLAGS", "MFLAGS", "MAKELEVEL")}
    env |= {} if path is None else {"PATH": path}
    with unwinding_on_termination():
        try:
            process = subprocess.Popen(
                command,
                cwd=cwd,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
                start_new_session=True,
            )
        except OSError as error:
            return False, str(error)
        with process:
            try:
                output = process.communicate()[0]
            except BaseException:
                if sys.platform == "win32":
                    process.kill()
                else:
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                raise
    return process.returncode == 0, output


def last_lines(output: str, count: int = 12) -> str:
    """Keep the end of a tool's output, where it says what went wrong."""
    return "\n".join(f"  {line[:240]}" for line in output.strip().splitlines()[-count:])
