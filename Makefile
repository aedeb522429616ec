PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/fedstan-installed
NEWER_STAN := .venv/tools/stan
SOURCE_WHEELS := .venv/source-wheels

.PHONY: setup demo test test-python test-r test-tools vignettes site wheel r-tarball lint r-packages rpy2

# FEDSTAN_CMDSTAN_ROUTE and FEDSTAN_CMDSTAN_ARCHIVE choose where CmdStan comes from.
setup: $(INSTALLED)
	$(BIN)/fedstan setup

demo: setup
	$(BIN)/fedstan demo

test: test-python test-r

# Compiled first, because the tests start Python hundreds of times.
test-python: test-tools
	$(BIN)/python -m compileall -q fedstan
	$(BIN)/pytest -n 2 --dist worksteal

test-r: test-tools
	scripts/check_r_package.sh

# With -j, R is installed while CmdStan builds.
test-tools: setup rpy2 $(NEWER_STAN) $(SOURCE_WHEELS)

vignettes: setup r-packages
	$(BIN)/python scripts/render_vignettes.py

site: $(INSTALLED)
	$(BIN)/mkdocs build --strict

wheel: $(INSTALLED)
	$(BIN)/python scripts/build_wheel.py dist

r-tarball: $(INSTALLED) r-packages
	RETICULATE_PYTHON="$(CURDIR)/$(BIN)/python" scripts/build_r_package.sh dist

lint: $(INSTALLED) site r-packages
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fedstan
	$(BIN)/lint-imports --no-cache
	Rscript scripts/lint_r.R

r-packages:
	PYTHON="$(PYTHON)" scripts/install_r.sh

rpy2: r-packages $(INSTALLED)
	scripts/install_rpy2.sh

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "fedstan needs Python 3.11 or newer. Name one: make PYTHON=python3.11" >&2; exit 1; }
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".[dev]"
	touch $@

$(NEWER_STAN): scripts/fetch_newer_stan.py | $(INSTALLED)
	$(BIN)/python scripts/fetch_newer_stan.py $@

$(SOURCE_WHEELS): fedstan/source-requirements.txt constraints.txt | $(INSTALLED)
	rm -rf $@ $@.partial
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --constraint constraints.txt \
		--requirement $< --wheel-dir $@.partial
	mv $@.partial $@
