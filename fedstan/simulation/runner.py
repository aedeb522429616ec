"""Running a study."""

import os
from collections.abc import Iterable, Mapping, Sequence

from fedstan.common.validation import choice, instance, names, number, whole
from fedstan.errors import FedstanError, warn
from fedstan.inference.settings import Settings
from fedstan.notice import Notice
from fedstan.runtime.executor import batches, check_executor, run_tasks
from fedstan.runtime.files import PathLike
from fedstan.runtime.progress import progress
from fedstan.simulation.checkpoint import resumed
from fedstan.simulation.design import Design
from fedstan.simulation.paper import paper_design
from fedstan.simulation.replication import STEPS, Outcome, Plan, replicate_batch
from fedstan.simulation.study import Study
from fedstan.study.options import TargetOptions
from fedstan.study.steps import require_cmdstan

_BATCH = 8


def run_study(
    designs: Design | str | Iterable[Design | str],
    *,
    sizes: int | Iterable[int],
    replications: int,
    seed: int,
    methods: Sequence[str] = ("target", "adaptive", "all", "oracle"),
    sampler: str = "metropolis",
    settings: Settings | None = None,
    level: float = 0.95,
    workers: int | None = None,
    cluster: str | None = None,
    checkpoint: PathLike | None = None,
) -> Study:
    """Simulate each design at each size, and apply every method to the same data.

    Parameters
    ----------
    designs
        `Design` objects, or names that `paper_design` knows.
    sizes, replications
        The values of n, and the number of data sets at each.
    seed
        With the design's name, n and its own number, this fixes all of a replication's randomness.
    methods
        Among ``"target"`` (no borrowing), ``"adaptive"``, ``"all"`` (every source), ``"oracle"`` (the eligible
        ones), ``"robust"`` (the adaptive fit's robust interval), ``"partial"`` (partial pooling) and
        ``"meta"`` (`meta_analyse`).
    sampler, settings
        As in `fit_target`.
    level
        Of the intervals.
    workers, cluster
        The number of local processes, by default one for each core; or the address of a Dask scheduler.
    checkpoint
        A file that records each replication as it ends. A later call reuses them, and may add designs, sizes
        and replications.

    Examples
    --------
    >>> study = run_study("quantile-1", sizes=[250], replications=2, seed=1, workers=1)
    >>> study.summary().query("term == 'z1'")["method"].tolist()
    ['target', 'adaptive', 'all', 'oracle']
    """
    options = TargetOptions(sampler=sampler, settings=settings)
    plan = Plan(
        _by_name(designs),
        whole("seed", seed, least=0),
        tuple(choice("A method", method, tuple(STEPS)) for method in names("methods", methods)),
        options.sampler,
        options.settings or Settings(),
        number("level", level, above=0, below=1),
    )
    given = sizes if isinstance(sizes, Iterable) and not isinstance(sizes, str) else [sizes]
    ordered = sorted({whole("A size", n, least=2) for n in given})
    numbers = range(1, whole("replications", replications, least=1, most=10**6) + 1)
    for option, values in (("designs", plan.designs), ("sizes", ordered), ("methods", plan.methods)):
        if not values:
            raise FedstanError(f"{option} is empty. Give at least one.")
    if "meta" in plan.methods and plan.settings.literal:
        raise FedstanError(
            Notice("The method 'meta' needs the default algorithm. Drop it, or {Settings.paper():call}.")
        )
    instance("checkpoint", checkpoint, str | os.PathLike | None, "Give the path of a file.")
    check_executor(workers, cluster)
    if sampler == "stan" and cluster is None:
        require_cmdstan(design.model for design in plan.designs.values())

    keys = [(name, n, replication) for name in plan.designs for n in ordered for replication in numbers]
    with resumed(checkpoint, plan, ordered) as (finished, record):
        # Cells advance together, so an interrupted study can be read with fewer replications.
        missing = sorted((key for key in keys if key not in finished), key=lambda key: key[2])
        with progress("Simulating", total=len(keys)) as advance:
            advance(len(keys) - len(missing))

            def receive(outcomes: list[Outcome]) -> None:
                record(outcomes)
                finished.update({tuple(outcome["key"]): outcome for outcome in outcomes})
                advance(len(outcomes))

            run_tasks(
                replicate_batch, plan, batches(missing, _BATCH), receive, workers=workers, cluster=cluster
            )
    study = Study(plan, [finished[key] for key in keys])
    if len(study.failures):
        warn(
            f"{len(study.failures)} of {len(keys)} replications failed and are left out of the summary. "
            "The first: " + next(filter(None, (finished[key]["failure"] for key in keys)))
        )
    return study


def _by_name(designs: object) -> dict[str, Design]:
    several = isinstance(designs, Iterable) and not isinstance(designs, str | Mapping)
    found: dict[str, Design] = {}
    for item in designs if several else [designs]:  # type: ignore[attr-defined]
        design = paper_design(item) if isinstance(item, str) else item
        instance("A design", design, Design, "Give a Design, or a name such as 'quantile-1'.")
        if design.name in found:
            raise FedstanError(f"Two designs are named {design.name!r}. Give each its own name.")
        found[design.name] = design
    return found
