"""The Stan programs' text, and their executables in the per-user cache."""

import hashlib
import json
import os
import platform
import shutil
from collections.abc import Sequence
from pathlib import Path

from fedstan.errors import FedstanError
from fedstan.models.declaration import built_in_models
from fedstan.notice import Notice
from fedstan.runtime.cache import cache_dir
from fedstan.runtime.progress import progress
from fedstan.toolchain.bundle import bundled, bundled_program
from fedstan.toolchain.locate import EXE, CmdStan, find_cmdstan
from fedstan.toolchain.processes import (
    WITHOUT_STAN,
    last_lines,
    locked,
    private_folder,
    run,
)
from fedstan.toolchain.tools import run_make

# Each program, and the C++ header that defines the functions it only declares.
BUILT_IN = {name: header for model in built_in_models().values() for name, header in model._programs.items()}
# The name fixes the namespace in which a header defines its functions.
HEADER_OPTIONS = ("--allow-undefined", "--name=fedstan_model")


def programs_dir() -> Path:
    """Return the folder of Stan programs: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "stan" if (package / "stan").is_dir() else package.parent / "stan"


def program_source(name: str, function: str | None = None) -> str:
    """Return the text of one of fedstan's Stan programs, with a user's function between its markers."""
    source = _shipped(f"{name}.stan")
    if function is None:
        return source
    before, rest = source.split("// BEGIN USER FUNCTION")
    return f"{before}{function}\n{rest.split('// END USER FUNCTION')[1]}"


def _shipped(name: str) -> str:
    path = programs_dir() / name
    if not path.is_file():
        raise FedstanError(f"The Stan program {path} is missing. Install fedstan again.")
    return path.read_text(encoding="utf-8")


def built_in_name(source: str) -> str | None:
    return next((name for name in BUILT_IN if program_source(name) == source), None)


def header_source(source: str) -> str:
    """Return the C++ that a program needs, which is none for any program but a built-in one."""
    header = BUILT_IN.get(built_in_name(source) or "")
    return _shipped(header) if header else ""


def make_flags(source: str, cmdstan: CmdStan) -> tuple[str, ...]:
    """Choose the flags. Only the built-in programs, whose indices are tested, go without range checks."""
    # In 2.27 the flag displaces the one for threads, which local settings may have turned on.
    clashes = cmdstan.version < (2, 28) and (cmdstan.path / "make" / "local").is_file()
    # Newer CmdStans build extra objects in their own tree for this flag, which a shared one forbids.
    if built_in_name(source) and not clashes and os.access(cmdstan.path, os.W_OK):
        # The flag needs a precompiled header of its own, which CmdStan 2.34 to 2.36 do not wait for under clang.
        return ("O=3", "STAN_NO_RANGE_CHECKS=true", "PRECOMPILED_HEADERS=false")
    return ()


def executable_path(source: str, cmdstan: CmdStan) -> Path:
    """Return where a program's executable belongs, whether or not it has been compiled."""
    local = cmdstan.path / "make" / "local"
    settings = local.read_text(errors="replace") if local.is_file() else ""
    # The path counts because executables link to libraries in the tree; the machine, because clusters
    # share home folders.
    parts = [
        source + header_source(source),
        cmdstan.version,
        str(cmdstan.path),
        make_flags(source, cmdstan),
        settings,
        platform.machine(),
    ]
    key = hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:20]
    return cache_dir() / "programs" / f"program_{key}{EXE}"


def _check_syntax(program: Path, cmdstan: CmdStan, options: Sequence[str]) -> None:
    succeeded, output = run([cmdstan.stanc, *options, f"--o={os.devnull}", program.name], cwd=program.parent)
    if succeeded:
        return
    if program.name not in output:
        raise FedstanError(
            f"The Stan compiler of {cmdstan} failed:\n{last_lines(output)}\n"
            + Notice("Check the Stan code, or run `{fedstan setup:call}` by another route. ")
            + WITHOUT_STAN
        )
    raise FedstanError(
        f"Stan refused the program:\n{last_lines(output.replace(program.name, 'program'), 30)}\n"
        f"Correct the Stan code, which must be valid in {cmdstan}. " + WITHOUT_STAN
    )


def _prepare(source: str, program: Path, cmdstan: CmdStan) -> tuple[str, ...]:
    """Write a program and its header, check it, and return the flags that make needs."""
    header, flags = header_source(source), make_flags(source, cmdstan)
    program.write_text(source, encoding="utf-8")
    _check_syntax(program, cmdstan, HEADER_OPTIONS if header else ())
    if not header:
        return flags
    path = program.with_name(f"{program.stem}_functions.hpp")
    path.write_text(header, encoding="utf-8")
    return (*flags, f"STANCFLAGS={' '.join(HEADER_OPTIONS)}", f"USER_HEADER={path.as_posix()}")


def executable_for(source: str) -> tuple[Path, CmdStan]:
    """A program's executable, from the wheel or else compiled here, and its CmdStan."""
    if (name := built_in_name(source)) and (cmdstan := bundled()):
        return bundled_program(name), cmdstan
    cmdstan = find_cmdstan()
    return compile_programs([source], cmdstan)[0], cmdstan


def compile_programs(sources: Sequence[str], cmdstan: CmdStan) -> list[Path]:
    """Compile, side by side, those of the programs that the cache lacks. Return all the executables."""
    executables = [executable_path(source, cmdstan) for source in sources]
    if all(path.is_file() for path in executables):
        return executables
    home = executables[0].parent
    # One lock serves all programs, because make may also write to CmdStan's own tree.
    with locked(home):
        for remains in home.glob("fedstan-*"):
            shutil.rmtree(remains)
        with private_folder(home) as scratch, progress("Compiling with Stan, once for each program"):
            batches: dict[tuple[str, ...], list[Path]] = {}
            for executable, source in dict(zip(executables, sources, strict=True)).items():
                if not executable.is_file():
                    flags = _prepare(source, scratch / f"{executable.stem}.stan", cmdstan)
                    batches.setdefault(flags, []).append(scratch / executable.name)
            for flags, targets in batches.items():
                arguments = [*flags, *(target.as_posix() for target in targets)]
                failure = f"A Stan program could not be compiled with {cmdstan}"
                run_make(cmdstan.path, arguments, output_folder=scratch, failure=failure)
                for target in targets:
                    target.replace(home / target.name)
    return executables
