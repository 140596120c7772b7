site_name: gpgraph
use_directory_urls: false  # so that the built pages open from a folder
theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, toc.integrate]
  palette: {primary: blue}
extra_css: [manual.css]
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/offline.py]
validation: {anchors: warn, omitted_files: warn}
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      ignore_h1_titles: true
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - Start: index.md
  - Tutorials:
      - Three resistors: tutorials/circuit.ipynb
      - From one ExactGP to a network: tutorials/gpytorch.ipynb
      - From one network to the next: tutorials/transfer.ipynb
      - A fracture network: tutorials/fractures.ipynb
      - An EPANET file and its loggers: tutorials/epanet.ipynb
      - A gas network: tutorials/gas.ipynb
      - An arterial tree: tutorials/artery.ipynb
      - A heated building: tutorials/building.ipynb
      - Bayesian optimisation: tutorials/botorch.ipynb
      - A study of sensors: tutorials/sensors.ipynb
      - A subdomain in a simulator: tutorials/coupling.ipynb
  - How to:
      - how-to/tables.md
      - how-to/shared-laws.md
      - how-to/epanet.md
      - how-to/planning.md
      - how-to/logger-files.md
      - how-to/check-a-fit.md
      - how-to/leaks.md
      - how-to/sensors.md
      - how-to/draws.md
      - how-to/long-logs.md
      - how-to/valves.md
      - how-to/fractures.md
      - how-to/arteries.md
      - how-to/runs.md
      - how-to/subdomains.md
      - how-to/botorch.md
      - how-to/troubleshooting.md
      - how-to/upgrading.md
  - Explanation:
      - explanation/model.md
      - explanation/sharing.md
      - explanation/fitting.md
      - explanation/error-bars.md
      - explanation/faults.md
      - explanation/placement.md
      - explanation/time.md
      - explanation/scaling.md
      - explanation/paper.md
      - explanation/limits.md
  - Reference:
      - reference/glossary.md
      - reference/data.md
      - reference/time-series.md
      - reference/files.md
      - reference/epanet.md
      - reference/fractures.md
      - reference/vessels.md
      - reference/stored-models.md
      - reference/command-line.md
      - reference/botorch.md
      - reference/api.md
      - reference/accuracy.md
      - reference/speed.md
      - reference/layout.md
