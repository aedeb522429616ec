"""The compiler and make that CmdStan is built with, on each platform."""

import os
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.runtime.threads import core_count
from fedstan.toolchain.processes import WITHOUT_STAN, last_lines, run

_MENDS = {
    "win32": "Install Rtools, version 4.2 or later, which has a C++ compiler and make",
    "darwin": "Install a C++ compiler and make with `xcode-select --install`",
    "linux": "Install a C++ compiler and make (Debian or Ubuntu: `apt-get install g++ make`)",
}
_IN_RTOOLS = ("x86_64-w64-mingw32.static.posix/bin", "ucrt64/bin", "mingw64/bin", "usr/bin")


def how_to_install() -> str:
    return _MENDS.get(sys.platform, _MENDS["linux"]) + Notice(", then run `{fedstan setup:call}`.")


def search_path() -> str:
    """PATH, and on Windows after it the newest Rtools, whose installer does not add itself."""
    path = os.environ.get("PATH", os.defpath)
    if sys.platform != "win32":
        return path
    homes = sorted(name for name in os.environ if name.startswith("RTOOLS") and name.endswith("_HOME"))
    folders = [Path(os.environ[homes[-1]], folder) for folder in _IN_RTOOLS] if homes else []
    return os.pathsep.join([path, *(str(folder) for folder in folders if folder.is_dir())])


def _tool(variable: str, *defaults: str) -> str | None:
    words = shlex.split(os.environ.get(variable, ""), posix=os.name == "posix")
    return next(
        filter(None, (shutil.which(name, path=search_path()) for name in words[:1] or defaults)), None
    )


def find_make() -> str | None:
    """Rtools has called it mingw32-make, and since 4.2 make."""
    return _tool("MAKE", *["mingw32-make"] * (sys.platform == "win32"), "make")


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
            + Notice.joined(" ", [how_to_install(), WITHOUT_STAN])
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
    succeeded, output = run(
        [make, "-s", f"-j{min(core_count(), 4)}", *arguments], cwd=root, path=search_path()
    )
    if not succeeded:
        errors = "\n".join(line for line in output.splitlines() if "error" in line.lower())
        raise FedstanError(
            f"{failure}:\n{last_lines(errors or output)}\n"
            + Notice("Check the compiler with `fedstan doctor`, then run `{fedstan setup:call}`. ")
            + WITHOUT_STAN
        )
