"""fedstan's arguments and its reading of the draws, against a program that CmdStan 2.37 built."""

from pathlib import Path

import numpy as np

from fedstan.toolchain import chains
from fedstan.toolchain.locate import read_tree

PROPHET = Path(__file__).parents[2] / ".venv/tools/stan/2.37/prophet/stan_model"
# The one row does not depend on beta, whose posterior is therefore its prior.
SCALES = [1.0, 2.0]
DATA = {"T": 1, "K": 2, "t": [0], "cap": [0], "y": [3], "S": 1, "t_change": [1], "X": [[0, 0]]}
DATA |= {"sigmas": SCALES, "tau": 1, "trend_indicator": 0, "s_a": [1, 1], "s_m": [0, 0]}


def test_cmdstan_2_37_takes_our_arguments_and_its_draws_are_read(monkeypatch):
    cmdstan = read_tree(PROPHET / "cmdstan-2.37.0")
    assert cmdstan, "Run `make test-tools`."
    read, headers = chains._read_chains, []

    def with_beta_as_z(paths, dimension):
        for path in map(Path, paths):
            headers.append(path.read_text())
            path.write_text(headers[-1].replace("beta.", "z."))
        return read(paths, dimension)

    monkeypatch.setattr(chains, "executable_for", lambda _: (PROPHET / "prophet_model.bin", cmdstan))
    monkeypatch.setattr(chains, "_read_chains", with_beta_as_z)
    z, log_density, acceptance = chains.run_chains(
        "", DATA, inits=np.zeros((2, 2)), draws=1000, warmup=100, step_size=0.05, max_depth=7, seed=1
    )
    assert z.shape == (2, 1000, 2)
    assert log_density.shape == acceptance.shape == (2, 1000)
    np.testing.assert_allclose(z.std(axis=(0, 1)), SCALES, rtol=0.25)
    for setting in ("stan_version_minor = 37", "metric = unit_e", "stepsize = 0.05", "max_depth = 7"):
        assert all(setting in header for header in headers)
