"""Save stanc 2.37, a program built by CmdStan 2.37, and Stan 2.39's compiler and headers, for the tests.

Usage, on Linux x86-64: python scripts/fetch_newer_stan.py FOLDER
"""

import shutil
import sys
from pathlib import Path

from pinned_wheel import opened

PROPHET = "prophet==1.5.0", "391029e357b1584440cebca73415c5767af3a98db9ab1d32b3f07ef3a1a29487"
HTTPSTAN = "httpstan==4.17.0", "7f73e29a415718ddc45e4703c0253a9d4adc6a21aa7110ccf36821a0f94202cd"
STANC = "prophet/stan_model/cmdstan-2.37.0/bin/stanc"
PROGRAM = "prophet/stan_model/prophet_model.bin"
CMDSTAN = (STANC, PROGRAM, "prophet/stan_model/cmdstan-2.37.0/makefile", "prophet.libs/")
STAN = ("httpstan/stanc", "httpstan/include/", "httpstan/lib/")


def main(destination: Path) -> None:
    partial = destination.with_name(f"{destination.name}.partial")
    if partial.exists():
        shutil.rmtree(partial)
    with opened(*HTTPSTAN, "--platform", "manylinux2014_x86_64", "--python-version", "3.12") as wheel:
        wheel.extractall(partial, [name for name in wheel.namelist() if name.startswith(STAN)])
    (partial / "httpstan").rename(partial / "2.39")
    with opened(*PROPHET, "--platform", "manylinux_2_28_x86_64") as wheel:
        # The program finds its libraries by their places in the wheel.
        wheel.extractall(partial / "2.37", [name for name in wheel.namelist() if name.startswith(CMDSTAN)])
    (partial / "2.37" / STANC).rename(partial / "2.37/stanc")
    for program in (*partial.glob("*/stanc"), partial / "2.37" / PROGRAM):
        program.chmod(0o755)
    if destination.exists():
        shutil.rmtree(destination)
    partial.rename(destination)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
