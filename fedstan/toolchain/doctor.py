"""What is installed, what is missing and how to mend it. Nothing here downloads or builds."""

import importlib
import os
import platform
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

from packaging.requirements import Requirement

from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.runtime.cache import cache_dir
from fedstan.runtime.progress import progress
from fedstan.runtime.requirements import plain_requirements, source_requirements
from fedstan.toolchain import bundle, locate, processes, programs, tools
from fedstan.toolchain.locate import CmdStan

STAN_ONLY_PACKAGES = ("cmdstanpy", "psutil")


@dataclass(frozen=True)
class Check:
    """One finding. The state "absent" marks an optional part, and "failed" one that some role needs."""

    name: str
    state: Literal["ok", "absent", "failed"]
    detail: str
    mend: str = ""


def _verdict(name: str, passed: bool, detail: str, mend: str) -> Check:
    return Check(name, "ok", detail) if passed else Check(name, "failed", detail, mend)


def _version_fault(requirement: Requirement) -> str | None:
    try:
        version = metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return f"{requirement.name} is not installed"
    if requirement.specifier.contains(version, prereleases=True):
        return None
    return f"{requirement.name} is {version}, not {requirement.specifier}"


def _import_fault(requirement: Requirement) -> str | None:
    try:
        importlib.import_module(requirement.name.lower().replace("-", "_"))
    except Exception as error:  # noqa: BLE001 - a broken binary can raise anything, and it is reported.
        return f"{requirement.name} does not load ({error})"
    return None


def _required(name: str, requirements: list[Requirement]) -> Check:
    faults = {item: fault for item in requirements if (fault := _version_fault(item) or _import_fault(item))}
    found = (f"{item.name} {metadata.version(item.name)}" for item in requirements)
    wanted = " ".join(f'"{item.name}{item.specifier}"' for item in faults)
    detail = "; ".join(faults.values()) or ", ".join(found)
    return _verdict(name, not faults, detail, f"Run `pip install --force-reinstall {wanted}`.")


def _extra(name: str, requirements: list[Requirement]) -> Check:
    if faults := [fault for item in requirements if (fault := _version_fault(item))]:
        wanted = " ".join(
            f'"{item.name}{"[" + ",".join(item.extras) + "]" if item.extras else ""}{item.specifier}"'
            for item in requirements
        )
        return Check(
            f"extra: {name}", "absent", "; ".join(faults), f"If you need it, `pip install {wanted}`."
        )
    return Check(
        f"extra: {name}", "ok", ", ".join(f"{i.name} {metadata.version(i.name)}" for i in requirements)
    )


def _packages() -> list[Check]:
    try:
        about = metadata.metadata("fedstan")
    except metadata.PackageNotFoundError:
        return [Check("packages", "failed", "fedstan runs uninstalled", "Run `make setup` in its folder.")]
    listed = [Requirement(line) for line in about.get_all("Requires-Dist", [])]
    core = plain_requirements()
    groups = dict.fromkeys((item.name for item in source_requirements()), "packages")
    groups |= dict.fromkeys(STAN_ONLY_PACKAGES, "Stan packages")
    checks = [
        _required(group, [item for item in core if groups.get(item.name, "target packages") == group])
        for group in ("packages", "target packages", "Stan packages")
    ]
    optional = [item for item in listed if item not in core]
    for extra in about.get_all("Provides-Extra", []):
        if extra not in ("dev", "wheel", "docs", "parquet"):
            checks.append(
                _extra(extra, [i for i in optional if i.marker and i.marker.evaluate({"extra": extra})])
            )
    return checks


def _tool(name: str, path: str | None) -> Check:
    if path is None:
        return Check(name, "absent" if bundle.bundled() else "failed", "not found", tools.how_to_install())
    succeeded, output = processes.run([path, "--version"])
    return _verdict(name, succeeded, output.strip().partition("\n")[0] or path, tools.how_to_install())


