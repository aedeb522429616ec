import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import fedstan as fs
from fedstan.runtime import executor
from fedstan.runtime.executor import run_tasks


def results(function, tasks, shared=None, **options):
    found = []
    run_tasks(function, shared, tasks, found.append, **options)
    return found


@pytest.mark.parametrize("workers", [1, 2])
def test_tasks_run_on_one_thread_and_leave_this_process_as_it_was(workers, monkeypatch):
    monkeypatch.setenv("FEDSTAN_THREADS", "5")
    monkeypatch.delenv("FEDSTAN_QUIET", raising=False)

    def look(shared, task):
        from threadpoolctl import threadpool_info

        threads = {pool["num_threads"] for pool in threadpool_info()}
        return task + shared, threads, os.environ["FEDSTAN_THREADS"], os.environ.get("FEDSTAN_QUIET")

    found = sorted(results(look, range(9), 100, workers=workers))
    assert found == [(100 + task, {1}, "1", "1" if workers > 1 else None) for task in range(9)]
    assert os.environ["FEDSTAN_THREADS"] == "5"


def test_by_default_long_work_is_shared_with_workers(monkeypatch):
    monkeypatch.setattr(executor, "_START_UP_SECONDS", 0)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    found = sorted(results(lambda _, task: (task, os.getpid()), range(4)))
    assert [task for task, pid in found if pid == os.getpid()] == [0, 3]
    assert [task for task, pid in found if pid != os.getpid()] == [1, 2]


def test_an_exception_or_a_death_in_a_worker_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        results(lambda _, task: 1 / task, range(20), workers=2)
    with pytest.raises(fs.FedstanError, match="worker process died"):
        results(lambda *_: os._exit(1), range(2), workers=2)


def test_a_cluster_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(executor, "CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(fs.FedstanError, match="Cannot use the Dask cluster"):
            results(max, [1], cluster=address)
        with pytest.raises(fs.FedstanError, match="only one of them"):
            results(max, [1], cluster=address, workers=2)


UNGUARDED = """
import os, pathlib, time
from fedstan.runtime.executor import run_tasks

def hold(_, task):
    path = pathlib.Path(f"{task}.busy")
    try:
        path.touch()
        time.sleep(600)
    finally:
        path.unlink()

run_tasks(hold, None, range(8), print, workers=2)
"""


def eventually(condition):
    deadline = time.monotonic() + 120
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGINT), (os.kill, signal.SIGKILL)]
)
def test_stopping_a_script_leaves_no_worker_and_lets_tasks_clean_up(send, number, tmp_path):
    # A job started in the background inherits an ignored SIGINT.
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    (tmp_path / "script.py").write_text(restore + UNGUARDED)
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=tmp_path, start_new_session=True, stderr=subprocess.DEVNULL) as script:
        try:
            assert eventually(lambda: len(list(tmp_path.glob("*.busy"))) == 2)
            children = psutil.Process(script.pid).children(recursive=True)
            send(script.pid, number)
            assert script.wait(120) != 0
        finally:
            script.kill()
    assert len(children) >= 2
    assert eventually(lambda: not any(map(alive, children)))
    assert not list(tmp_path.glob("*.busy"))


def test_workers_start_from_python_embedded_in_r():
    code = (
        "import os; from fedstan.runtime.executor import run_tasks; found = []; "
        "run_tasks(lambda _, task: (task, os.getpid()), None, [1, 2, 3], found.append, workers=2); "
        "total = sum(task for task, pid in found if pid != os.getpid())"
    )
    run = subprocess.run(
        ["Rscript", "-e", f"cat(reticulate::py_run_string('{code}')$total)"],
        env={**os.environ, "RETICULATE_PYTHON": sys.executable},
        cwd=Path(fs.__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (run.returncode, run.stdout) == (0, "6"), run.stderr
