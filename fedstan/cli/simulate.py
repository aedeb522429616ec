"""The command that runs a simulation study."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import fedstan as fs
from fedstan.cli.options import Level, SettingsOptions, Texts, given, numbers, option
from fedstan.cli.outputs import paths_by_kind
from fedstan.cli.writing import check_outputs, write_table
from fedstan.common.signatures import Options
from fedstan.errors import FedstanError
from fedstan.runtime.progress import announce

_TABLES = ("summary", "sites", "estimates", "statistics", "failures", "warnings")


@dataclass(frozen=True, kw_only=True)
class ExecutorOptions(Options):
    workers: Annotated[int | None, option("N", "Local processes. By default, one for each core.")] = None
    cluster: Annotated[
        str | None, option("ADDRESS", "Run on this Dask cluster instead. It receives the rows.")
    ] = None


def parts(texts: Texts) -> list[str]:
    """The values of a flag that may be repeated, or hold several with commas between."""
    return [part.strip() for text in texts or () for part in text.split(",")]


def write_tidy(path: Path, table: Any) -> None:
    """Write a table whose index means nothing."""
    write_table(path, table.set_index(table.columns[0]))
    announce(f"Wrote {path}")


def _from_file(path: Path, name: str) -> list[Any]:
    import runpy

    if not path.is_file():
        raise FedstanError(f"There is no file {path}. Check the path before the colon.")
    # Unlike an import, this leaves functions that workers can receive without having the file.
    namespace = runpy.run_path(str(path))
    if name not in namespace:
        raise FedstanError(
            f"{path} does not define {name!r}. Name a Design, or a list of them, after the colon."
        )
    return list(namespace[name]) if isinstance(namespace[name], list | tuple) else [namespace[name]]


def simulate(
    *,
    designs: Annotated[
        list[str], Argument(metavar="DESIGN...", help="quantile-1 to -3, auc-1 to -3, or FILE.py:NAME.")
    ],
    sizes: Annotated[list[str], option("N,N", "The sample sizes.")],
    replications: Annotated[int, option("N", "Data sets for each design and size.")],
    seed: Annotated[int, option("N", "The same seed gives the same numbers. Default 1.")] = 1,
    methods: Annotated[
        Texts,
        option("NAME,NAME", "Default target,adaptive,all,oracle. There are also partial, robust and meta."),
    ] = None,
    level: Level = 0.95,
    sampler: Annotated[str, option("metropolis|stan", "Default metropolis.")] = "metropolis",
    algorithm: SettingsOptions,
    executor: ExecutorOptions,
    checkpoint: Annotated[Path | None, option("FILE", "Record each replication here, and resume.")] = None,
    table: Annotated[
        Texts, option("[KIND=]FILE", f"Write CSV: {', '.join(_TABLES)}. Default summary. Repeatable.")
    ] = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw coverage and width against n: PNG, SVG or PDF.")
    ] = None,
) -> None:
    """Measure bias, coverage and width by simulation.

    FILE.py:NAME runs that Python file, and takes from it a fedstan.simulation.Design or a list of them.

    \b
    Examples:
      fedstan simulate quantile-1 --sizes 500 --replications 100
      fedstan simulate auc-1 auc-2 auc-3 --sizes 250,500,1000,2000 --replications 200 \\
          --checkpoint auc.jsonl --table auc.csv --table sites=chosen.csv --plot auc.png
      fedstan simulate mine.py:design --sizes 400 --replications 500 --methods target,adaptive,robust
    """
    from fedstan.display.figures import file_format

    files = {text: Path(text.rpartition(":")[0]) for text in designs if ".py:" in text}
    tables = paths_by_kind("--table", table, _TABLES)
    check_outputs([checkpoint, plot, *(path for _, path in tables)], files.values())
    if plot is not None:
        file_format(plot)
    chosen: list[Any] = []
    for text in designs:
        if text.endswith(".py"):
            raise FedstanError(f"{text} needs the name of the design that it defines. Write {text}:NAME.")
        chosen += _from_file(files[text], text.rpartition(":")[2]) if text in files else [text]
    study = fs.simulation.run_study(
        chosen,
        sizes=[numbers("--sizes", text) for text in parts(sizes)],
        replications=replications,
        seed=seed,
        sampler=sampler,
        settings=algorithm.settings(),
        level=level,
        **given(methods=parts(methods) or None, checkpoint=checkpoint, **vars(executor)),
    )
    print(study)
    if len(sites := study.sites()):
        print(f"\nThe adaptive fit's sources\n{sites.to_string(index=False, float_format='{:.3f}'.format)}")
    for kind, path in tables:
        found = getattr(study, kind)
        write_tidy(path, found() if callable(found) else found)
    if plot is not None:
        study.plot(plot)
        announce(f"Wrote {plot}")
