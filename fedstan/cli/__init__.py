"""The `fedstan` command. Modules here import the rest of the package inside functions, so help is instant."""

from typing import Annotated

import typer

from fedstan.cli import genome, installation, risks, scan, simulate, study
from fedstan.cli.running import Command, command

app = typer.Typer(
    name="fedstan",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # rich tracebacks can print local variables, which hold patient data
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _version(asked: bool) -> None:
    if asked:
        from fedstan.version import VERSION

        print(f"fedstan {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Quantile regression and AUC maximisation across sites that cannot share rows.

    \b
    Example: a study with one step at each institution.
      fedstan target boston.csv --model quantile --formula "sbp ~ age" --site Boston --out broadcast.json
      fedstan respond broadcast.json leeds.csv --site Leeds --out leeds.json
      fedstan combine broadcast.json leeds.json --report report.html
    """


for _function in (
    installation.demo,
    installation.setup,
    installation.doctor,
    study.target,
    study.check,
    study.respond,
    study.combine,
    study.run,
    risks.calibrate,
    risks.predict,
    risks.validate,
    risks.report,
    study.inspect,
    simulate.simulate,
):
    app.command(cls=Command)(command(_function))
app.add_typer(scan.app, name="scan")
app.add_typer(genome.app, name="genome")


def main() -> None:
    """Run the command line."""
    app(prog_name="fedstan")
