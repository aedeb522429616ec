#!/bin/sh
# Build the R package's tarball, with the Python package inside it, into the folder given.
# Further arguments go to R CMD build. The vignette shows results if RETICULATE_PYTHON holds fedstan.
set -eu

root=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1"
cd "$1"
shift
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM

cp -R "$root/r_wrapper" "$scratch/fedstan"
Rscript "$root/r_wrapper/tools/bundle.R" "$root" "$scratch/fedstan/inst/python"
R CMD build "$@" "$scratch/fedstan"
