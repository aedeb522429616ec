"""Finding a CmdStan that is already on this machine. Nothing here downloads or builds."""

import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.runtime.cache import cache_dir
from fedstan.toolchain.processes import WITHOUT_STAN

OLDEST = (2, 27, 0)
EXE = ".exe" if sys.platform == "win32" else ""
# Written last, so a tree without it is the remains of an interrupted build.
READY = "fedstan-ready"
# Names the tree that the user last asked for by route or by archive.
CHOICE = "choice"


@dataclass(frozen=True)
class CmdStan:
    """A built CmdStan: its folder and its version."""

    path: Path
    version: tuple[int, ...]

    @property
    def stanc(self) -> Path:
        return self.path / "bin" / f"stanc{EXE}"

    def __str__(self) -> str:
        return f"CmdStan {'.'.join(map(str, self.version))} in {self.path}"


def trees_dir() -> Path:
    """Return the folder of the CmdStan trees that fedstan builds."""
    return cache_dir() / "cmdstan"


def read_tree(path: Path) -> CmdStan | None:
    """Describe the CmdStan in a folder, built or not, or return None if it holds none."""
    makefile = path / "makefile"
    if not os.access(makefile, os.R_OK):
        return None
    found = re.search(r"^CMDSTAN_VERSION := (\d+)\.(\d+)\.(\d+)", makefile.read_text(errors="replace"), re.M)
    return CmdStan(path.resolve(), tuple(map(int, found.groups()))) if found else None


def _newest_usable(paths: list[Path]) -> CmdStan | None:
    trees = [
        tree for tree in map(read_tree, paths) if tree and tree.version >= OLDEST and tree.stanc.is_file()
    ]
    return max(trees, key=lambda tree: tree.version, default=None)


def from_environment() -> CmdStan | None:
    """Return the CmdStan that `CMDSTAN` names. A wrong value is an error, never passed over."""
    named = os.environ.get("CMDSTAN")
    if not named:
        return None
    tree = read_tree(Path(named).expanduser())
    if tree is None:
        fault = "holds no CmdStan. Set it to the folder with CmdStan's makefile"
    elif tree.version < OLDEST:
        fault = "holds a CmdStan older than 2.27. Set it to a newer one"
    elif not tree.stanc.is_file():
        fault = "holds a CmdStan that is not built. Run `make build` there"
    else:
        return tree
    raise FedstanError(
        Notice(
            "CMDSTAN is {named}, which {fault}, or unset it and run `{fedstan setup:call}`. ",
            named=named,
            fault=fault,
        )
        + WITHOUT_STAN
    )


def installed_by_user() -> CmdStan | None:
    """Return conda's CmdStan, or else the newest in `~/.cmdstan`."""
    prefixes = [Path(prefix) for prefix in (os.environ.get("CONDA_PREFIX"), sys.prefix) if prefix]
    conda = [prefix / folder / "cmdstan" for prefix in prefixes for folder in ("bin", "Library/bin")]
    home = Path(os.path.expanduser("~")) / ".cmdstan"
    return _newest_usable(conda) or _newest_usable(sorted(home.glob("cmdstan-*")))


def built_by_fedstan(name: str = "*") -> CmdStan | None:
    """Return the finished tree of this name in the cache, or the newest of them all."""
    return _newest_usable([marker.parent for marker in sorted(trees_dir().glob(f"{name}/{READY}"))])


def search() -> CmdStan | None:
    """Return the CmdStan to use, or None."""
    choice = trees_dir() / CHOICE
    return (
        from_environment()
        or (built_by_fedstan(choice.read_text()) if os.access(choice, os.R_OK) else None)
        or installed_by_user()
        or built_by_fedstan()
    )


def find_cmdstan() -> CmdStan:
    """Find the CmdStan to use, without downloading anything.

    The order is `CMDSTAN`, one that was chosen by route or archive, conda's, the newest in `~/.cmdstan`,
    and one that `fedstan setup` fetched.
    """
    found = search()
    if found is None:
        raise FedstanError(
            Notice(
                "CmdStan 2.27 or newer was not found. Run `{fedstan setup:call}` once to get it, "
                "or set CMDSTAN to its folder. "
            )
            + WITHOUT_STAN
        )
    return found
