#!/bin/sh
# Install into .venv the rpy2 that loads with this machine's R.
set -eu
cd "$(dirname "$0")/.."
pip=".venv/bin/python -m pip --quiet --disable-pip-version-check"

# rpy2 3.6 calls R_getVar, which arrived in R 4.5.
wanted=$(Rscript -e 'cat(if (getRversion() >= "4.5") "3.6.9" else "3.5.17")')
present=$(.venv/bin/python -c 'import importlib.metadata as m; print(*(d.version for d in m.distributions(name="rpy2")))')
[ "$present" != "$wanted" ] || exit 0
# rpy2 3.6 is split into three distributions that share one folder, and pip would leave two behind.
[ -z "$present" ] || $pip uninstall --yes rpy2 rpy2-rinterface rpy2-robjects
$pip install --constraint constraints.txt "rpy2==$wanted"
