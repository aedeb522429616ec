"""Providing CmdStan by the first route that works. Only `fedstan setup` and `fedstan demo` come here."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from fedstan.errors import FedstanError, warn
from fedstan.notice import Notice
from fedstan.runtime.progress import announce, progress
from fedstan.toolchain import fetch, locate
from fedstan.toolchain.bundle import bundled
from fedstan.toolchain.locate import CmdStan
from fedstan.toolchain.processes import (
    WITHOUT_STAN,
    locked,
    private_folder,
)
from fedstan.toolchain.programs import BUILT_IN, compile_programs, program_source
from fedstan.toolchain.tools import find_compiler, find_make, require_build_tools, run_make

ROUTES = ("auto", "existing", "archive", "official", "index")


def _build(name: str, obtain: Callable[[Path], Path]) -> CmdStan:
    """Build a tree in the cache, unless it is there. `obtain` is given a scratch folder for its download."""
    home = locate.trees_dir()
    root = home / name
    if found := locate.built_by_fedstan(name):
        return found
    require_build_tools(root)
    with locked(home):
        if found := locate.built_by_fedstan(name):
            return found
        for remains in [*home.glob("fedstan-*"), *home.glob(name)]:
            shutil.rmtree(remains)
        with private_folder(home) as scratch:
            fetch.unpack(obtain(scratch), scratch / "unpacked").rename(root)
        # CmdStan records absolute paths as it builds, so it is built where it will stay.
        with progress("Building CmdStan, which takes a few minutes, once"):
            run_make(root, ["build"], output_folder=root, failure="CmdStan could not be built")
        (root / locate.READY).touch()
    if found := locate.built_by_fedstan(name):
        return found
    raise FedstanError(
        Notice(
            "The build in {root} made no bin/stanc. Run `{fedstan setup:call}` by another route.", root=root
        )
    )


def _from_archive(archive: Path) -> CmdStan:
    if not (archive.is_file() and os.access(archive, os.R_OK)):
        raise FedstanError(f"There is no readable file {archive}. Name a release, cmdstan-VERSION.tar.gz.")
    return _build(f"archive-{fetch.sha256(archive)[:12]}", lambda scratch: archive)


def _from_download(routes: list[str]) -> CmdStan:
    downloads = {"official": fetch.download_official, "index": fetch.download_index}
    failures = []
    for route in routes:
        try:
            return _build(route, downloads[route])
        except fetch.DownloadError as error:
            failures.append(str(error))
            if route != routes[-1]:
                announce(f"{error} Trying the package index.")
    raise FedstanError(
        f"{' '.join(failures)} Choose another route, or bring a release archive to this machine and run "
        "`fedstan setup --archive cmdstan-VERSION.tar.gz`. " + WITHOUT_STAN
    )


def _remember(choice: CmdStan) -> CmdStan:
    home = locate.trees_dir()
    if locate.search() != choice:
        with locked(home), private_folder(home) as scratch:
            (scratch / locate.CHOICE).write_text(choice.path.name)
            (scratch / locate.CHOICE).replace(home / locate.CHOICE)
    return choice


def provide_cmdstan(*, route: str | None = None, archive: str | os.PathLike[str] | None = None) -> CmdStan:
    """Find CmdStan, or download it and build it in the per-user cache."""
    # An argument outranks both variables.
    if archive is not None:
        route = route or "archive"
    route = route or os.environ.get("FEDSTAN_CMDSTAN_ROUTE") or "auto"
    if route not in ROUTES:
        raise FedstanError(
            f"The route to CmdStan (--route, or FEDSTAN_CMDSTAN_ROUTE) is {route!r}. "
            f"Choose one of {', '.join(ROUTES)}."
        )
    if route in ("auto", "archive"):
        archive = archive or os.environ.get("FEDSTAN_CMDSTAN_ARCHIVE") or None
    elif archive is not None:
        raise FedstanError(f"The route {route!r} does not use an archive. Give the route or the archive.")
    if route == "archive" and archive is None:
        raise FedstanError(
            "The route 'archive' needs a file. Name it with --archive or FEDSTAN_CMDSTAN_ARCHIVE."
        )

    if route == "existing":
        return locate.find_cmdstan()
    if named := locate.from_environment():
        if route != "auto":
            warn(f"CMDSTAN is set, so {named} is used. Unset it to take the route {route!r}.")
        return named
    if (
        route == "auto"
        and (found := locate.search())
        and (not archive or found == locate.installed_by_user())
    ):
        return found
    if archive:
        return _remember(_from_archive(Path(archive).expanduser().absolute()))
    if route == "auto":
        return _from_download(["official", "index"])
    return _remember(_from_download([route]))


def setup(*, route: str | None = None, archive: str | os.PathLike[str] | None = None) -> CmdStan:
    """Provide CmdStan, as `provide_cmdstan` does, and compile the built-in programs. Quick when done before.

    A platform wheel has those programs, and needs CmdStan only for a user's own, where there are tools to build it.
    """
    ready = bundled()
    if ready and route is None and archive is None and not (find_compiler() and find_make()):
        return ready
    cmdstan = provide_cmdstan(route=route, archive=archive)
    if not ready:
        compile_programs([program_source(name) for name in BUILT_IN], cmdstan)
    return cmdstan
