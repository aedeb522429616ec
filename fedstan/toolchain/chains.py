"""Running a Stan program's chains through cmdstanpy."""

import logging
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.notice import Notice
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import core_count, wait_for_turns
from fedstan.toolchain.bundle import FOLDER
from fedstan.toolchain.processes import (
    WITHOUT_STAN,
    kill_descendants,
    last_lines,
    private_folder,
)
from fedstan.toolchain.programs import executable_for

# cmdstanpy is steered through the environment and a logger, which all threads share.
_turn = threading.Lock()


@contextmanager
def _borrowed_cmdstanpy(variables: Mapping[str, Path]) -> Iterator[None]:
    """Set the environment for cmdstanpy and its chains and silence it, then put everything back."""
    from cmdstanpy.utils import get_logger

    logger, placeholder = logging.getLogger("cmdstanpy"), logging.NullHandler()
    with _turn:
        saved = {name: os.environ.get(name) for name in (*variables, "STAN_NUM_THREADS")}
        disabled, first_use = logger.disabled, get_logger.cache_info().currsize == 0
        try:
            os.environ.update({name: str(path) for name, path in variables.items()})
            logger.disabled = True
            # On first use cmdstanpy installs a handler of its own, unless it sees one.
            logger.addHandler(placeholder)
            yield
        finally:
            logger.removeHandler(placeholder)
            logger.disabled = disabled
            if first_use:
                get_logger.cache_clear()
            for name, value in saved.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value


@cache
def _model(executable: Path) -> Any:
    from cmdstanpy import CmdStanModel

    # Without a Stan file, cmdstanpy runs neither stanc nor make.
    model: Any = CmdStanModel(exe_file=executable)
    model.exe_info = cache(model.exe_info)  # Otherwise a subprocess for every run.
    return model


def _stoppable(sample: Callable[[], Any], folder: Path) -> Any:
    """Sample in a thread, because an interrupted cmdstanpy waits for its chains instead of stopping them."""
    with ThreadPoolExecutor(max_workers=1, initializer=wait_for_turns) as pool:
        future = pool.submit(sample)
        try:
            while not future.done():
                wait([future], timeout=0.2)
        finally:
            # Chains that were waiting for a core start as the others die.
            while not future.done():
                kill_descendants(lambda command: any(str(folder) in word for word in command))
                wait([future], timeout=0.02)
    return future.result()


def _explain(error: Exception, folder: Path, executable: Path) -> FedstanError:
    lines = [
        line for path in folder.glob("*stdout*.txt") for line in path.read_text(errors="replace").splitlines()
    ]
    # CmdStan first echoes its settings, indented or as `name = value`.
    said = [line for line in lines if line.strip() and not line.startswith(" ") and " = " not in line[:16]]
    said = [line for line in dict.fromkeys(said) if line not in ("data", "random", "output")]
    mend = "install the pure wheel instead" if executable.parent == FOLDER else f"delete {executable}"
    return FedstanError(
        f"Stan could not sample:\n{last_lines(os.linesep.join(said) or str(error))}\n"
        + Notice(
            "If the objective is your own, check its Stan function. If the program cannot start, {mend} "
            "and run `{fedstan setup:call}`. ",
            mend=mend,
        )
        + WITHOUT_STAN
    )


def _write_data(data: Mapping[str, Any], folder: Path) -> None:
    plain = {name: np.asarray(value).tolist() for name, value in data.items() if name != "rows"}
    (folder / "data.json").write_bytes(to_json(plain))  # ten times as fast as json
    if "rows" in data:
        (folder / "rows").write_bytes(data["rows"])


def _read_chains(paths: Sequence[str], dimension: int) -> Array:
    """Read lp__, accept_stat__ and z from the chains' output, each by chain and draw."""
    import pyarrow as pa
    from pyarrow import csv

    rows = []
    for path in paths:
        header, *own = (line for line in Path(path).read_bytes().splitlines() if line[:1] not in b"#")
        rows += own
    wanted = ["lp__", "accept_stat__", *(f"z.{index + 1}" for index in range(dimension))]
    table = csv.read_csv(
        pa.BufferReader(b"\n".join([header, *rows])),
        csv.ReadOptions(use_threads=False),
        convert_options=csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.float64()), include_columns=wanted
        ),
    )
    return np.array([column.to_numpy() for column in table.columns]).reshape(len(wanted), len(paths), -1)


def run_chains(
    source: str,
    data: Mapping[str, Any],
    *,
    inits: Array,
    draws: int,
    warmup: int,
    step_size: float,
    max_depth: int,
    seed: int,
    digits: int = 17,
) -> tuple[Array, Array, Array]:
    """Sample a program whose one parameter is `vector[d] z` by NUTS, with a unit metric and no adaptation.

    `inits` is (chains, d). Gives z, the log density and the acceptance, each by chain and draw. The data are on disk,
    in a private folder, only while the chains run; bytes under the name `rows` go to the file that a program's C++
    header finds in FEDSTAN_STAN_ROWS. The seed is taken modulo 2**31, which every CmdStan accepts.
    """
    executable, cmdstan = executable_for(source)
    chains, dimension = inits.shape
    with (
        progress("Sampling in Stan"),
        private_folder() as folder,
        _borrowed_cmdstanpy({"CMDSTAN": cmdstan.path, "FEDSTAN_STAN_ROWS": folder / "rows"}),
    ):

        def sample() -> Any:
            return _model(executable).sample(
                data=str(folder / "data.json"),
                inits=[{"z": start} for start in inits.astype(float)],
                chains=chains,
                parallel_chains=min(chains, 2 * core_count()),  # a short chain waits as much as it works
                force_one_process_per_chain=True,
                iter_sampling=int(draws),
                iter_warmup=int(warmup),
                adapt_engaged=False,
                metric="unit_e",
                step_size=float(step_size),
                max_treedepth=int(max_depth),
                seed=int(seed) % 2**31,
                sig_figs=digits,
                refresh=int(draws + warmup),
                output_dir=folder,
                show_progress=False,
            )

        try:
            _write_data(data, folder)
            fit = _stoppable(sample, folder)
        except (RuntimeError, OSError) as error:
            raise _explain(error, folder, executable) from error
        log_density, acceptance, *z = _read_chains(fit.runset.csv_files, dimension)
    return np.stack(z, axis=-1), log_density, acceptance
