#!/bin/sh
# Install what the tests need beyond Python: R, its packages and plink2. Does nothing when all are there.
set -eu

r_packages="reticulate testthat quantreg conquer knitr rmarkdown roxygen2 generics broom lintr ggplot2 metafor
jsonlite tibble haven survey survival pROC car emmeans multcomp data.table mice"

find_missing() {
    missing_r=$r_packages
    missing=""
    if command -v Rscript >/dev/null; then
        # shellcheck disable=SC2086
        missing_r=$(Rscript -e 'cat(setdiff(commandArgs(TRUE), .packages(all.available = TRUE)))' $(echo $r_packages))
    else
        missing="r-base-dev"
    fi
    for package in $missing_r; do missing="$missing r-cran-$(echo "$package" | tr A-Z a-z)"; done
    for tool in plink2 pandoc; do command -v $tool >/dev/null || missing="$missing $tool"; done
    # rpy2 is compiled against the headers of both R and Python.
    if command -v dpkg-query >/dev/null && [ "$(command -v Rscript)" = /usr/bin/Rscript ]; then
        dpkg-query -W -f '${Status}' r-base-dev 2>/dev/null | grep -q "ok installed" || missing="$missing r-base-dev"
    fi
    header='import os, sysconfig; raise SystemExit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))'
    "${PYTHON:-python3}" -c "$header" || missing="$missing python3-dev"
}

find_missing
[ -n "$missing" ] || exit 0
# shellcheck disable=SC2086
"$(dirname "$0")/apt_install.sh" $missing || true
find_missing
[ -n "$missing" ] || exit 0
echo "The tests need these, by their Debian names: $missing" >&2
[ -z "$missing_r" ] || echo "Elsewhere, install R and then, with install.packages():" $missing_r >&2
exit 1
