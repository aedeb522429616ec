"""Independent tasks, run in this process, on local processes or on a Dask cluster, with the same arithmetic."""

import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from fedstan.common.validation import whole
from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.runtime.threads import thread_pools
from fedstan.version import VERSION

T = TypeVar("T")

_ONE_THREAD = {"FEDSTAN_THREADS": "1"}
_IN_A_WORKER = {**_ONE_THREAD, "FEDSTAN_QUIET": "1"}
_BLAS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
GRACE_SECONDS, CONNECT_SECONDS, _START_UP_SECONDS = 5, 30, 2

# Thread limits, the environment and warning filters belong to a process, so its tasks take turns.
_turn = threading.RLock()


@dataclass(frozen=True, repr=False)
class _Job:
    """What every task needs. It travels to each worker once."""

    function: Callable[[Any, Any], Any]
    shared: Any


def check_executor(workers: object, cluster: object) -> int | None:
    """Check the two options, and return the number of local workers if one was given."""
    if cluster is not None and not (isinstance(cluster, str) and cluster.strip()):
        raise FedstanError(f"cluster is {cluster!r}. Give a Dask scheduler's address, as 'tcp://HOST:8786'.")
    if cluster is not None and workers is not None:
        raise FedstanError(
            "workers counts local processes, and a cluster has its own. Give only one of them."
        )
    return None if workers is None else whole("workers", workers, least=1, most=1024)


def batches(items: Sequence[T], most: int) -> list[Sequence[T]]:
    """Consecutive groups of up to `most` items; smaller ones when that would leave workers idle."""
    size = max(1, min(most, len(items) // 64))
    return [items[start : start + size] for start in range(0, len(items), size)]


def run_tasks(
    function: Callable[[Any, Any], T],
    shared: Any,
    tasks: Sequence[Any],
    receive: Callable[[T], None],
    *,
    workers: int | None = None,
    cluster: str | None = None,
) -> None:
    """Call `function(shared, task)` for each task, and `receive` here with each result as it arrives.

    An exception in a task, or an interrupt, stops the workers and propagates.
    """
    workers, job = check_executor(workers, cluster), _Job(function, shared)
    if not tasks:
        return
    if cluster is not None:
        return _on_cluster(job, tasks, receive, cluster)
    from joblib import cpu_count

    processes, latest = workers or cpu_count(), 0.0
    for done, task in enumerate(tasks):
        left, started = len(tasks) - done, time.monotonic()
        # Workers take seconds to start, so by default they are started only once the work has proved long.
        if min(processes, left) > 1 and (workers or left * latest / 2 > _START_UP_SECONDS):
            return _on_processes(job, tasks[done:], receive, min(processes, left), helping=workers is None)
        receive(_run_here(job, task))
        took = time.monotonic() - started
        # The first task also imports and compiles, so it tells of the others only if it was very long.
        latest = took if done or took > _START_UP_SECONDS else 0.0


def _run(job: _Job, task: Any, environment: dict[str, str]) -> Any:
    import scipy.linalg  # noqa: F401  (the limit reaches only libraries that are loaded already)

    with _turn, thread_pools().limit(limits=1):
        before = {name: os.environ.get(name) for name in environment}
        os.environ.update(environment)
        try:
            return job.function(job.shared, task)
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value


def _run_here(job: _Job, task: Any) -> Any:
    return _run(job, task, _ONE_THREAD)  # not quiet: that would silence the caller's own progress too


class _Worker:
    """A local worker. It is interrupted before it is killed, so that it removes CmdStan's copy of the rows."""

    current: "_Worker"

    def __init__(self, job: bytes, lifeline: Any) -> None:
        self.busy, self.stopped = False, False
        _Worker.current = self
        signal.signal(signal.SIGINT, self._interrupt)
        threading.Thread(target=self._watch, args=(lifeline,), daemon=True).start()
        self.job = pickle.loads(job)

    def _interrupt(self, *_: object) -> None:
        first, self.stopped = not self.stopped, True
        if first and self.busy:
            raise KeyboardInterrupt

    def _watch(self, lifeline: Any) -> None:
        # Nothing is ever sent: the pipe ends when the parent closes it or dies, however it dies.
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        if hasattr(signal, "pthread_kill"):
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)
        time.sleep(GRACE_SECONDS + 1)
        os._exit(1)


def _run_in_worker(task: Any) -> Any:
    worker = _Worker.current
    worker.busy = True
    try:
        if worker.stopped:
            raise KeyboardInterrupt
        return _run(worker.job, task, _IN_A_WORKER)
    finally:
        worker.busy = False


def _on_processes(
    job: _Job, tasks: Sequence[Any], receive: Callable[[Any], None], processes: int, *, helping: bool
) -> None:
    """If `helping`, this process is one of them, and works while the others start."""
    from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
    from multiprocessing import Pipe

    # Unlike multiprocessing, loky sends closures and never runs the caller's script again.
    from joblib.externals.loky import ProcessPoolExecutor
    from joblib.externals.loky.backend.reduction import dumps

    (theirs, ours), workers = Pipe(duplex=False), processes - helping
    pool = ProcessPoolExecutor(
        workers,
        initializer=_Worker,
        # As bytes, or this process would wait for the imports that opening the job takes.
        initargs=(bytes(dumps(job)), theirs),
        env={**dict.fromkeys(_BLAS, "1"), **_IN_A_WORKER},
    )
    waiting = iter(tasks)
    pending: set[Any] = set()
    try:
        while True:
            pending |= {pool.submit(_run_in_worker, t) for t in islice(waiting, 2 * workers - len(pending))}
            if not pending:
                return
            own = list(islice(waiting, helping))
            for task in own:
                receive(_run_here(job, task))
            done, pending = wait(pending, 0 if own else None, FIRST_COMPLETED)
            for future in done:
                receive(future.result())
    except BrokenExecutor as error:
        raise FedstanError(
            Notice(
                "A worker process died, perhaps for lack of memory. Use fewer workers; with {workers:option} the "
                "work runs in this process and shows its own error.",
                workers=1,
            )
        ) from error
    finally:
        ours.close()
        try:
            wait(pending, timeout=GRACE_SECONDS)
        finally:
            pool.shutdown(kill_workers=True)
            theirs.close()


def _run_on_cluster(job: _Job, task: Any, version: str) -> Any:
    if version != VERSION:
        raise FedstanError(f"A cluster worker has fedstan {VERSION}, not {version}. Install the same on all.")
    return _run(job, task, _IN_A_WORKER)


def _on_cluster(job: _Job, tasks: Sequence[Any], receive: Callable[[Any], None], address: str) -> None:
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise FedstanError("A cluster needs Dask. Run: pip install 'fedstan[dask]'") from error

    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise FedstanError(
                f"Cannot use the Dask cluster at {address!r}: {error}. Check the address, and that its "
                "scheduler and at least one worker are running."
            ) from error
        # As a task's result rather than scattered data, the job outlives the loss of a worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            held = client.submit(_same, job, pure=False)
        waiting, running = iter(tasks), as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in islice(waiting, count):
                running.add(client.submit(_run_on_cluster, held, task, VERSION, pure=False))

        submit(max(256, 4 * sum(client.nthreads().values())))
        try:
            for future in running:
                receive(future.result())
                future.release()
                submit(1)
        except KilledWorker as error:
            raise FedstanError(
                "The cluster's workers died on a task, perhaps for lack of memory. See their logs."
            ) from error


def _same(job: _Job) -> _Job:
    return job
