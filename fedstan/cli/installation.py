"""Setting fedstan up, checking it, and seeing it work."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import fedstan as fs
from fedstan.cli.options import option
from fedstan.cli.wording import for_shell
from fedstan.cli.writing import check_outputs

_DEMO_TARGET, _DEMO_PLOT = "Mexican American", Path("fedstan-demo.png")


def demo() -> None:
    """Analyse diabetes in NHANES, and draw a forest plot.

    Downloads and builds CmdStan if this machine has none, and writes fedstan-demo.png here.

    \b
    Example:
      fedstan demo
    """
    from fedstan.toolchain import bundle, provide

    check_outputs([_DEMO_PLOT], [])
    if bundle.bundled() is None:
        # Said even under FEDSTAN_QUIET: nobody should be surprised by a download.
        print(
            "The demo needs CmdStan. If this machine has none, it will download one and build it, which takes a few "
            "minutes, once.",
            file=sys.stderr,
            flush=True,
        )
        provide.setup()
    groups = {str(name): rows for name, rows in fs.datasets.nhanes().groupby("group")}
    model = fs.Rank("diabetes ~ age + waist + hdl + cholesterol + sex")
    fit = fs.federate(model, groups.pop(_DEMO_TARGET), groups, site=_DEMO_TARGET, seed=1, borrow="partial")
    print("Diabetes among Mexican American adults, with the five other groups of NHANES as sources.\n")
    print(fit)
    fit.plot(path=_DEMO_PLOT)
    print(
        "\nData: NHANES 2017-2018, US National Center for Health Statistics (public domain), as assembled by\n"
        "Russell Poldrack. This extract has no survey weights, so it is an illustration, not a national estimate.\n"
        f"Wrote the forest plot to {_DEMO_PLOT}."
    )


def setup(
    route: Annotated[
        str | None,
        option("auto|existing|archive|official|index", "Where from. Default FEDSTAN_CMDSTAN_ROUTE, or auto."),
    ] = None,
    archive: Annotated[Path | None, option("FILE", "A CmdStan release to build, with no download.")] = None,
) -> None:
    """Get CmdStan and compile the Stan programs.

    Only a target site needs this, and with a platform wheel, only for Stan code of its own. It may download CmdStan.

    \b
    Examples:
      fedstan setup
      fedstan setup --route index
      fedstan setup --archive cmdstan-2.37.0.tar.gz
    """
    from fedstan.toolchain import provide

    print(f"Ready: the Stan programs are compiled with {provide.setup(route=route, archive=archive)}.")


def doctor() -> None:
    """Say what is installed and how to mend what is not.

    Exits 1 if this machine cannot even be a source site.

    \b
    Example:
      fedstan doctor
    """
    from fedstan.toolchain.doctor import diagnose, render, roles

    checks = diagnose()
    print(for_shell(render(checks)))
    if roles(checks)["source site"]:
        raise typer.Exit(1)
