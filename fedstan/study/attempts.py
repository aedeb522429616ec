"""One step for each model, wherever it runs, with its failures and warnings brought home."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from fedstan.common.notices import at_sites, by_kind
from fedstan.errors import FedstanError, UnsuitableDataError, held_warnings, tell
from fedstan.exchange.remarks import stored_reason
from fedstan.exchange.scan_messages import Failure
from fedstan.runtime.executor import batches, run_tasks
from fedstan.runtime.progress import progress
from fedstan.stored import Fixed, Shared
from fedstan.study.options import ExecutorOptions
from fedstan.tables.columns import listing

_BATCH = 4
Step = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Attempt:
    """A step's `value`, or its `error` in full and in the words that a file may `share`."""

    model: str
    site: str
    value: Any = None
    warnings: Sequence[str] = ()
    error: str | None = None
    share: Shared = Shared(Fixed.WITHHELD)  # noqa: RUF009 (it is frozen)
    unsuitable: bool = False

    def failure(self, *, local: bool, least: int = 1) -> Failure:
        if local:  # unchecked: it is never saved, and the limits on a file's text must not cut it
            return Failure.model_construct(model=self.model, site=self.site, reason=self.error)
        return Failure(model=self.model, site=self.site, reason=stored_reason(self.share, None, least))


def attempt(model: str, site: str, step: Callable[..., Any], *arguments: Any) -> Attempt:
    with held_warnings() as warnings:
        try:
            return Attempt(model, site, step(*arguments), warnings)
        except UnsuitableDataError as error:
            return Attempt(model, site, None, warnings, str(error), error.shared, unsuitable=True)
        except FedstanError as error:
            return Attempt(model, site, None, warnings, str(error))
        except Exception as error:  # noqa: BLE001  (reported like the others; hundreds of models may be waiting)
            return Attempt(model, site, None, warnings, f"Unexpected {type(error).__name__}: {error}")


def _run_batch(job: tuple[Step, Any], batch: Sequence[tuple[int, Any]]) -> list[tuple[int, Any]]:
    function, shared = job
    return [(position, function(shared, item)) for position, item in batch]


def for_each(doing: str, function: Step, shared: Any, items: Iterable, executor: ExecutorOptions) -> list:
    """`function(shared, item)` for each item, in their order. `shared` travels once to each worker."""
    numbered = list(enumerate(items))
    results: dict[int, Any] = {}
    with progress(doing, total=len(numbered)) as advance:

        def receive(batch: list[tuple[int, Any]]) -> None:
            results.update(batch)
            advance(len(batch))

        run_tasks(_run_batch, (function, shared), batches(numbered, _BATCH), receive, **vars(executor))
    return [results[position] for position in range(len(numbered))]


def report(attempts: Sequence[Attempt]) -> None:
    """Warn once for each kind of message, with the sites and the models that it concerns."""

    def lead(origins: list[tuple[str, str]]) -> str:
        sites, models = zip(*origins, strict=True)
        return f"{at_sites(sites)}, {listing(dict.fromkeys(models), 5)}"

    said = [((one.site, one.model), message) for one in attempts for message in one.warnings]
    failed = [((one.site, one.model), one.error) for one in attempts if one.error is not None]
    for line in (*by_kind(said, lead), *by_kind(failed, lambda origins: f"{lead(origins)} failed")):
        tell(line)


def require_one(attempts: Sequence[Attempt]) -> None:
    """A step in which nothing works is a mistake in the call, such as the wrong file."""
    if all(one.error is not None for one in attempts):
        first = attempts[0]
        raise FedstanError(
            f"Every model failed at {first.site!r}. The first, {first.model!r}: " + str(first.error)
        )
