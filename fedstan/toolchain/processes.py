"""Child processes, locks and scratch folders that an interrupt leaves in good order."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from fedstan.errors import FedstanError
from fedstan.runtime.progress import progress
from fedstan.runtime.termination import unwinding_on_termination
from fedstan.runtime.threads import core_count

WITHOUT_STAN = 'Or use sampler="metropolis", which needs neither CmdStan nor a compiler.'
INSTALL_TOOLS = (
    "Install a C++ compiler and make (Debian or Ubuntu: `apt-get install g++ make`; "
    "macOS: `xcode-select --install`), then run `fedstan setup`."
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


def run(command: Sequence[str | Path], *, cwd: Path | None = None) -> tuple[bool, str]:
    """Run a command and return whether it succeeded, and its output. An interrupt stops its children too."""
    # An enclosing make would otherwise pass its flags and variables on to CmdStan's.
    env = {key: value for key, value in os.environ.items() if key not in ("MAKEFLAGS", "MFLAGS", "MAKELEVEL")}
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


def _tool(variable: str, default: str) -> str | None:
    words = shlex.split(os.environ.get(variable, ""), posix=os.name == "posix")
    return shutil.which(words[0] if words else default)


def find_make() -> str | None:
    """Return the path of the make that CmdStan will be built with."""
    return _tool("MAKE", "mingw32-make" if sys.platform == "win32" else "make")


def find_compiler() -> str | None:
    """Return the path of the C++ compiler that CmdStan's makefile will choose."""
    return _tool("CXX", "clang++" if sys.platform == "darwin" else "g++")


def require_build_tools(folder: Path) -> str:
    """Return the path of make, after checking that a build in this folder can work."""
    make = find_make()
    missing = [name for name, path in (("make", make), ("a C++ compiler", find_compiler())) if path is None]
    if make is None or missing:
        raise FedstanError(
            f"Stan programs need {' and '.join(missing)}, which this machine lacks. "
            f"{INSTALL_TOOLS} {WITHOUT_STAN}"
        )
    if any(character in " \t#$%&()'\";=" for character in str(folder.resolve())):
        raise FedstanError(
            f"make cannot build in {folder}, because the path has a space or a special character. "
            "Set FEDSTAN_CACHE to a folder with a plain path."
        )
    return make


def run_make(root: Path, arguments: Sequence[str], *, output_folder: Path, failure: str) -> None:
    """Run make in a CmdStan tree, and explain a failure."""
    make = require_build_tools(output_folder)
    # Each compiler takes over 1 GB, so a many-core login node must not start one per core.
    succeeded, output = run([make, "-s", f"-j{min(core_count(), 4)}", *arguments], cwd=root)
    if not succeeded:
        errors = "\n".join(line for line in output.splitlines() if "error" in line.lower())
        raise FedstanError(
            f"{failure}:\n{last_lines(errors or output)}\n"
            f"Check the compiler with `fedstan doctor`, then run `fedstan setup`. {WITHOUT_STAN}"
        )
