"""Sampling with the real CmdStan, and what it leaves behind."""

import signal
import stat
import tempfile

import numpy as np
import psutil
import pytest

from fedstan.errors import FedstanError
from fedstan.toolchain.chains import run_chains
from fedstan.toolchain.locate import find_cmdstan
from fedstan.toolchain.programs import compile_programs

NORMAL = """
data { int<lower=1> d; int<lower=0> k; vector[d] mu; matrix[d, d] root; vector[k] more; matrix[k, d] rows_; }
parameters { vector[d] z; }
model { target += -0.5 * dot_self(root * (z - mu)) + sum(more) + sum(rows_); }
"""
MU, ROOT = np.array([1 / 3, -2.0]), np.array([[1.0, 0.5], [0.0, 2.0]])
DATA = {"d": np.int64(2), "k": 0, "mu": MU, "root": ROOT, "more": np.empty(0), "rows_": np.empty((0, 2))}
OPTIONS = {"draws": 1000, "warmup": 50, "step_size": 0.4, "max_depth": 4, "seed": 1}


def sample(data=DATA, chains=4, **options):
    return run_chains(NORMAL, data, **{"inits": np.zeros((chains, 2)), **OPTIONS, **options})


def sampling_code(**options):
    """The same call as a script, with no logging set up and a temporary folder of its own."""
    compile_programs([NORMAL], find_cmdstan())[0]
    data = {name: np.asarray(value).tolist() for name, value in DATA.items()}
    return (
        "import numpy as np; from fedstan.toolchain.chains import run_chains\n"
        f"run_chains({NORMAL!r}, {data}, inits=np.zeros((5, 2)), **{OPTIONS | options})\n"
    )


def test_draws_follow_the_distribution_and_keep_full_precision():
    z, log_density, acceptance = sample()
    assert z.shape == (4, 1000, 2)
    assert acceptance.shape == (4, 1000)
    assert 0.5 < acceptance.mean() <= acceptance.max() <= 1
    white = (z - MU) @ ROOT.T
    np.testing.assert_allclose(log_density, -0.5 * (white**2).sum(axis=2), rtol=1e-12, atol=1e-14)
    # Four standard errors, if only one draw in four counts as independent.
    np.testing.assert_allclose(white.mean(axis=(0, 1)), 0, atol=4 / np.sqrt(1000))
    np.testing.assert_allclose(np.cov(white.reshape(-1, 2).T), np.eye(2), atol=4 * np.sqrt(2 / 1000))


def test_the_seed_decides_the_draws_and_chains_differ():
    first, again, other = (sample(draws=20, seed=seed)[0] for seed in (2**32 - 1, 2**32 - 1, 0))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert not np.array_equal(first[0], first[1])


def test_warm_up_is_discarded_and_adapts_nothing():
    np.testing.assert_array_equal(sample(draws=10, warmup=30)[0], sample(draws=40, warmup=0)[0][:, 30:])


@pytest.mark.parametrize("chains", [1, 11])
def test_each_chain_starts_at_its_own_point(chains):
    inits = np.arange(2.0 * chains).reshape(chains, 2)
    z = sample(inits=inits, draws=1, warmup=0, step_size=1e-7, max_depth=1)[0]
    np.testing.assert_allclose(z[:, 0], inits, atol=1e-5)


def test_data_are_removed_after_success_and_after_an_error(tmp_path, monkeypatch):
    sample(draws=1)  # The first import of cmdstanpy makes a temporary folder of its own.
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    sample({**DATA, "rows": b"for a header"}, draws=1)
    with pytest.raises(FedstanError, match=r"(?s)could not sample.*mu.*metropolis"):
        sample({**DATA, "mu": np.zeros(3)})
    with pytest.raises(FedstanError, match=r"(?s)could not sample.*Initialization failed"):
        sample({**DATA, "mu": np.array([np.inf, 0])})
    assert list(tmp_path.iterdir()) == []


def test_sampling_is_silent_and_leaves_logging_and_the_environment_alone(python):
    # cmdstanpy imports polars where it is installed, and polars sets a variable of its own.
    before = "import logging, os, polars, fedstan; before = dict(os.environ)\n"
    after = (
        "logger = logging.getLogger('cmdstanpy')\n"
        "print(logger.handlers, logger.level, logger.disabled, before == dict(os.environ))\n"
        "import cmdstanpy; print(len(cmdstanpy.utils.get_logger().handlers))"
    )
    process = python(before + sampling_code(max_depth=1) + after, FEDSTAN_QUIET="1")
    assert process.communicate() == ("[] 0 False True\n1\n", "")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_stops_the_chains_and_removes_the_data(tmp_path, python, wait_until, number):
    process = python(sampling_code(warmup=10**9), TMPDIR=str(tmp_path))
    wait_until(lambda: list(tmp_path.glob("fedstan-*/*.csv")))
    (folder,) = tmp_path.glob("fedstan-*")
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert (folder / "data.json").is_file()

    def chains():
        return [other for other in psutil.process_iter(["cmdline"]) if str(folder) in str(other.info)]

    assert chains()
    process.send_signal(number)
    assert process.wait(timeout=120) == -number
    assert chains() == []
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
