"""The C++ count of discordant pairs, built with bounds checks, against a loop over pairs."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from brute_force import awkward_outcome, awkward_rows, discordant, options, rank_objective
from hypothesis import given, settings
from hypothesis import strategies as st

from fedstan.approximation.chart import Chart
from fedstan.models.rank import density
from fedstan.toolchain.programs import programs_dir
from fedstan.toolchain.tools import find_compiler


@pytest.fixture(scope="module")
def count(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counter")
    flags = [
        "-std=c++14",
        "-O3",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-D_GLIBCXX_ASSERTIONS",
        "-I",
        programs_dir(),
    ]
    driver = Path(__file__).with_name("count_pairs.cpp")
    subprocess.run([find_compiler(), *flags, driver, "-o", folder / "count"], check=True)

    def run(rows, weights):
        (folder / "rows").write_bytes(rows)
        lines = "\n".join(" ".join(map(str, line)) for line in weights)
        environment = {**os.environ, "FEDSTAN_STAN_ROWS": str(folder / "rows")}
        return subprocess.run(folder / "count", input=lines, env=environment, capture_output=True, text=True)

    return run


def rows_file(x, y, **design):
    """The chart makes the file's columns those of x."""
    axes = np.eye(x.shape[1])
    return density.rows_file(rank_objective(x, y, **design), Chart(axes[0], axes[:, 1:]))


@settings(max_examples=200)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 700),
    p=st.integers(2, 9),
    kind=st.sampled_from(["normal", "tied", "outliers", "clusters"]),
    levels=st.sampled_from([2, 2, 3, 16, 17, 300, 10**6]),
)
def test_counts_equal_a_loop_over_pairs(count, seed, n, p, kind, levels):
    rng = np.random.default_rng(seed)
    x = np.asfortranarray(awkward_rows(rng, n, p, kind)[rng.integers(n, size=n)])  # with repeated rows
    y = np.floor(levels * rng.random(n) ** rng.choice([0.3, 3]))
    y[:2] = 0, levels - 1
    # Small weights tie different rows too, zero ties them all, and the repeats meet the counter's memory.
    weights = np.vstack([rng.integers(-(2**30), 2**30, (20, p)), np.zeros((1, p), int)])
    weights = np.vstack([weights, rng.integers(-2, 3, (3, p))]) if kind == "tied" else weights
    weights = weights[[*range(len(weights)), *rng.integers(len(weights), size=6)]]
    expected = [discordant((x * w).sum(axis=1), y).sum() for w in weights]
    assert list(map(int, count(rows_file(x, y), weights).stdout.split())) == expected


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(4, 200), st.sampled_from([2, 5, 200]), options)
def test_weighted_counts_equal_a_loop_over_pairs(count, seed, n, levels, chosen):
    rng = np.random.default_rng(seed)
    x, (y, design, pairs) = awkward_rows(rng, n, 3, "tied"), awkward_outcome(rng, n, levels, **chosen)
    weights = np.vstack([rng.integers(-(2**30), 2**30, (5, 3)), rng.integers(-2, 3, (5, 3))])
    expected = [np.sum(pairs * ((x @ w)[:, None] <= x @ w)) for w in weights]
    found = count(rows_file(x, y, **design), weights).stdout.split()
    np.testing.assert_allclose(list(map(float, found)), expected, atol=1e-8)


@pytest.mark.parametrize("levels", [2, 70_000])
def test_counts_beyond_32_bits(count, levels):
    n = 140_000
    x = np.asfortranarray(np.column_stack([np.arange(n), np.arange(n) % 2]), dtype=float)
    y = np.arange(n) * levels // n
    every_pair = (n * n - levels * (n // levels) ** 2) // 2
    assert every_pair > 2**32
    assert count(rows_file(x, y), [[-1, 0], [1, 0]]).stdout.split() == [str(every_pair), "0"]


def test_a_short_file_or_the_wrong_columns_stop_the_program(count):
    rows = rows_file(np.asfortranarray(np.eye(3)), np.array([0.0, 1, 1]))
    assert "cut short" in count(rows[:-1], [[1, 1, 1]]).stderr
    assert "wrong columns" in count(rows, [[1, 1]]).stderr
