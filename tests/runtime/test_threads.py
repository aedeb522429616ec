"""The limit on BLAS's threads."""

from contextlib import ExitStack

import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is loaded too)
from threadpoolctl import threadpool_info, threadpool_limits

import fedstan as fs
from fedstan.runtime.threads import serial_blas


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
