"""How fedstan shares the cores."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is loaded too)
from threadpoolctl import threadpool_info, threadpool_limits

import fedstan as fs
from fedstan.runtime.threads import serial_blas, wait_for_turns


def blas_threads():
    """A solver may have loaded a build of its own that has only one."""
    return {library["num_threads"] for library in threadpool_info() if "openblas" in library["prefix"]}


def test_overlapping_steps_give_the_threads_back_when_the_last_ends():
    with threadpool_limits(2), ExitStack() as first, ExitStack() as second:
        before = blas_threads()
        first.enter_context(serial_blas())
        second.enter_context(serial_blas())
        first.close()
        assert blas_threads() == {1}
        second.close()
        assert blas_threads() == before != {1}


def test_a_blas_that_is_loaded_after_the_first_step_is_limited_in_the_next():
    code = """
from threadpoolctl import threadpool_info, threadpool_limits
from fedstan.runtime.threads import serial_blas
with serial_blas():
    pass
import scipy.linalg
with threadpool_limits(2), serial_blas():
    print({one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"})
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "{1}"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the policy")
def test_waiting_for_turns_reaches_a_threads_programs_and_not_its_caller():
    before, command = (
        os.sched_getscheduler(0),
        [sys.executable, "-c", "import os; print(os.sched_getscheduler(0))"],
    )
    with ThreadPoolExecutor(1, initializer=wait_for_turns) as pool:
        theirs = int(pool.submit(subprocess.check_output, command).result())
    assert theirs == (os.SCHED_BATCH if before == os.SCHED_OTHER else before)
    assert os.sched_getscheduler(0) == before


def test_a_step_runs_on_one_thread_and_gives_the_rest_back_after_an_error():
    seen = set()

    def loss(theta, x, y):
        seen.update(blas_threads())
        raise ZeroDivisionError

    data = fs.datasets.nhanes().head(200)
    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(fs.FedstanError, match="ZeroDivisionError"):
            fs.fit_target(fs.Custom("sbp ~ age", loss, name="broken"), data, sampler="metropolis")
        assert seen == {1}
        assert blas_threads() == before != {1}
