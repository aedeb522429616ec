# Builds the platform wheels and the R tarball, and tries each on a machine that did not build it.
name: packages

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  linux-wheel:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {os: ubuntu-24.04, processor: x86_64}
          - {os: ubuntu-24.04-arm, processor: aarch64}
    runs-on: ${{ matrix.os }}
    # An old C library, so that the wheel runs on old systems.
    container: quay.io/pypa/manylinux_2_28_${{ matrix.processor }}
    env:
      FEDSTAN_CMDSTAN_ROUTE: official
    steps:
      - uses: actions/checkout@v5
      - run: |
          python3.12 -m venv /tmp/build
          /tmp/build/bin/pip install ".[wheel]"
          /tmp/build/bin/python scripts/build_wheel.py plain
          auditwheel repair --wheel-dir dist plain/*.whl
      - uses: actions/upload-artifact@v6
        with: {name: "wheel-${{ matrix.os }}", path: dist/*.whl}

  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-15, macos-15-intel, windows-2022]
    runs-on: ${{ matrix.os }}
    env:
      FEDSTAN_CMDSTAN_ROUTE: official
      MACOSX_DEPLOYMENT_TARGET: "12.0"
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with: {python-version: "3.12"}
      - if: runner.os == 'Windows'
        uses: r-lib/actions/setup-r@v2 # for Rtools
      - run: |
          python -m pip install ".[wheel]"
          python scripts/build_wheel.py dist
      - uses: actions/upload-artifact@v6
        with: {name: "wheel-${{ matrix.os }}", path: dist/*.whl}

  tarball:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with: {python-version: "3.12"}
      - uses: r-lib/actions/setup-r@v2
        with: {use-public-rspm: true}
      - uses: r-lib/actions/setup-pandoc@v2
      - run: |
          python -m pip install .
          Rscript -e 'install.packages(c("generics", "reticulate", "knitr", "rmarkdown"))'
          RETICULATE_PYTHON="$(command -v python)" scripts/build_r_package.sh dist
      - uses: actions/upload-artifact@v6
        with: {name: tarball, path: dist/*.tar.gz}

  try:
    needs: [linux-wheel, wheel, tarball]
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel, windows-2022]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v5
        with: {sparse-checkout: scripts}
      - uses: actions/setup-python@v6
        with: {python-version: "3.12"}
      - uses: r-lib/actions/setup-r@v2
        with: {use-public-rspm: true}
      - uses: actions/download-artifact@v7
        with: {name: "wheel-${{ matrix.os }}", path: dist}
      - uses: actions/download-artifact@v7
        with: {name: tarball, path: dist}
      - name: The wheel
        run: |
          python -m pip install dist/*.whl
          python scripts/try_wheel.py
      - name: The R package, on that wheel
        shell: Rscript {0}
        run: |
          install.packages(c("generics", "reticulate"))
          install.packages(Sys.glob("dist/*.tar.gz"), repos = NULL, type = "source")
          library(fedstan)
          install_fedstan(wheel = Sys.glob("dist/*.whl"))
          groups <- split(fed_nhanes(), ~group)
          print(federate(fed_rank(diabetes ~ age + waist), groups[[1]], groups[-1], seed = 1))
