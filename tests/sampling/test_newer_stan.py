"""Each program, compiled and sampled by Stan 2.39, against brute force."""

import io
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from brute_force import CASES, calibrate

from fedstan.models.objective import StanProgram
from fedstan.toolchain.chains import _write_data
from fedstan.toolchain.programs import BUILT_IN, HEADER_OPTIONS, programs_dir
from fedstan.toolchain.tools import find_compiler

STAN = Path(__file__).parents[2] / ".venv/tools/stan/2.39"


def build(folder):
    """One executable holds every program, since most of the time goes on Stan's own headers."""
    assert STAN.is_dir(), "Run `make test-tools`."
    includes, choices, headers = [], [], []
    for program in programs_dir().glob("*.stan"):
        name, header = program.stem, BUILT_IN.get(program.stem)
        options, model = (HEADER_OPTIONS, "fedstan_model") if header else ((), f"{name}_model")
        subprocess.run([STAN / "stanc", *options, f"--o={folder / name}.hpp", program], check=True)
        # Each file ends by naming its model for the interface.
        includes.append(f'#define stan_model {name}_type\n#include "{name}.hpp"\n#undef stan_model\n')
        choices.append(f'if (name == "{name}") return new {model}_namespace::{model}(data);\n')
        headers += ["-include", programs_dir() / header] if header else []
    signature = "stan::model::model_base* new_program(std::string name, stan::io::var_context& data)"
    (folder / "programs.hpp").write_text(f"{''.join(includes)}{signature} {{{''.join(choices)}return 0;}}")
    flags = ["-std=c++17", "-w", "-D_REENTRANT", "-DUSING_R", "-I", folder, "-I", STAN / "include", *headers]
    library = [STAN / "lib/libtbb.so.2", f"-Wl,-rpath,{STAN / 'lib'}", "-pthread"]
    driver = Path(__file__).with_name("newer_stan.cpp")
    subprocess.run([find_compiler(), *flags, driver, *library, "-o", folder / "sample"], check=True)


def sample(folder, program):
    _write_data(
        {**program.data, "radius": 10, "stiffness": 1.2, "pull": np.zeros((program.data["d"],) * 2)}, folder
    )
    command = [folder / "sample", program.name, folder / "data.json"]
    environment = {**os.environ, "FEDSTAN_STAN_ROWS": str(folder / "rows")}
    printed = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout
    table = pd.read_csv(io.StringIO(printed), comment="#")
    return table.filter(like="z.").to_numpy(), table["lp__"].to_numpy()


def test_a_current_stan_samples_every_program_exactly(tmp_path):
    build(tmp_path)
    sampled = set()
    for case, make in CASES.items():
        objective, total = make()
        chart, temperature, _ = calibrate(objective)
        program = objective.density(chart, temperature).stan()
        z, log_density = sample(tmp_path, program)
        exact = [-total(beta) / temperature for beta in chart.coefficients(z)]
        assert np.std(exact) > 0.1, case
        assert np.ptp(log_density - exact) < 1e-6, case
        sampled.add(program.name)
    assert sampled == set(BUILT_IN)

    # The custom program as shipped holds least squares; these rows make its density standard normal.
    shape = {"d": 2, "p": 2, "n": 2, "k": 0, "extra_by_column": [], "weight": 1}
    shape |= {"degree": 1, "m": 0, "members": [], "weights": []}
    rows = {"x": np.eye(2), "y": np.zeros(2), "centre": np.zeros(2), "basis": np.eye(2)}
    z, log_density = sample(tmp_path, StanProgram("custom", shape | rows))
    assert z.std() > 0.5
    np.testing.assert_allclose(log_density, -0.5 * (z**2).sum(axis=1), atol=1e-6)