def _programs(cmdstan: CmdStan) -> Check:
    faults = []
    for name in programs.BUILT_IN:
        source = programs.program_source(name)
        executable = (
            bundle.bundled_program(name) if bundle.bundled() else programs.executable_path(source, cmdstan)
        )
        if not executable.is_file():
            return Check("programs", "absent", f"{name} is not compiled yet", "Run `fedstan setup`.")
        # On Windows a program finds its libraries only once cmdstanpy has extended PATH.
        if sys.platform != "win32" and not processes.run([executable, "help"])[0]:
            faults.append(str(executable))
    detail = "a compiled program does not start" if faults else f"{', '.join(programs.BUILT_IN)} are compiled"
    mend = "Install the pure wheel instead" if bundle.bundled() else f"Delete {' and '.join(faults)}"
    return _verdict("programs", not faults, detail, f"{mend}, then run `fedstan setup`.")


def _stan() -> list[Check]:
    waiting = Check("programs", "absent", "they need CmdStan", "Run `fedstan setup`.")
    try:
        cmdstan = locate.search()
    except FedstanError as error:
        return [Check("CmdStan", "failed", "CMDSTAN names no usable CmdStan", str(error)), waiting]
    if ready := bundle.bundled():
        lacking = Check(
            "CmdStan", "absent", "only Stan code of your own needs it", "If so, run `fedstan setup`."
        )
        return [Check("CmdStan", "ok", str(cmdstan)) if cmdstan else lacking, _programs(ready)]
    if cmdstan is None:
        return [Check("CmdStan", "failed", "no CmdStan 2.27 or newer", "Run `fedstan setup`."), waiting]
    return [Check("CmdStan", "ok", str(cmdstan)), _programs(cmdstan)]


def _cache() -> Check:
    folder = cache_dir()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    writable = nearest.is_dir() and os.access(nearest, os.W_OK)
    detail = str(folder) if writable else f"{folder} cannot be written"
    return _verdict("cache", writable, detail, "Set FEDSTAN_CACHE to a folder that you can write to.")


def diagnose() -> list[Check]:
    """Check Python, packages, extras, the compiler, make, CmdStan, the compiled programs and the cache.

    Examples
    --------
    >>> diagnose()[0].name
    'Python'
    """
    python = f"{platform.python_version()} at {sys.executable}"
    with progress("Checking the installation"):
        return [
            _verdict("Python", sys.version_info >= (3, 11), python, "Install Python 3.11 or newer."),
            *_packages(),
            _tool("compiler", tools.find_compiler()),
            _tool("make", tools.find_make()),
            *_stan(),
            _cache(),
        ]


def roles(checks: Sequence[Check]) -> dict[str, list[str]]:
    """Map each role to the names of the checks that stand in its way. An empty list means that it is ready.

    Examples
    --------
    >>> roles([Check("CmdStan", "failed", "not found")])["source site"]
    []
    """
    states = {check.name: check.state for check in checks}
    basics = ["Python", "packages"]
    # Programs that are already compiled need no build tools.
    building = [] if states.get("programs") == "ok" else ["compiler", "make", "cache"]
    needs = {
        "source site": basics,
        "target with Metropolis": [*basics, "target packages"],
        "target with Stan": [*basics, "target packages", "Stan packages", "CmdStan", "programs", *building],
    }
    return {role: [name for name in names if states.get(name) == "failed"] for role, names in needs.items()}


def render(checks: Sequence[Check]) -> str:
    """Lay the checks out as text, followed by the roles that this machine can play.

    Examples
    --------
    >>> render([Check("make", "ok", "GNU Make 4.3")]).splitlines()[0]
    'ok      make  GNU Make 4.3'
    """
    width = max(len(check.name) for check in checks)
    lines = []
    for check in checks:
        lines.append(f"{check.state:<6}  {check.name:<{width}}  {check.detail}")
        if check.mend:
            lines.append(" " * (width + 10) + check.mend)
    lines += ["", "This machine can be a"]
    for role, obstacles in roles(checks).items():
        lines.append(f"  {role + ':':<24} {'no, mend ' + ', '.join(obstacles) if obstacles else 'yes'}")
    return Notice.joined("\n", lines)
