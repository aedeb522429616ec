site_name: fedstan
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder, with no server
hooks: [scripts/site_pages.py, scripts/site_formulas.py]
theme:
  name: readthedocs
  highlightjs: false

nav:
  - Home: README.md
  - Vignettes:
      - Overview: vignettes/README.md
      - vignettes/getting-started.md
      - vignettes/biobank-python.md
      - vignettes/biobank-r.md
      - vignettes/genome-scan.md
      - vignettes/survival-and-surveys.md
      - vignettes/risk-model.md
      - vignettes/study.md
      - A guide for source sites: vignettes/source-site.md
      - vignettes/custom-objective.md
  - Using fedstan:
      - docs/installation.md
      - docs/data.md
      - docs/formulas.md
      - docs/designs.md
      - docs/missing.md
      - docs/intervals.md
      - docs/results.md
      - docs/risks.md
      - docs/scan.md
      - docs/genome.md
      - docs/simulation.md
      - docs/privacy.md
      - docs/troubleshooting.md
  - Reference:
      - docs/python.md
      - docs/api.md
      - docs/r.md
      - docs/command-line.md
      - docs/formats.md
  - Background:
      - docs/method.md
      - Mathematics:
          - docs/mathematics/site.md
          - docs/mathematics/quantile.md
          - docs/mathematics/rank.md
          - docs/mathematics/combining.md
          - docs/mathematics/pooling.md
      - docs/validation.md
      - docs/genome-validation.md
      - docs/genome-combining.md
      - docs/speed.md
      - docs/architecture.md
      - Credit for the data: fedstan/datasets/CREDIT.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # the steps gain their options when they are imported
            extensions: [scripts/site_members.py]
            docstring_style: numpy
            docstring_options: {warnings: false}
            inherited_members: true
            filters: ["!^_", "!^model_"]
            show_root_heading: true
            show_source: false
            show_bases: false
