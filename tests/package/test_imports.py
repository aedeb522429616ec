"""What starting fedstan costs."""

import subprocess
import sys

import pytest

from fedstan.runtime.cache import cache_dir

KERNELS = """
import numpy as np
from fedstan.models.rank.chain import scores
scores(np.ones((2, 3)), np.ones(2), np.empty(3))
print(scores.stats.cache_path, len(scores.stats.cache_hits), len(scores.stats.cache_misses), sep="\\n")
"""


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


@pytest.mark.parametrize("arguments", [("-c", "import fedstan"), ("-m", "fedstan", "--help")], ids=" ".join)
def test_starting_loads_nothing_heavy(arguments):
    lines = python("-X", "importtime", *arguments).stderr.splitlines()
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in lines}
    assert "fedstan" in loaded
    assert not loaded & {"cvxpy", "numba", "matplotlib", "pandas", "cmdstanpy", "rpy2"}


def test_kernels_compile_once_and_outside_the_package(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDSTAN_CACHE", str(tmp_path))
    first, second = (python("-c", KERNELS).stdout.splitlines() for _ in range(2))
    assert first[0].startswith(str(cache_dir()))
    assert (first[1:], second[1:]) == (["0", "1"], ["1", "0"])
