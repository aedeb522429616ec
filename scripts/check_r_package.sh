#!/bin/sh
# Build the R package outside the checkout, and check it against this checkout's Python package and CmdStan.
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
cd "$scratch"

export RETICULATE_PYTHON="$root/.venv/bin/python" FEDSTAN_QUIET=1
# An empty repository, so that the check for cycles among dependencies needs no network.
mkdir -p repository/src/contrib
touch repository/src/contrib/PACKAGES
echo "options(repos = c(CRAN = 'file://$scratch/repository'))" > profile.R
export R_PROFILE_USER="$scratch/profile.R"

"$root/scripts/build_r_package.sh" .
status=0
R CMD check --no-manual --no-vignettes fedstan_*.tar.gz || status=$?
if [ "$status" -ne 0 ] || grep -Eq '^Status:.*(ERROR|WARNING)' fedstan.Rcheck/00check.log; then
    cat fedstan.Rcheck/tests/*.fail 2>/dev/null || true
    echo "R CMD check must end with no error or warning." >&2
    exit 1
fi
grep '\[ FAIL' fedstan.Rcheck/tests/testthat.Rout | tail -n 1
