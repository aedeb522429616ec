"""The compiled programs that a platform wheel carries, so that a target needs no compiler, make or CmdStan."""

import os
from pathlib import Path

from fedstan.toolchain.locate import EXE, CmdStan, find_cmdstan, read_tree

# It holds the programs, the library that they load, and a makefile that only gives cmdstanpy CmdStan's version.
FOLDER = Path(__file__).resolve().parents[1] / "compiled"


def bundled() -> CmdStan | None:
    """The wheel's stand-in for CmdStan, unless `CMDSTAN` names a real one."""
    return None if os.environ.get("CMDSTAN") else read_tree(FOLDER)


def bundled_program(name: str) -> Path:
    return FOLDER / f"{name}{EXE}"


def cmdstan_for(*, built_in: bool) -> CmdStan:
    """The CmdStan that samples a built-in program, or a user's own."""
    import cmdstanpy  # noqa: F401  (if it is missing, say so before CmdStan is built for nothing)

    return (bundled() if built_in else None) or find_cmdstan()
