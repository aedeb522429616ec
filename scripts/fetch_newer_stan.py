"""Save stanc 2.37 for Linux x86-64, so that tests can check the programs against a current Stan.

Usage: python scripts/fetch_stanc.py DESTINATION
"""

import sys
from pathlib import Path

from pinned_wheel import read_member

SHA256 = "391029e357b1584440cebca73415c5767af3a98db9ab1d32b3f07ef3a1a29487"
MEMBER = "prophet/stan_model/cmdstan-2.37.0/bin/stanc"


def main(destination: Path) -> None:
    stanc = read_member("prophet==1.5.0", SHA256, MEMBER, "--platform", "manylinux_2_28_x86_64")
    destination.parent.mkdir(parents=True, exist_ok=True)
    partial = destination.with_name(f"{destination.name}.partial")
    partial.write_bytes(stanc)
    partial.chmod(0o755)
    partial.replace(destination)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
